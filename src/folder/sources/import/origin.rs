//! What a copy remembers of where it came from, so that an import can tell its own copies from other files.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::format::ids::Digest;
use crate::format::record::append;
use crate::format::tree::Time;
use crate::runtime::Random;

/// An origin has its source's tag above this many bits of its file's stamp.
const STAMP_BITS: u32 = 40;
const STAMP_MASK: u64 = (1 << STAMP_BITS) - 1;
/// FAT, exFAT, FUSE, ISO 9660 and UDF. Two cards, phones or discs of these kinds can be alike in all that is seen of
/// them.
const ANONYMOUS_FILESYSTEMS: [u32; 5] = [0x4d44, 0x2011_bab0, 0x6573_5546, 0x9660, 0x1501_3346];

/// Stands for one directory on one disk. Another card at the same path has another tag.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SourceTag(u64);

impl SourceTag {
    pub fn of(source: &Path, found: &Metadata, is_kept: bool, random: &Random) -> io::Result<Self> {
        // An editor replaces a file with a new one, so a single file is known by its directory.
        let directory = if found.is_dir() { source } else { source.parent().unwrap_or(source) };
        let is_anonymous = ANONYMOUS_FILESYSTEMS.contains(&(rustix::fs::statfs(directory)?.f_type as u32));
        if is_anonymous && !is_kept {
            return Ok(Self(random.value::<u64>() >> STAMP_BITS));
        }
        let top = fs::metadata(directory)?;
        // Two directories can be born in one tick of the clock, and a new one can get the inode of one that was
        // deleted.
        let born = top.created().ok().map(Time::from);
        // The anonymous kinds number their inodes anew at each mount.
        let inode = (!is_anonymous).then_some(top.ino());
        let filesystem = rustix::fs::statvfs(directory)?.f_fsid;
        let facts = (source.as_os_str().as_bytes(), filesystem, born, inode);
        let hash = Digest::of(&append(&facts, Vec::new()));
        Ok(Self(u64::from_le_bytes(hash.0.as_chunks().0[0]) >> STAMP_BITS))
    }

    /// Without a stamp, the next import copies the file again.
    pub fn origin(self, stamp: Option<u64>) -> u64 {
        (self.0 << STAMP_BITS) | (stamp.unwrap_or(0) & STAMP_MASK)
    }

    pub fn has_made(self, origin: u64) -> bool {
        origin >> STAMP_BITS == self.0
    }
}

/// Whether two origins are of one file in one state. Format version 1 stored the whole stamp, and no tag.
pub fn is_same_state(one: u64, other: u64) -> bool {
    one & STAMP_MASK == other & STAMP_MASK && one & STAMP_MASK != 0
}
