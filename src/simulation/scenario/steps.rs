//! A scenario's machines and steps.

use serde::{Deserialize, Serialize};

use crate::runtime::Baseline;

pub const SECOND_MS: u64 = 1000;
pub const MINUTE_MS: u64 = 60 * SECOND_MS;
pub const HOUR_MS: u64 = 60 * MINUTE_MS;
pub const DAY_MS: u64 = 24 * HOUR_MS;

/// This is the one directory that users tell kithfs to ignore.
pub const SCRATCH: &str = "scratch";

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    /// It decides the order of tasks, the devices' random choices, and what each fault hits.
    pub seed: u64,
    /// A study measures repair under this baseline, and does not wait for the circle to settle.
    pub study: Option<Baseline>,
    pub machines: Vec<Specification>,
    pub steps: Vec<Step>,
}

/// A machine outlasts its disk: after a loss it is set up again, as a new device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Specification {
    pub name: String,
    pub owner: u8,
    pub uplink_mbit: u32,
    pub delay_ms: u64,
    pub slowest_disk_ms: u64,
    /// All other settings are the shipped ones.
    pub settings: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub at_ms: u64,
    pub machine: String,
    #[serde(flatten)]
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Routine(Routine),
    User(Command),
    Fault(Fault),
}

/// The course of an ordinary day, and the end of a fault.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Routine {
    /// It wakes or starts. One that is blank, or out of the circle, is set up first.
    SwitchOn,
    ShutDown,
    Sleep,
    Reconnect,
    FreeDisk,
    CorrectClock,
    /// The copy is what `Fault::RollBack` puts back.
    CopyDisk,
    /// A new machine, with only the owner's phrase, recovers through this one.
    Drill {
        owner: u8,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Command {
    Save {
        path: String,
        bytes: usize,
        fsync: bool,
    },
    /// Something that was deleted is saved again, so its chunks may be in released packs.
    SaveAgain {
        path: String,
    },
    Append {
        path: String,
        bytes: usize,
    },
    Move {
        path: String,
        to: String,
    },
    Delete {
        path: String,
    },
    Read {
        path: String,
    },
    Ignore,
    SaveInSource {
        name: String,
        bytes: usize,
    },
    KeepImport,
    /// Every card has one photo, under the same name, and is erased once it is imported.
    ImportCard {
        bytes: usize,
    },
    Sync,
    Evict {
        path: String,
    },
    Pin {
        path: String,
    },
    ForgetOld,
    Prune,
    Verify,
    Pause {
        minutes: u64,
    },
    Set {
        key: String,
        value: String,
    },
    Leave,
    /// It removes the devices that this machine has had and lost, or else its present one.
    Remove {
        target: String,
    },
    Revoke {
        target: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Fault {
    Kill,
    /// The power goes just before a sync, so in the middle of some work.
    PowerCut {
        after_syncs: u32,
    },
    Freeze,
    Unplug,
    Separate {
        from: String,
    },
    FillDisk {
        free_bytes: u64,
    },
    SetClock {
        error_s: i64,
    },
    Rot {
        percent: u32,
    },
    DeleteFragments {
        percent: u32,
    },
    WipeStore,
    /// The machine crashes, and these are gone when it starts again.
    Lose {
        parts: Vec<Part>,
    },
    RollBack,
    /// The system is installed afresh, and only the store is left.
    Reinstall {
        replaces: bool,
    },
    /// All of its disk is lost. `replaces` says how its owner recovers.
    Die {
        replaces: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Part {
    DeviceDatabase,
    FolderDatabase,
    Content,
    Cache,
    /// The copy of the heads in the store.
    HeadLogs,
}

impl Fault {
    pub fn damages_disk(&self) -> bool {
        matches!(
            self,
            Self::Rot { .. } | Self::DeleteFragments { .. } | Self::WipeStore | Self::Lose { .. } | Self::RollBack
        )
    }
}
