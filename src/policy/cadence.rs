//! When a snapshot is taken, and how long an upload may run before it publishes a checkpoint.

use std::time::Duration;

const LONGEST_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(600);
const SMALL_FILE_BYTES: u64 = 16 << 20;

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
        match (pending_bytes <= SMALL_FILE_BYTES, is_recent) {
            (true, true) => Self::SmallAndRecent,
            (true, false) => Self::Small,
            (false, _) => Self::Large,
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
    /// The backlog at the start of the last round, and how much of it that round sealed, if it did not finish.
    unfinished: Option<(u64, u64)>,
}

impl Pace {
    pub fn begin(&mut self, backlog_bytes: u64, max_delay: Duration) -> Budget {
        self.doublings = match self.unfinished {
            Some((before, sealed)) if before.saturating_sub(backlog_bytes) <= sealed / 2 => {
                (self.doublings + 1).min(20)
            }
            _ => 0,
        };
        Budget([checkpoint_interval(max_delay) * (1 << self.doublings); 3])
    }

    pub fn end(&mut self, backlog_bytes: u64, sealed_bytes: u64, is_finished: bool) {
        self.unfinished = (!is_finished).then_some((backlog_bytes, sealed_bytes));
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
