//! Whether the backup is safe. `status`, `sync`, `doctor`, the alarms, the metrics and the page all show this one
//! answer.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::health::Health;
use super::redundancy::Wish;

/// A daily prune that fails is worth a word once there has been none for this long.
const LONGEST_WITHOUT_PRUNE: Duration = Duration::from_secs(3 * 86_400);
/// Reading a large source takes a while, even if nothing in it has changed.
const SOURCE_SLACK: Duration = Duration::from_secs(3600);
/// A lower redundancy becomes the new normal this long after the user was told.
const WEAKENING_MEMORY_S: u64 = 14 * 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Safe,
    Pending,
    Degraded,
    AtRisk,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Safe => "safe",
            Self::Pending => "pending",
            Self::Degraded => "degraded",
            Self::AtRisk => "at-risk",
        }
    }
}

/// How an import stands.
#[derive(Clone, Copy, Debug)]
pub struct SourceFacts {
    /// Its last reading had a problem, or the present one is stuck.
    pub has_problem: bool,
    /// The present reading has found something new.
    pub is_copying: bool,
    /// The time since the start of its last reading without a problem, if there has been one.
    pub age: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SourceTrouble {
    Problem,
    Unfinished,
    Overdue,
}

impl SourceFacts {
    pub fn trouble(&self, interval: Duration) -> Option<SourceTrouble> {
        if self.has_problem {
            return Some(SourceTrouble::Problem);
        }
        if self.is_copying {
            return Some(SourceTrouble::Unfinished);
        }
        let longest_age = interval.saturating_mul(2).saturating_add(SOURCE_SLACK);
        match self.age {
            None => Some(SourceTrouble::Unfinished),
            Some(age) if age > longest_age => Some(SourceTrouble::Overdue),
            Some(_) => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Facts<Id> {
    pub health: Health<Id>,
    /// This device is out of the circle.
    pub is_excluded: bool,
    /// Some other member offers space.
    pub has_holders: bool,
    /// How many holders the first snapshot could lose, in the circle as it is.
    pub planned_spare: usize,
    /// Something that the verdict is to cover is in no snapshot yet.
    pub has_changes: bool,
    /// Paths in the folder that the last snapshot had to leave out.
    pub unsaved_paths: usize,
    pub sources: Vec<Option<SourceTrouble>>,
    /// The most holders that the backup could once lose.
    pub best_spare: usize,
    /// The time since the last prune, if the last attempt failed.
    pub prune_blocked_for: Option<Duration>,
    /// The newest snapshot of some device cannot be read, and the folder goes on without it.
    pub has_set_aside: bool,
    /// Another device has published something that takes a later release to read.
    pub has_later_records: bool,
}

/// Something that a person may have to know. Each has an alarm of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Excluded,
    Relearning,
    MissingFiles,
    Lost,
    Unconfirmed,
    /// The backup depends on holders that have been silent for too long.
    Unheard,
    Changes,
    NoHolders,
    UnsavedPaths,
    /// An import has a trouble. The number is its position in the facts.
    Source(usize, SourceTrouble),
    Short,
    /// The backup once survived more losses than the number that it survives now.
    Weakened(usize),
    SetAside,
    PruneBlocked,
    LaterRecords,
}

impl Cause {
    /// The state that it would give if it were the only one.
    pub fn state(self) -> State {
        match self {
            Self::Excluded | Self::Relearning | Self::MissingFiles => State::AtRisk,
            Self::Lost | Self::Unconfirmed | Self::Unheard => State::AtRisk,
            Self::Changes | Self::NoHolders | Self::UnsavedPaths | Self::Source(..) => State::Pending,
            Self::Short => State::Degraded,
            Self::Weakened(_) | Self::SetAside | Self::PruneBlocked | Self::LaterRecords => State::Safe,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Verdict {
    pub state: State,
    /// This is the state that there would be without the sources' troubles.
    pub folder_state: State,
    /// The first cause gives the state.
    pub causes: Vec<Cause>,
    /// How many holders, whichever they are, can be lost together with this machine.
    pub survives: usize,
    pub is_readable_now: bool,
    pub confirmed_age: Option<Duration>,
}

/// Returns the causes that apply, the gravest first.
fn causes<Id: Copy + Ord>(facts: &Facts<Id>) -> Vec<Cause> {
    let health = &facts.health;
    // A head that only long-silent holders have is no change of the user's, and their silence is a cause of its own.
    let has_changes = facts.has_changes || (!health.is_head_stored() && health.unheard_packs == 0);
    let of_folder = [
        (Cause::Excluded, facts.is_excluded),
        (Cause::Relearning, health.is_relearning),
        (Cause::MissingFiles, health.missing_files > 0),
        (Cause::Lost, health.lost_packs > 0),
        (Cause::Unconfirmed, health.is_unconfirmed()),
        (Cause::Unheard, health.unheard_packs > 0),
        (Cause::Changes, has_changes),
        (Cause::NoHolders, !facts.has_holders && health.head_copies.is_none() && !has_changes),
        (Cause::UnsavedPaths, facts.unsaved_paths > 0),
    ];

    let spare = health.least_spare.unwrap_or(facts.best_spare);
    let milder = [
        (Cause::Short, health.is_short()),
        (Cause::Weakened(spare), spare < facts.best_spare && !health.is_at_risk()),
        (Cause::SetAside, facts.has_set_aside),
        (Cause::PruneBlocked, facts.prune_blocked_for.is_some_and(|time| time >= LONGEST_WITHOUT_PRUNE)),
        (Cause::LaterRecords, facts.has_later_records),
    ];
    let applying = |(cause, applies): (Cause, bool)| applies.then_some(cause);
    let mut causes: Vec<_> = of_folder.into_iter().filter_map(applying).collect();
    for (at, trouble) in facts.sources.iter().enumerate() {
        if let Some(trouble) = *trouble {
            causes.push(Cause::Source(at, trouble));
        }
    }
    causes.extend(milder.into_iter().filter_map(applying));
    causes
}

/// Returns how many holders can be lost. Both the packs and the newest head must outlast them.
fn survives<Id: Copy + Ord>(facts: &Facts<Id>) -> usize {
    let health = &facts.health;
    if health.is_at_risk() || facts.is_excluded {
        return 0;
    }
    let spare_heads = health.head_copies.map_or(facts.planned_spare, |(copies, _)| copies.saturating_sub(1));
    health.least_spare.map_or(spare_heads, |spare_fragments| spare_fragments.min(spare_heads))
}

pub fn judge<Id: Copy + Ord>(facts: &Facts<Id>) -> Verdict {
    let health = &facts.health;
    let causes = causes(facts);
    let folder_cause = causes.iter().find(|cause| !matches!(cause, Cause::Source(..)));
    Verdict {
        state: causes.first().map_or(State::Safe, |cause| cause.state()),
        folder_state: folder_cause.map_or(State::Safe, |cause| cause.state()),
        survives: survives(facts),
        is_readable_now: health.is_readable_now(),
        confirmed_age: health.confirmed_age(),
        causes,
    }
}

/// What later verdicts are compared with. Times are seconds on the wall clock.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TrackRecord {
    pub last_safe_s: Option<i64>,
    pub best_spare: usize,
    /// The settings under which that was reached.
    wish: Option<Wish>,
    /// When the user was told that the backup has become weaker.
    pub told_s: Option<i64>,
}

impl TrackRecord {
    /// Forgets a best that the user has given up: by changing the settings, or by living with less.
    pub fn age(&mut self, wish: Wish, now_s: i64) {
        let is_accepted = self.told_s.is_some_and(|told| now_s.abs_diff(told) > WEAKENING_MEMORY_S);
        let has_new_wish = self.wish != Some(wish);
        self.wish = Some(wish);
        if has_new_wish || is_accepted {
            self.best_spare = 0;
            self.told_s = None;
        }
    }

    pub fn observe<Id>(&mut self, health: &Health<Id>, verdict: &Verdict, now_s: i64) {
        let Some(spare) = health.least_spare else { return };
        if verdict.state == State::Safe {
            self.last_safe_s = Some(now_s);
        }
        if verdict.state != State::AtRisk && spare >= self.best_spare {
            self.best_spare = spare;
            self.told_s = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::probability::Probability;

    const HOUR: Duration = Duration::from_secs(3600);
    const WISH: Wish = Wish { needed: None, total: None, availability: Probability(0.99) };

    fn surviving(spare: usize, record: &TrackRecord) -> Facts<u8> {
        let mut facts = Facts { has_holders: true, best_spare: record.best_spare, ..Facts::default() };
        facts.health.least_spare = Some(spare);
        facts.health.head_copies = Some((3, 3));
        facts
    }

    fn causes(spare: usize, record: &mut TrackRecord, wish: Wish, day: i64) -> Vec<Cause> {
        record.age(wish, day * 86_400);
        let facts = surviving(spare, record);
        let verdict = judge(&facts);
        record.observe(&facts.health, &verdict, day * 86_400);
        verdict.causes
    }

    #[test]
    fn a_source_is_overdue_after_two_intervals_and_an_hour() {
        let trouble = |age| SourceFacts { has_problem: false, is_copying: false, age }.trouble(HOUR);
        assert_eq!(trouble(Some(3 * HOUR)), None);
        assert_eq!(trouble(Some(3 * HOUR + Duration::from_secs(1))), Some(SourceTrouble::Overdue));
        assert_eq!(trouble(None), Some(SourceTrouble::Unfinished));
    }

    #[test]
    fn a_weaker_backup_is_remarked_on_until_two_weeks_after_the_user_was_told() {
        let mut record = TrackRecord::default();
        assert_eq!(causes(2, &mut record, WISH, 0), []);
        assert_eq!(causes(1, &mut record, WISH, 100), [Cause::Weakened(1)]);
        record.told_s = Some(100 * 86_400);
        assert_eq!(causes(1, &mut record, WISH, 114), [Cause::Weakened(1)]);
        assert_eq!(causes(1, &mut record, WISH, 115), []);
        assert_eq!(causes(0, &mut record, WISH, 116), [Cause::Weakened(0)]);
        assert_eq!(causes(0, &mut record, Wish { total: Some(1), ..WISH }, 116), []);
    }

    #[test]
    fn a_blocked_prune_is_remarked_on_after_three_days_and_is_no_danger() {
        let verdict =
            |hours| judge(&Facts { prune_blocked_for: Some(hours * HOUR), ..surviving(1, &TrackRecord::default()) });
        assert_eq!(verdict(71).causes, []);
        assert_eq!(verdict(72).causes, [Cause::PruneBlocked]);
        assert_eq!(verdict(72).state, State::Safe);
    }

    #[test]
    fn the_track_record_notes_only_a_safe_backup_and_takes_no_best_from_one_at_risk() {
        let mut record = TrackRecord::default();
        let mut observe = |facts: Facts<u8>, now_s| {
            record.observe(&facts.health, &judge(&facts), now_s);
            (record.last_safe_s, record.best_spare)
        };
        let fresh = TrackRecord::default();
        assert_eq!(observe(Facts { has_holders: true, ..Facts::default() }, 1), (None, 0), "there is no pack yet");
        assert_eq!(observe(surviving(1, &fresh), 2), (Some(2), 1));
        assert_eq!(observe(Facts { has_changes: true, ..surviving(2, &fresh) }, 3), (Some(2), 2));
        assert_eq!(observe(Facts { is_excluded: true, ..surviving(5, &fresh) }, 4), (Some(2), 2));
    }

    #[test]
    fn regaining_the_best_forgets_that_the_user_was_told() {
        let mut record = TrackRecord::default();
        causes(2, &mut record, WISH, 0);
        record.told_s = Some(0);
        assert_eq!(causes(2, &mut record, WISH, 1), []);
        assert_eq!(record.told_s, None);
    }

    #[test]
    fn a_troubled_source_leaves_the_state_of_the_folder_alone() {
        let sources = vec![None, Some(SourceTrouble::Problem)];
        let verdict = judge(&Facts { sources, ..surviving(1, &TrackRecord::default()) });
        assert_eq!(verdict.causes, [Cause::Source(1, SourceTrouble::Problem)]);
        assert_eq!(verdict.state, State::Pending);
        assert_eq!(verdict.folder_state, State::Safe);
    }

    #[test]
    fn a_state_has_the_same_name_in_text_and_in_json() {
        for state in [State::Safe, State::Pending, State::Degraded, State::AtRisk] {
            assert_eq!(serde_json::to_value(state).unwrap(), state.name());
        }
    }
}
