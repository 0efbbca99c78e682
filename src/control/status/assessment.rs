//! The facts that the status is worded from. They are plain data, with machines by their names.

use std::time::Duration;

use crate::circle::Exclusion;
use crate::format::ids::DeviceId;
use crate::policy::Probability;
use crate::policy::verdict::{Facts, Verdict};
use crate::volume::Totals;

/// The verdict on the backup, and all that it takes to explain it.
pub struct Assessment {
    pub facts: Facts<DeviceId>,
    pub verdict: Verdict,
    pub totals: Totals,
    /// Nothing was ever saved in the folder, and it has taken in no snapshot.
    pub is_blank: bool,
    pub last_safe_s: Option<i64>,
    pub snapshot: Option<NewestSnapshot>,
    /// These are in the order of the facts' sources.
    pub sources: Vec<SourceState>,
    /// These are the first of the paths that the facts count.
    pub unsaved: Vec<UnsavedPath>,
    pub holders: Holders,
    /// The machines whose newest snapshot the folder goes on without.
    pub set_aside: Vec<String>,
    /// The machine whose newest snapshot was lately given up for lost.
    pub abandoned: Option<String>,
    /// The machines that have something which takes a later release to read.
    pub later_writers: Vec<String>,
    /// Why this machine is out of the circle, if it is.
    pub exclusion: Option<Exclusion>,
    pub prune_obstacle: Option<String>,
    /// Bulk traffic is paused, or the connection is metered.
    pub is_held: bool,
    /// Why the upload does not go on, if it does not.
    pub waiting: Option<String>,
}

pub struct NewestSnapshot {
    /// The local time, with the date unless it is today's.
    pub taken: String,
    pub files: u64,
    pub bytes: u64,
}

/// The lists of names are sorted.
#[derive(Default)]
pub struct Holders {
    /// How many members offer space and are not gone.
    pub count: usize,
    /// Those of them that are offline, and so may have what is not confirmed.
    pub offline: Vec<String>,
    /// Those that have been silent for too long to count.
    pub silent: Vec<String>,
    /// The members that are offline, and have fragments that a restore lacks now.
    pub helpers: Vec<String>,
    /// This is only found out while the backup is short of fragments.
    pub are_out_of_room: bool,
}

pub struct SourceState {
    pub path: String,
    pub destination: String,
    /// The destination as it is stored, which names the source's alarm.
    pub destination_bytes: Vec<u8>,
    pub is_kept: bool,
    pub problem: Option<String>,
    pub notice: Option<String>,
    pub age: Option<Duration>,
}

pub struct UnsavedPath {
    /// The path under the mount point.
    pub path: String,
    pub reason: UnsavedReason,
}

pub enum UnsavedReason {
    LostContent,
    TooDeep,
}

/// What may deserve a warning, although the verdict does not rest on it.
#[derive(Default)]
pub struct Circumstances {
    pub settings_problem: Option<String>,
    pub store_problem: Option<String>,
    pub clock_problem: Option<String>,
    /// Where a damaged database was put.
    pub salvage_directory: Option<String>,
    pub mount_problem: Option<MountProblem>,
    pub is_disk_tight: bool,
    pub has_lost_history: bool,
    /// The content of ignored files that holders keep.
    pub sheltered_bytes: u64,
    pub members: Vec<Member>,
    /// Each silent holder, and the time since it confirmed what it holds.
    pub silences: Vec<(String, Option<Duration>)>,
    /// The members that offered a wrong fragment.
    pub accused: Vec<String>,
    /// The kinds of record about the circle that this release passes on and cannot read.
    pub unreadable_kinds: Vec<String>,
    pub availability: Option<Availability>,
}

/// Each has the mount point.
pub enum MountProblem {
    Unmounted(String),
    WouldLookEmpty(String),
}

#[derive(Default)]
pub struct Member {
    pub name: String,
    /// Why it will not talk to this machine.
    pub refusal: Option<String>,
    pub damaged_fragments: u64,
    pub is_online_holder: bool,
    pub is_storeless: bool,
    pub free_bytes: u64,
    pub has_too_many_unnamed: bool,
}

/// The chance that a restore finds enough holders online.
pub struct Availability {
    pub planned: Probability,
    pub target: Probability,
    /// The plan reaches its chance with this many holders.
    pub planned_holders: usize,
}

#[cfg(test)]
impl Assessment {
    /// A backup of one pack on three holders, any of which can fail, after `change` has been made to its facts.
    pub fn example(change: impl FnOnce(&mut Facts<DeviceId>)) -> Self {
        let mut facts = Facts { has_holders: true, ..Facts::default() };
        facts.health.packs = 1;
        facts.health.least_spare = Some(1);
        facts.health.head_copies = Some((3, 3));
        facts.health.holders = (1..=3).map(|number| DeviceId([number; 32])).collect();
        change(&mut facts);
        Self {
            verdict: crate::policy::verdict::judge(&facts),
            facts,
            totals: Totals::default(),
            is_blank: false,
            last_safe_s: None,
            snapshot: Some(NewestSnapshot { taken: "14:02".into(), files: 1, bytes: 1 }),
            sources: Vec::new(),
            unsaved: Vec::new(),
            holders: Holders { count: 3, ..Holders::default() },
            set_aside: Vec::new(),
            abandoned: None,
            later_writers: Vec::new(),
            exclusion: None,
            prune_obstacle: None,
            is_held: false,
            waiting: None,
        }
    }
}
