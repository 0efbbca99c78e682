//! When a snapshot is taken, and how long an upload may run before it publishes a checkpoint.

use std::time::Duration;

const LONGEST_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(600);
const SMALL_FILE_BYTES: u64 = 16 << 20;
const MAX_DOUBLINGS: u32 = 20;

/// The time left until a snapshot is due, given the ages of the first and the last change since the one before.
pub fn snapshot_due_in(
    first_change: Duration,
    last_change: Duration,
    quiet: Duration,
    max_delay: Duration,
) -> Duration {
    quiet.saturating_sub(last_change).min(max_delay.saturating_sub(first_change))
}

/// The shortest time between checkpoints, which is also each class's share of the longest.
pub fn checkpoint_interval(max_delay: Duration) -> Duration {
    max_delay.min(LONGEST_CHECKPOINT_INTERVAL) / 3
}

/// Each class has its own share of the time between checkpoints, so that a day's upload of old videos never
/// stands between today's document and the next checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    SmallAndRecent,
    Small,
    Large,
}

impl Class {
    pub fn of(pending_bytes: u64, is_recent: bool) -> Self {
        if pending_bytes > SMALL_FILE_BYTES {
            Self::Large
        } else if is_recent {
            Self::SmallAndRecent
        } else {
            Self::Small
        }
    }
}

/// The time that one round of uploading has left.
#[derive(Debug)]
pub struct Budget([Duration; 3]);

impl Budget {
    pub fn spend(&mut self, class: Class, time: Duration) {
        self.0[class as usize] = self.0[class as usize].saturating_sub(time);
    }

    pub fn left(&self, class: Class) -> Duration {
        self.0[class as usize]
    }
}

/// Stretches the rounds while writers outrun them. Otherwise a large file that keeps changing would be in no
/// snapshot at all.
#[derive(Debug, Default)]
pub struct Pace {
    doublings: u32,
    /// The last round, if it did not finish.
    unfinished: Option<Round>,
}

#[derive(Clone, Copy, Debug)]
struct Round {
    /// The backlog at the start of the round.
    backlog_bytes: u64,
    sealed_bytes: u64,
}

impl Pace {
    pub fn begin(&mut self, backlog_bytes: u64, max_delay: Duration) -> Budget {
        let is_outrun = self.unfinished.is_some_and(|last| {
            let gained_bytes = last.backlog_bytes.saturating_sub(backlog_bytes);
            gained_bytes <= last.sealed_bytes / 2
        });
        self.doublings = if is_outrun { (self.doublings + 1).min(MAX_DOUBLINGS) } else { 0 };
        Budget([checkpoint_interval(max_delay) * (1 << self.doublings); 3])
    }

    pub fn end(&mut self, backlog_bytes: u64, sealed_bytes: u64, is_finished: bool) {
        self.unfinished = if is_finished { None } else { Some(Round { backlog_bytes, sealed_bytes }) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn s(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn a_snapshot_waits_for_quiet_but_not_for_ever() {
        assert_eq!(snapshot_due_in(s(20), s(4), s(10), s(300)), s(6));
        assert_eq!(snapshot_due_in(s(299), s(0), s(10), s(300)), s(1));
        assert_eq!(snapshot_due_in(s(11), s(11), s(10), s(300)), s(0));
    }

    #[test]
    fn large_files_cannot_spend_the_time_of_small_ones() {
        let mut budget = Pace::default().begin(0, s(300));
        budget.spend(Class::of(SMALL_FILE_BYTES + 1, true), s(1000));
        budget.spend(Class::of(SMALL_FILE_BYTES, false), s(30));
        let left = [Class::SmallAndRecent, Class::Small, Class::Large].map(|class| budget.left(class));
        assert_eq!(left, [s(100), s(70), s(0)]);
    }

    #[test]
    fn rounds_stretch_only_while_the_backlog_does_not_shrink() {
        let mut pace = Pace::default();
        let mut round = |backlog| {
            let budget = pace.begin(backlog, s(3600));
            pace.end(backlog, 100, false);
            budget.left(Class::Large).as_secs()
        };
        assert_eq!([1000, 900, 900, 900, 800].map(&mut round), [200, 200, 400, 800, 200]);
    }
}
