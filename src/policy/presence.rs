//! The record of a device's comings and goings. Only time in which the observer was watching is counted.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::probability::Probability;

const PRIOR_AVAILABILITY: f64 = 0.9;
/// The prior weighs as much as this much observation.
const PRIOR_WEIGHT: Duration = Duration::from_secs(86_400);
/// Older observation fades, so that a change of habits shows.
const MEMORY: Duration = Duration::from_secs(90 * 86_400);
/// No time that another observer reports counts for more than this.
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);
pub const MAX_ABSENCES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Absence {
    pub length: Duration,
    /// How long the device had been online before it.
    pub session: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    online: Duration,
    pub observed: Duration,
    /// How long it has been silent.
    pub away: Duration,
    /// Further silence, during which the observer heard from nobody, and so may have been the one that was away.
    pub unheard: Duration,
    /// How long it has been online, or was before it fell silent.
    pub session: Duration,
    pub was_seen: bool,
    /// The last ones that ended, oldest first.
    pub absences: Vec<Absence>,
}

impl Presence {
    pub fn observe(&mut self, is_online: bool, elapsed: Duration) {
        if is_online {
            self.end_absence();
            self.was_seen = true;
            self.unheard = Duration::ZERO;
            self.session = self.session.saturating_add(elapsed);
            self.online = self.online.saturating_add(elapsed);
        } else {
            self.away = self.away.saturating_add(elapsed);
        }
        self.observed = self.observed.saturating_add(elapsed);
        if self.observed > 2 * MEMORY {
            self.online /= 2;
            self.observed /= 2;
        }
    }

    fn end_absence(&mut self) {
        if self.away.is_zero() {
            return;
        }
        // The time before a device was first seen is no absence.
        if self.was_seen {
            self.absences.push(Absence { length: self.away, session: self.session });
        }
        let excess = self.absences.len().saturating_sub(MAX_ABSENCES);
        self.absences.drain(..excess);
        self.away = Duration::ZERO;
        self.session = Duration::ZERO;
    }

    /// The length of each session in seconds, with whether it has ended.
    pub fn uptimes(&self) -> impl Iterator<Item = (f64, bool)> {
        let past = self.absences.iter().map(|absence| (absence.session.as_secs_f64(), true));
        let last = self.was_seen.then_some((self.session.as_secs_f64(), !self.away.is_zero()));
        past.chain(last)
    }

    pub fn availability(&self) -> Probability {
        let online = self.online.min(self.observed).as_secs_f64() + PRIOR_AVAILABILITY * PRIOR_WEIGHT.as_secs_f64();
        Probability(online / self.observed.saturating_add(PRIOR_WEIGHT).as_secs_f64())
    }

    /// Learns from another observer's record of the same device. One who has watched for longer without a break
    /// knows better how long it has been away.
    pub fn learn(&mut self, mut other: Self, has_watched_longer: bool) {
        let timely = if has_watched_longer && other.was_seen { &other } else { &*self };
        let away = timely.away.min(LONGEST);
        let unheard = timely.unheard.min(LONGEST);
        let session = timely.session.min(LONGEST);
        let was_seen = self.was_seen;
        if other.observed > self.observed && other.observed <= LONGEST {
            other.absences.truncate(MAX_ABSENCES);
            *self = other;
        }
        self.away = away;
        self.unheard = unheard;
        self.session = session;
        self.was_seen = was_seen;
    }
}

/// The wait before dialling again. `jitter` is random, from 0 to 1.
pub fn redial_delay(failures: u32, jitter: f64) -> Duration {
    Duration::from_millis(500 << failures.min(10)).mul_f64(0.5 + jitter / 2.0)
}

/// Whether the silence of everyone is more likely the observer's own. Then it is nobody's downtime.
pub fn is_cut_off(online: usize, expected: usize) -> bool {
    online == 0 && expected >= 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn observation_takes_over_from_the_prior() {
        let mut presence = Presence::default();
        presence.observe(true, 30 * PRIOR_WEIGHT);
        presence.observe(false, 70 * PRIOR_WEIGHT);
        assert!((presence.availability().0 - 0.3).abs() < 0.01);
        presence.observe(true, Duration::ZERO);
        assert_eq!(presence.absences, [Absence { length: 70 * PRIOR_WEIGHT, session: 30 * PRIOR_WEIGHT }]);
    }

    #[test]
    fn an_observer_that_slept_takes_the_downtime_from_one_that_did_not() {
        let mut watcher = Presence::default();
        let mut sleeper = Presence { unheard: PRIOR_WEIGHT, ..Presence::default() };

        sleeper.learn(watcher.clone(), true);
        assert_eq!(sleeper.unheard, PRIOR_WEIGHT, "one that has never seen the device knows nothing");
        watcher.observe(true, Duration::ZERO);
        sleeper.observe(false, 3 * PRIOR_WEIGHT);
        watcher.observe(false, PRIOR_WEIGHT);
        watcher.learn(sleeper.clone(), false);
        sleeper.learn(watcher.clone(), true);
        assert_eq!((sleeper.away, watcher.away, watcher.observed), (PRIOR_WEIGHT, PRIOR_WEIGHT, 3 * PRIOR_WEIGHT));
        assert_eq!(sleeper.unheard, Duration::ZERO);
    }
}
