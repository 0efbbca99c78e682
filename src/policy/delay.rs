//! Slows repair while it makes a link's delay grow, in the manner of LEDBAT (RFC 6817).

use std::time::Duration;

/// The queue that repair may cause.
const TARGET: Duration = Duration::from_millis(20);
/// Rates are in bytes a second.
const LOWEST_RATE: f64 = 32e3;
const FIRST_RATE: f64 = 250e3;

/// The round trips on one connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delays {
    least: Option<Duration>,
    last: Option<Duration>,
}

impl Delays {
    /// Returns how much of it is queueing. One slow round trip alone may be a busy processor.
    pub fn add(&mut self, round_trip: Duration) -> Duration {
        let least = self.least.map_or(round_trip, |least| least.min(round_trip));
        let recent = self.last.map_or(least, |last| last.min(round_trip));
        self.least = Some(least);
        self.last = Some(round_trip);
        recent - least
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Governor(f64);

impl Default for Governor {
    fn default() -> Self {
        Self(FIRST_RATE)
    }
}

impl Governor {
    /// The rate that repair may use, in bytes a second.
    pub fn rate(&self) -> u64 {
        self.0 as u64
    }

    /// `is_binding` if the rate held a transfer back since the last time. A rate that is not used proves nothing.
    pub fn adjust(&mut self, queueing: Duration, is_binding: bool) {
        let slack = 1.0 - queueing.div_duration_f64(TARGET);
        let factor = if slack < 0.0 {
            (0.9 + slack / 10.0).max(0.5)
        } else if is_binding {
            1.0 + slack / 12.0
        } else {
            1.0
        };
        self.0 = (self.0 * factor).max(LOWEST_RATE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_uses_most_of_a_link_and_keeps_its_queue_short() {
        for capacity in [125e3, 1.25e6, 12.5e6] {
            let mut governor = Governor::default();
            let mut delays = Delays::default();
            let mut queued = 0.0f64;
            let mut sent = 0.0;
            let mut waits = Vec::new();
            for _ in 0..1000 {
                let wait = Duration::from_secs_f64(queued / capacity);
                governor.adjust(delays.add(wait + Duration::from_millis(30)), true);
                sent += governor.0 / 10.0;
                queued = (queued + (governor.0 - capacity) / 10.0).max(0.0);
                waits.push(wait);
            }
            waits.sort();
            assert!(waits[500] <= TARGET && sent > 0.7 * capacity * 100.0, "{capacity}: {:?}, {sent}", waits[500]);
        }
    }
}
