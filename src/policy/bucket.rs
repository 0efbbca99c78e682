//! The pace of transfers: the token bucket of proactive repair, and who gives way. Times are since any fixed moment.

use std::time::Duration;

/// How much unused budget is kept.
const DEPTH: Duration = Duration::from_millis(500);
const GIVE_WAY: Duration = Duration::from_millis(100);
/// A piece's headers, its credit and their acknowledgements, in each direction.
pub const PIECE_OVERHEAD_BYTES: u64 = 150;
/// A transfer's request, label and answers, in each direction.
pub const TRANSFER_OVERHEAD_BYTES: u64 = 1500;

#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    /// When all that was taken so far is paid for.
    paid_at: Duration,
}

impl Bucket {
    /// Takes tokens, and returns how long to wait before using them. `rate` is in bytes a second.
    pub fn take(&mut self, bytes: u64, rate: u64, now: Duration) -> Duration {
        let price = Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
        self.paid_at = self.paid_at.max(now.saturating_sub(DEPTH)) + price;
        self.paid_at.saturating_sub(now)
    }
}

/// How long a piece waits, given how long ago each more urgent kind of transfer last moved in the same direction.
/// It trickles on, so that it does not time out.
pub fn give_way(mut more_urgent: impl Iterator<Item = Duration>, is_paced: bool) -> Duration {
    let is_contended = more_urgent.any(|ago| ago < GIVE_WAY);
    if !is_contended {
        Duration::ZERO
    } else if is_paced {
        10 * GIVE_WAY
    } else {
        GIVE_WAY
    }
}

/// A piece is small enough to be no burst, and large enough to be mostly payload.
pub fn piece_bytes(rate: u64) -> usize {
    (rate / 6).clamp(1 << 10, 64 << 10) as usize
}

/// What a piece costs, with the packet headers of an ordinary link.
pub fn cost(payload_bytes: usize) -> u64 {
    payload_bytes as u64 * 104 / 100 + PIECE_OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_transfer_gives_way_only_while_a_more_urgent_one_moves() {
        let waits = |ago: Duration, is_paced| give_way([Duration::MAX, ago].into_iter(), is_paced);
        assert_eq!(
            [waits(GIVE_WAY, true), waits(GIVE_WAY / 2, false), waits(GIVE_WAY / 2, true)],
            [Duration::ZERO, GIVE_WAY, 10 * GIVE_WAY]
        );
    }

    const RATE: u64 = 32 << 10;
    const MINUTE: Duration = Duration::from_secs(60);

    /// Sends each piece as soon as the bucket allows, with a long break half way. Returns when each went, and its size.
    fn send(pieces: &[(u64, u64)]) -> Vec<(Duration, u64)> {
        let mut bucket = Bucket::default();
        let mut now = Duration::ZERO;
        let mut sent = Vec::new();
        for &(bytes, gap_ms) in pieces {
            now += bucket.take(bytes, RATE, now);
            sent.push((now, bytes));
            now += if sent.len() == pieces.len() / 2 { 10 * MINUTE } else { Duration::from_millis(gap_ms) };
        }
        sent
    }

    fn bytes_in_minute(sent: &[(Duration, u64)], start: Duration) -> u64 {
        let first = sent.partition_point(|&(at, _)| at < start);
        sent[first..].iter().take_while(|&&(at, _)| at < start + MINUTE).map(|(_, bytes)| bytes).sum()
    }

    fn config() -> ProptestConfig {
        ProptestConfig {
            cases: 10,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        }
    }

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn no_minute_exceeds_the_budget_and_a_busy_one_uses_it(
            pieces in vec((1..piece_bytes(RATE) as u64, 0..50u64), 3000),
        ) {
            let sent = send(&pieces);
            for &(start, _) in &sent {
                prop_assert!(bytes_in_minute(&sent, start) <= RATE * 61);
            }
            prop_assert!(bytes_in_minute(&sent, Duration::ZERO) >= RATE * 59);
        }
    }
}
