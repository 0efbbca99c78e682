//! Fills the kernel's buffer with a directory's entries, which begin with `.` and `..`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::attributes::{attributes, kind, lifetime, name_lifetime};
use super::replies::GENERATION;
use crate::volume::inode::Ino;
use crate::volume::names::{Listed, Listing};
use crate::volume::{Result, Volume};

/// `.` and `..` take this many places in a listing.
const DOTS: u64 = 2;

pub fn fill_with_names(volume: &Volume, directory: Ino, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
    list(volume, directory, offset, Listing::Look, |Listed { name, cookie, ino, inode }| {
        let is_full = reply.add(INodeNo(ino.0), cookie, kind(&inode), OsStr::from_bytes(&name));
        !is_full
    })
}

/// The kernel counts each of these entries as a lookup, so the volume holds them.
pub fn fill_with_inodes(volume: &Volume, directory: Ino, offset: u64, reply: &mut ReplyDirectoryPlus) -> Result<()> {
    list(volume, directory, offset, Listing::Hold, |Listed { name, cookie, ino, inode }| {
        let lifetime = lifetime(&inode).min(name_lifetime(directory));
        let name = OsStr::from_bytes(&name);
        let is_full = reply.add(INodeNo(ino.0), cookie, name, &lifetime, &attributes(ino, &inode), GENERATION);
        !is_full
    })
}

/// Offers `.`, `..` and the entries after `offset`, each with the offset that follows it.
fn list(
    volume: &Volume,
    directory: Ino,
    offset: u64,
    listing: Listing,
    mut take: impl FnMut(Listed) -> bool,
) -> Result<()> {
    // This fails if the directory must be fetched. The request then runs again, so the reply must still be empty.
    volume.list(directory, u64::MAX, Listing::Look, |_| false)?;
    let inode = volume.inode(directory)?;
    for (cookie, name, ino) in [(1, ".", directory), (DOTS, "..", inode.parent)] {
        if cookie > offset && !take(Listed { name: name.into(), cookie, ino, inode: inode.clone() }) {
            return Ok(());
        }
    }
    let take_after_dots = |listed: Listed| take(Listed { cookie: listed.cookie + DOTS, ..listed });
    volume.list(directory, offset.saturating_sub(DOTS), listing, take_after_dots)
}
