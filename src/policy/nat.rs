//! Finds how long a router remembers an idle connection: by doubling, then by bisection. Times are in seconds.

use serde::{Deserialize, Serialize};

/// This silence is assumed to be safe until the first trial, which is twice as long.
const FIRST_GUESS: u32 = 2;
const MARGIN: f64 = 0.95;
/// The search ends within this share of the result.
const PRECISION: u32 = 32;
/// A router that has become more forgetful may only cost reachability, which the live connection does not show.
/// What is only remembered may be old, and a laptop may never stay up for the longest of these.
const RECHECK_AFTER_INTERVALS: [f64; 3] = [1.0, 10.0, 100.0];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Search {
    /// The longest silence that a connection has survived.
    survived: u32,
    /// The shortest that one has not.
    failed: Option<u32>,
    /// Which of the waits comes before the next recheck.
    #[serde(skip)]
    trust: usize,
}

impl Search {
    /// The next silence to try. None once it has settled; there is no need to know more than `longest`.
    pub fn trial(&self, longest: u32) -> Option<u32> {
        let enough = (f64::from(longest) / MARGIN).ceil() as u32;
        if self.survived >= enough {
            return None;
        }
        let Some(failed) = self.failed else {
            return Some((2 * self.survived.max(FIRST_GUESS)).min(enough));
        };
        let is_precise = failed - self.survived <= (self.survived / PRECISION).max(1);
        if is_precise { None } else { Some(self.survived.midpoint(failed)) }
    }

    /// Once it has settled: how long to wait, and the silence to try again then.
    pub fn recheck(&self) -> (f64, u32) {
        (RECHECK_AFTER_INTERVALS[self.trust] * self.interval(), (self.interval() as u32).max(1))
    }

    /// The search as it is after a start, a sleep or a move.
    pub fn remembered(self) -> Self {
        Self { trust: 0, ..self }
    }

    pub fn record(&mut self, silence: u32, has_survived: bool) {
        let most = RECHECK_AFTER_INTERVALS.len() - 1;
        self.trust = if silence <= self.survived { most.min(self.trust + 1) } else { most };
        if has_survived {
            self.survived = self.survived.max(silence);
            self.failed = self.failed.filter(|&failed| failed > silence);
        } else {
            // A silence that was survived before has failed, so the router has changed.
            if silence <= self.survived {
                self.survived = 0;
            }
            self.failed = Some(silence);
        }
    }

    /// The longest that a live connection may be silent.
    pub fn interval(&self) -> f64 {
        let guess = || FIRST_GUESS.min(self.failed.unwrap_or(u32::MAX) / 2).max(1);
        let known = f64::from(if self.survived > 0 { self.survived } else { guess() });
        // A late timer or a lost packet costs the same however short the timeout is.
        (known * MARGIN).min(known - 1.0).max(known / 2.0)
    }

    /// The router's timeout, once the search has settled. It is never above the true one.
    pub fn timeout(&self, longest: u32) -> Option<u32> {
        self.trial(longest).is_none().then_some(self.survived)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_timeout_is_found_from_below_within_the_bound_on_trials() {
        for timeout in 2..4000u32 {
            let mut search = Search::default();
            let mut trials = 0;
            while let Some(silence) = search.trial(1800) {
                assert!(search.interval() < f64::from(timeout));
                search.record(silence, silence <= timeout);
                trials += 1;
            }
            let found = search.timeout(1800).unwrap();
            assert!(found <= timeout && f64::from(found) >= f64::from(timeout.min(1800)) * 0.96, "{timeout}: {found}");
            assert!(trials <= 2 * timeout.next_power_of_two().ilog2().max(2), "{timeout}: {trials}");
        }
    }

    #[test]
    fn a_failed_recheck_starts_again_from_below() {
        let mut search = Search { survived: 60, failed: Some(61), trust: 0 };
        search.record(search.recheck().1, false);
        assert!(search.interval() <= 2.0 && search.trial(1800) == Some(28));
    }

    #[test]
    fn a_remembered_timeout_is_checked_sooner_than_a_fresh_one() {
        let mut search = Search::default();
        while let Some(silence) = search.trial(1800) {
            search.record(silence, silence <= 60);
        }
        assert_eq!(search.recheck(), (5700.0, 57));
        search = search.remembered();
        for wait in [57.0, 570.0, 5700.0, 5700.0] {
            assert_eq!(search.recheck(), (wait, 57));
            search.record(57, true);
        }
    }
}
