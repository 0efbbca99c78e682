//! What a device's comings and goings say about it. Only time in which the observer ran is counted.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Probability;

const PRIOR_AVAILABILITY: f64 = 0.9;
/// The prior weighs as much as this much observation.
const PRIOR_WEIGHT: Duration = Duration::from_secs(86_400);
/// The share of disconnections that are final.
const FINAL_SHARE: f64 = 0.01;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    online: Duration,
    observed: Duration,
    /// How long it has been silent.
    pub away: Duration,
    pub was_seen: bool,
}

impl Presence {
    pub fn observe(&mut self, is_online: bool, elapsed: Duration) {
        self.observed += elapsed;
        self.was_seen |= is_online;
        if is_online {
            self.online += elapsed;
            self.away = Duration::ZERO;
        } else {
            self.away += elapsed;
        }
    }

    pub fn availability(&self) -> Probability {
        let online = self.online.as_secs_f64() + PRIOR_AVAILABILITY * PRIOR_WEIGHT.as_secs_f64();
        Probability(online / (self.observed + PRIOR_WEIGHT).as_secs_f64())
    }

    /// Bayes' rule, for absences that are exponential with the typical downtime as their mean.
    pub fn gone_probability(&self, typical_downtime: Duration) -> Probability {
        if self.away.is_zero() {
            return Probability(0.0);
        }
        let still_away = (-self.away.div_duration_f64(typical_downtime)).exp();
        Probability(FINAL_SHARE / (FINAL_SHARE + (1.0 - FINAL_SHARE) * still_away))
    }

    pub fn is_gone(&self, typical_downtime: Duration) -> bool {
        self.gone_probability(typical_downtime) > Probability(0.5)
    }
}

/// The wait before dialling again. `jitter` is random, from 0 to 1.
pub fn redial_delay(failures: u32, jitter: f64) -> Duration {
    Duration::from_millis(500 << failures.min(7)).mul_f64(0.5 + jitter / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_typical_downtime_is_away_and_ten_times_it_is_gone() {
        let (typical, mut presence) = (Duration::from_secs(3600), Presence::default());
        presence.observe(false, typical);
        assert!(!presence.is_gone(typical));
        presence.observe(false, 9 * typical);
        assert!(presence.is_gone(typical));
        presence.observe(true, Duration::ZERO);
        assert_eq!(presence.gone_probability(typical), Probability(0.0));
    }

    #[test]
    fn observation_takes_over_from_the_prior() {
        let mut presence = Presence::default();
        presence.observe(true, 30 * PRIOR_WEIGHT);
        presence.observe(false, 70 * PRIOR_WEIGHT);
        assert!((presence.availability().0 - 0.3).abs() < 0.01);
    }
}
