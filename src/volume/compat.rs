//! The old forms of some calls, until their callers have moved.

use super::attributes::SetIdBits;
use super::content::Allocation;
use super::error::Result;
use super::inode::Ino;
use super::lifecycle::Volume;
use crate::format::index::Snapshot;

impl Volume {
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], is_privileged: bool) -> Result<()> {
        self.write_at(ino, offset, bytes, if is_privileged { SetIdBits::Keep } else { SetIdBits::Clear })
    }

    pub fn remove(&self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        if is_directory { self.remove_directory(directory, name) } else { self.unlink(directory, name) }
    }

    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, clears: bool, extends: bool) -> Result<()> {
        let allocation = match (clears, extends) {
            (false, false) => Allocation::KeepSize,
            (false, true) => Allocation::Extend,
            (true, false) => Allocation::Punch,
            (true, true) => Allocation::PunchAndExtend,
        };
        self.fallocate(ino, offset, length, allocation)
    }

    pub fn load_snapshot(&self, name: &[u8], snapshot: &Snapshot, is_latest: bool) -> Result<()> {
        if is_latest { self.show_latest_snapshot(name, snapshot) } else { self.show_snapshot(name, snapshot) }
    }
}
