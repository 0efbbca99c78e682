//! Reads the files of an import's source.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{Dir, DirEntry, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::format::ids::Digest;
use crate::format::record::append;
use crate::format::tree::{Attributes, Content, MAX_XATTR_BYTES, Time, xattr_bytes};
use crate::volume::inode::{group, user};

/// The most that Linux puts in one list of names, or one value.
const XATTR_BUFFER: usize = 64 << 10;

pub fn attributes(path: &Path, found: &Metadata) -> io::Result<Attributes> {
    let mut xattrs = Vec::new();
    if rustix::fs::llistxattr_query(path).is_ok_and(|length| length > 0) {
        let (mut names, mut value) = (vec![0u8; XATTR_BUFFER], vec![0u8; XATTR_BUFFER]);
        let length = rustix::fs::llistxattr(path, &mut names[..])?;
        for name in names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let length = rustix::fs::lgetxattr(path, name, &mut value[..])?;
            xattrs.push((name.to_vec().into(), value[..length].to_vec().into()));
        }
    }
    if xattr_bytes(&xattrs) > MAX_XATTR_BYTES {
        return Err(io::Error::other(format!("its extended attributes are over the limit of {MAX_XATTR_BYTES} bytes")));
    }
    xattrs.sort();
    Ok(Attributes {
        permissions: (found.mode() & 0o7777) as u16,
        user: user(found.uid()),
        group: group(found.gid()),
        modified: Time { seconds: found.mtime(), nanos: found.mtime_nsec() as u32 },
        xattrs,
        pinned: false,
    })
}

/// A disk that has gone since a directory was `found` must not look as if it had been emptied.
pub fn check_disk(now: &Metadata, found: &Metadata) -> io::Result<()> {
    let is_same = now.dev() == found.dev();
    is_same.then_some(()).ok_or_else(|| io::Error::other("a disk was mounted or unmounted here during the import"))
}

/// In order.
pub fn names(path: &Path, found: &Metadata) -> io::Result<Vec<OsString>> {
    let directory = File::options().read(true).custom_flags(OFlags::DIRECTORY.bits() as i32).open(path)?;
    check_disk(&directory.metadata()?, found)?;
    let name = |entry: DirEntry| OsString::from_vec(entry.file_name().to_bytes().to_vec());
    let mut names = Dir::new(directory)?.map(|entry| entry.map(name)).collect::<Result<Vec<_>, _>>()?;
    names.retain(|name| name != "." && name != ".." && !is_left_by_mkfs(path, name));
    names.sort_unstable();
    Ok(names)
}

/// A disk's own `lost+found`. Only root can read it, and it would make a blank disk look as if it held something.
fn is_left_by_mkfs(directory: &Path, name: &OsStr) -> bool {
    let is_closed = |error: io::Error| error.kind() == io::ErrorKind::PermissionDenied;
    name == "lost+found"
        && is_mount_point(directory)
        && fs::read_dir(directory.join(name)).map_or_else(is_closed, |mut entries| entries.next().is_none())
}

/// For what is neither a file nor a directory.
pub fn special(path: &Path, found: &Metadata) -> io::Result<Option<Content>> {
    Ok(match found.file_type() {
        kind if kind.is_symlink() => Some(Content::Symlink(fs::read_link(path)?.into_os_string().into_vec().into())),
        kind if kind.is_fifo() => Some(Content::Fifo),
        kind if kind.is_socket() => Some(Content::Socket),
        kind if kind.is_char_device() => Some(Content::CharDevice(found.rdev())),
        kind if kind.is_block_device() => Some(Content::BlockDevice(found.rdev())),
        _ => None,
    })
}

/// Changes whenever a file does: a program can keep a file's size and time, but not its change time. None if the
/// file changed so recently that another change could get the same time.
pub fn stamp(found: &Metadata) -> Option<u64> {
    let changed = SystemTime::from(Time { seconds: found.ctime(), nanos: found.ctime_nsec() as u32 });
    let tick = if found.ctime_nsec() == 0 { Duration::from_secs(2) } else { Duration::from_millis(20) };
    let facts = (found.size(), found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec(), found.ino());
    let is_settled = changed.elapsed().unwrap_or_else(|ahead| ahead.duration()) > tick;
    is_settled.then(|| u64::from_le_bytes(Digest::of(&append(&facts, Vec::new())).0.as_chunks().0[0]))
}

/// The next range of a file, from `offset` on, that is not a hole.
pub fn next_data(file: &File, found: &Metadata, offset: u64) -> Option<Range<u64>> {
    let range = match (found.blocks() * 512 < found.size()).then(|| rustix::fs::seek(file, SeekFrom::Data(offset))) {
        Some(Ok(start)) => start..rustix::fs::seek(file, SeekFrom::Hole(start)).unwrap_or(u64::MAX).min(found.size()),
        Some(Err(Errno::NXIO)) => return None,
        _ => offset..found.size(),
    };
    (!range.is_empty()).then_some(range)
}

pub fn is_mount_point(path: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).ok().map(|found| found.dev());
    path.parent().is_some_and(|parent| device(path).is_some_and(|own| device(parent) != Some(own)))
}

#[cfg(test)]
mod tests {
    use rustix::mount::{UnmountFlags, mount_bind, unmount};

    use super::*;

    #[test]
    fn a_disk_that_has_gone_is_not_listed_as_empty() {
        let (disk, place) = (tempfile::tempdir_in("/dev/shm").unwrap(), tempfile::tempdir().unwrap());
        ["b", "a"].iter().for_each(|name| fs::write(disk.path().join(name), "").unwrap());
        mount_bind(disk.path(), place.path()).expect("mounting needs root; run scripts/test");
        let found = fs::symlink_metadata(place.path()).unwrap();
        let listed = names(place.path(), &found);
        unmount(place.path(), UnmountFlags::DETACH).unwrap();
        assert_eq!(listed.unwrap(), ["a", "b"]);
        assert!(names(place.path(), &found).unwrap_err().to_string().contains("unmounted"));
    }
}
