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
        self.paid_at =
            self.paid_at.max(now.saturating_sub(DEPTH)) + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
        self.paid_at.saturating_sub(now)
    }
}

/// How long a piece waits, given how long ago each more urgent kind of transfer last moved in the same direction.
/// It trickles on, so that it does not time out.
pub fn give_way(mut more_urgent: impl Iterator<Item = Duration>, is_paced: bool) -> Duration {
    let is_contended = more_urgent.any(|ago| ago < GIVE_WAY);
    GIVE_WAY * u32::from(is_contended) * if is_paced { 10 } else { 1 }
}

/// Small enough to be no burst, and large enough to be mostly payload.
pub fn piece_bytes(rate: u64) -> usize {
    (rate / 6).clamp(1 << 10, 64 << 10) as usize
}

/// With the packet headers of an ordinary link.
pub fn cost(payload_bytes: usize) -> u64 {
    payload_bytes as u64 * 104 / 100 + PIECE_OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_transfer_gives_way_only_while_a_more_urgent_one_moves() {
        let waits = |ago: Duration, is_paced| give_way([Duration::MAX, ago].into_iter(), is_paced);
        assert_eq!(
            [waits(GIVE_WAY, true), waits(GIVE_WAY / 2, false), waits(GIVE_WAY / 2, true)],
            [Duration::ZERO, GIVE_WAY, 10 * GIVE_WAY]
        );
    }

    #[test]
    fn no_minute_exceeds_the_budget_and_a_busy_one_uses_it() {
        let (rate, minute) = (32 << 10, Duration::from_secs(60));
        for seed in 0..20 {
            let (mut random, mut bucket) = (rand::rngs::StdRng::seed_from_u64(seed), Bucket::default());
            let (mut now, mut sent) = (Duration::ZERO, Vec::new());
            while sent.len() < 3000 {
                let bytes = random.random_range(1..piece_bytes(rate) as u64);
                now += bucket.take(bytes, rate, now);
                sent.push((now, bytes));
                now += if sent.len() == 1500 { 10 * minute } else { Duration::from_millis(random.random_range(0..50)) };
            }
            let within = |start| {
                sent.iter().filter(|(at, _)| (start..start + minute).contains(at)).map(|(_, bytes)| bytes).sum::<u64>()
            };
            assert!(sent.iter().all(|&(start, _)| within(start) <= rate * 61), "seed {seed}");
            assert!(within(Duration::ZERO) >= rate * 59, "seed {seed}");
        }
    }
}
