//! Reads the files of an import's source.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Dir, DirEntry, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::format::ids::Digest;
use crate::format::record::append;
use crate::format::tree::{Attributes, Content, MAX_XATTR_BYTES, Time, xattr_bytes};
use crate::runtime::Clock;
use crate::volume::inode::{group, user};

/// The most that Linux puts in one list of names, or one value.
const XATTR_BUFFER: usize = 64 << 10;

pub fn attributes(path: &Path, found: &Metadata) -> io::Result<Attributes> {
    let mut xattrs = Vec::new();
    if rustix::fs::llistxattr_query(path).is_ok_and(|length| length > 0) {
        let mut names = vec![0u8; XATTR_BUFFER];
        let mut value = vec![0u8; XATTR_BUFFER];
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
    if now.dev() == found.dev() {
        Ok(())
    } else {
        Err(io::Error::other("a disk was mounted or unmounted here during the import"))
    }
}

/// Fails if a file has changed since it was `found`. One that has been deleted was read whole.
pub fn check_unchanged(found: &Metadata, now: io::Result<Metadata>) -> io::Result<()> {
    let state = |found: &Metadata| (found.ino(), found.len(), found.mtime(), found.mtime_nsec());
    if found.is_file() && now.is_ok_and(|now| state(&now) != state(found)) {
        return Err(io::Error::other(
            "it changed while it was read, so its copy may mix two versions; import it again",
        ));
    }
    Ok(())
}

/// A file may have become a link or a pipe since it was found, so this neither follows nor waits.
pub fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)
}

pub fn read(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    file.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("it shrank while it was read"),
        _ => error,
    })
}

/// A directory's names, in order.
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

/// The content of what is neither a file nor a directory.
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

/// A number that changes whenever a file does: a program can keep a file's size and time, but not its change time. None
/// if the file changed so recently that another change could get the same time.
pub fn stamp(found: &Metadata, clock: &Clock) -> Option<u64> {
    let changed = Time { seconds: found.ctime(), nanos: found.ctime_nsec() as u32 };
    let tick = if found.ctime_nsec() == 0 { Duration::from_secs(2) } else { Duration::from_millis(20) };
    if clock.age_of(changed) <= tick {
        return None;
    }
    let facts = (found.size(), found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec(), found.ino());
    let hash = Digest::of(&append(&facts, Vec::new()));
    Some(u64::from_le_bytes(hash.0.as_chunks().0[0]))
}

/// The next range of a file, from `offset` on, that is not a hole.
pub fn next_data(file: &File, found: &Metadata, offset: u64) -> Option<Range<u64>> {
    let is_sparse = found.blocks() * 512 < found.size();
    let range = match is_sparse.then(|| rustix::fs::seek(file, SeekFrom::Data(offset))) {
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

    use super::*;

    #[test]
    fn a_disk_that_has_gone_is_not_listed_as_empty() {
        let disk = tempfile::tempdir_in("/dev/shm").unwrap();
        for name in ["b", "a"] {
            fs::write(disk.path().join(name), "").unwrap();
        }
        let found = fs::symlink_metadata(disk.path()).unwrap();
        assert_eq!(names(disk.path(), &found).unwrap(), ["a", "b"]);
        // After an unmount the same path leads to a directory on another device, as this one is.
        assert!(names(Path::new("/proc"), &found).unwrap_err().to_string().contains("unmounted"));
    }
}
