//! What a story says of each step. The machine's name comes before it.

use std::fmt::{Display, Formatter, Result};

use super::steps::{Command, Fault, Part, Routine, SCRATCH, Specification};
use crate::format::text::{count, duration, names, size};

impl Display for Specification {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "{} belongs to owner {}, and has {} Mbit/s", self.name, self.owner, self.uplink_mbit)?;
        self.settings.iter().try_for_each(|(key, value)| write!(f, ", {key} = {value}"))
    }
}

impl Display for Routine {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::SwitchOn => write!(f, "is switched on"),
            Self::ShutDown => write!(f, "is shut down"),
            Self::Sleep => write!(f, "goes to sleep"),
            Self::Reconnect => write!(f, "has its network back"),
            Self::FreeDisk => write!(f, "has room on its disk again"),
            Self::CorrectClock => write!(f, "has the right time again"),
            Self::CopyDisk => write!(f, "has its disk copied"),
            Self::Drill { owner } => write!(f, "is asked for the backup of owner {owner}"),
        }
    }
}

impl Display for Command {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Save { path, fsync: true, .. } => write!(f, "saves and fsyncs {path}"),
            Self::Save { path, .. } => write!(f, "saves {path}"),
            Self::SaveAgain { path } => write!(f, "saves a deleted file again, as {path}"),
            Self::Append { path, .. } => write!(f, "appends to {path}"),
            Self::Move { path, to } => write!(f, "moves {path} to {to}"),
            Self::Delete { path } => write!(f, "deletes {path}"),
            Self::Read { path } => write!(f, "reads {path}"),
            Self::Ignore => write!(f, "ignores {SCRATCH}"),
            Self::SaveInSource { name, .. } => write!(f, "saves {name} in its source"),
            Self::KeepImport => write!(f, "runs `import --keep`"),
            Self::ImportCard { .. } => write!(f, "imports a card"),
            Self::Sync => write!(f, "runs `sync`"),
            Self::Evict { path } => write!(f, "runs `evict /{path}`"),
            Self::Pin { path } => write!(f, "runs `pin /{path}`"),
            Self::ForgetOld => write!(f, "forgets all snapshots but the newest"),
            Self::Prune => write!(f, "runs `prune`"),
            Self::Verify => write!(f, "runs `verify`"),
            Self::Pause { minutes } => write!(f, "runs `pause {minutes}m`"),
            Self::Set { key, value } => write!(f, "runs `config set {key} {value}`"),
            Self::Leave => write!(f, "runs `leave`"),
            Self::Remove { target } => write!(f, "runs `remove` for {target}"),
            Self::Revoke { target } => write!(f, "runs `revoke` for {target}"),
        }
    }
}

impl Display for Fault {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Kill => write!(f, "is killed"),
            Self::PowerCut { after_syncs } => {
                write!(f, "will lose its power after {}", count(*after_syncs, "more sync"))
            }
            Self::Freeze => write!(f, "freezes"),
            Self::Unplug => write!(f, "loses its network"),
            Self::Separate { from } => write!(f, "is cut off from {from}"),
            Self::FillDisk { free_bytes } => write!(f, "has its disk filled, but for {}", size(*free_bytes)),
            Self::SetClock { error_s } => {
                let direction = if *error_s < 0 { "back" } else { "ahead" };
                write!(f, "has its clock set {direction} by {}", duration(error_s.unsigned_abs()))
            }
            Self::Rot { percent } => write!(f, "has {percent}% of its fragments rot"),
            Self::DeleteFragments { percent } => write!(f, "has {percent}% of its fragments deleted"),
            Self::WipeStore => write!(f, "has its store wiped"),
            Self::Lose { parts } => {
                let parts: Vec<_> = parts.iter().map(|part| part.name().to_owned()).collect();
                write!(f, "crashes, and loses {}", names(&parts))
            }
            Self::RollBack => write!(f, "is rolled back to the copy of its disk"),
            Self::Reinstall { .. } => write!(f, "loses all but its store"),
            Self::Die { .. } => write!(f, "dies"),
        }
    }
}

impl Part {
    fn name(self) -> &'static str {
        match self {
            Self::DeviceDatabase => "the device's database",
            Self::FolderDatabase => "the folder's database",
            Self::Content => "its local content",
            Self::Cache => "its cache",
            Self::HeadLogs => "the heads in its store",
        }
    }
}
