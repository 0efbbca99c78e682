//! Forms that are on their way in or out.

use super::attributes::{SetIdBits, XattrMode};
use super::inode::Ino;
use super::{Allocation, Result, Volume};

impl Volume {
    pub fn write_at(&self, ino: Ino, offset: u64, bytes: &[u8], set_id_bits: SetIdBits) -> Result<()> {
        self.write(ino, offset, bytes, set_id_bits == SetIdBits::Keep)
    }

    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, false)
    }

    pub fn remove_directory(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, true)
    }

    pub fn fallocate(&self, ino: Ino, offset: u64, length: u64, allocation: Allocation) -> Result<()> {
        let clears = matches!(allocation, Allocation::Punch | Allocation::PunchAndExtend);
        let extends = matches!(allocation, Allocation::Extend | Allocation::PunchAndExtend);
        self.allocate(ino, offset, length, clears, extends)
    }

    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.seek(ino, offset, true)
    }

    pub fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.seek(ino, offset, false)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        let must_exist = (mode != XattrMode::CreateOrReplace).then_some(mode == XattrMode::Replace);
        self.change_xattr(ino, name, Some(value), must_exist)
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change_xattr(ino, name, None, Some(true))
    }
}
