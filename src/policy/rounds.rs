//! When the folder is next uploaded, and what that round is for.

use std::time::Duration;

use super::cadence::snapshot_due_in;
use super::room::Admission;

/// Below this, a tight disk is no reason to upload early.
const DRAIN_BYTES: u64 = 16 << 20;
/// While changes wait, the disk may become tight without any event.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Round {
    Snapshot,
    /// A snapshot that looks at everything, because packs were lost.
    Recheck,
    /// It uploads content so that it can be evicted, and publishes nothing.
    Drain,
    /// For a circle that is full: a snapshot of what is left after deletions, without any new content.
    Shrink,
    /// It finds out how large that snapshot would be, and publishes nothing.
    Measure,
}

impl Round {
    pub fn takes_new_content(self) -> bool {
        !matches!(self, Self::Shrink | Self::Measure)
    }

    /// Only a round that makes room may draw on the holders' reserve.
    pub fn admission(self) -> Admission {
        if self.takes_new_content() { Admission::Ordinary } else { Admission::Reserve }
    }

    pub fn publishes(self) -> bool {
        !matches!(self, Self::Drain | Self::Measure)
    }
}

/// The changes that are in no snapshot.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    /// How long ago the first and the last were made. None while a round has all of them.
    pub ages: Option<(Duration, Duration)>,
    /// Someone is waiting for them to be published.
    pub are_awaited: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RoundFacts {
    pub changes: Option<Changes>,
    pub is_blank: bool,
    pub has_lost_packs: bool,
    pub has_missing_files: bool,
    /// Holders or packs have come or gone since the missing files were counted.
    pub is_count_outdated: bool,
    /// The database was rebuilt, and every holder has answered since.
    pub can_finish_relearning: bool,
    /// A writer is waiting for room, and there is content to upload.
    pub is_drain_wanted: bool,
    pub uploadable_bytes: u64,
    pub is_disk_tight: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    Now(Round),
    /// Ask again after this long, or when something has changed.
    Later(Duration),
}

pub fn due(facts: &RoundFacts, quiet: Duration, max_delay: Duration) -> Due {
    let wait = match facts.changes {
        Some(Changes { are_awaited: true, .. }) => Duration::ZERO,
        Some(Changes { ages: Some((first, last)), .. }) => {
            snapshot_due_in(first, last, quiet, max_delay).min(LOOK_EVERY)
        }
        Some(_) => LOOK_EVERY,
        None => LONGEST_WAIT,
    };
    let may_find_files = facts.has_missing_files && (wait.is_zero() || facts.is_count_outdated);
    if (facts.has_lost_packs || may_find_files || facts.can_finish_relearning) && !facts.is_blank {
        Due::Now(Round::Recheck)
    } else if wait.is_zero() {
        Due::Now(Round::Snapshot)
    } else if facts.is_drain_wanted || (facts.is_disk_tight && facts.uploadable_bytes >= DRAIN_BYTES) {
        Due::Now(Round::Drain)
    } else {
        Due::Later(wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn due_after(first_s: u64, last_s: u64, facts: RoundFacts) -> Due {
        let ages = Some((Duration::from_secs(first_s), Duration::from_secs(last_s)));
        let changes = Some(Changes { ages, are_awaited: false });
        due(&RoundFacts { changes, ..facts }, Duration::from_secs(10), Duration::from_secs(600))
    }

    #[test]
    fn a_snapshot_waits_for_a_quiet_moment_but_not_for_ever() {
        let facts = RoundFacts::default();
        assert_eq!(due_after(30, 2, facts), Due::Later(LOOK_EVERY));
        assert_eq!(due_after(30, 10, facts), Due::Now(Round::Snapshot));
        assert_eq!(due_after(600, 0, facts), Due::Now(Round::Snapshot));
        assert_eq!(due(&facts, Duration::ZERO, Duration::ZERO), Due::Later(LONGEST_WAIT));
        let awaited = RoundFacts { changes: Some(Changes { ages: None, are_awaited: true }), ..facts };
        assert_eq!(due(&awaited, LONGEST_WAIT, LONGEST_WAIT), Due::Now(Round::Snapshot));
    }

    #[test]
    fn losses_come_first_and_a_blank_folder_is_never_rechecked() {
        let lost = RoundFacts { has_lost_packs: true, is_drain_wanted: true, ..RoundFacts::default() };
        assert_eq!(due_after(30, 10, lost), Due::Now(Round::Recheck));
        assert_eq!(due_after(30, 2, RoundFacts { is_blank: true, ..lost }), Due::Now(Round::Drain));
        let missing = RoundFacts { has_missing_files: true, ..RoundFacts::default() };
        assert_eq!(due_after(30, 2, missing), Due::Later(LOOK_EVERY));
        assert_eq!(due_after(30, 2, RoundFacts { is_count_outdated: true, ..missing }), Due::Now(Round::Recheck));
    }

    #[test]
    fn a_tight_disk_uploads_early_only_what_is_worth_it() {
        let tight = RoundFacts { is_disk_tight: true, uploadable_bytes: DRAIN_BYTES, ..RoundFacts::default() };
        assert_eq!(due_after(3, 1, tight), Due::Now(Round::Drain));
        assert_eq!(due_after(3, 1, RoundFacts { uploadable_bytes: DRAIN_BYTES - 1, ..tight }), Due::Later(LOOK_EVERY));
    }
}
