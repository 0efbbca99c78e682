//! Gives a restored file its owner, time, extended attributes and mode.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::{AtFlags, CWD, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};

use crate::format::text::printable;
use crate::format::tree::{Content, Node};
use crate::volume::acl::{ACCESS, DEFAULT};

/// Names the open file itself, even if that is a symbolic link.
pub fn path_of(file: BorrowedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Takes from something new the ACLs that its directory gave it, which would let others in.
pub fn disinherit(file: BorrowedFd) -> io::Result<()> {
    if rustix::fs::flistxattr_query(file) == Ok(0) {
        return Ok(());
    }
    let path = path_of(file);
    let mut inherited = [ACCESS, DEFAULT].into_iter().filter(|&name| rustix::fs::getxattr_query(&path, name).is_ok());
    Ok(inherited.try_for_each(|name| rustix::fs::removexattr(&path, name))?)
}

/// Sets all that can be set, and reports the first thing that cannot.
pub fn apply(file: BorrowedFd, node: &Node) -> io::Result<()> {
    let (attributes, path, mut outcome) = (&node.attributes, path_of(file), Ok(()));
    let mut attempt = |what: &dyn Fn() -> String, result: rustix::io::Result<()>| {
        if let (Ok(()), Err(error)) = (&outcome, result) {
            outcome = Err(io::Error::other(format!("{} cannot be set: {}", what(), io::Error::from(error))));
        }
    };
    let id = |number: u32| (number != u32::MAX).then_some(number);
    let (user, group) = (id(attributes.user.number).map(Uid::from_raw), id(attributes.group.number).map(Gid::from_raw));
    let owned = rustix::fs::chownat(file, "", user, group, AtFlags::EMPTY_PATH);
    let mut permissions = u32::from(attributes.permissions);
    if owned.is_err() {
        // Only root can give a file away. It must not then run as whoever restored it.
        permissions &= if node.directory().is_some() { 0o7777 } else { 0o1777 };
        _ = rustix::fs::chownat(file, "", None, group, AtFlags::EMPTY_PATH);
    }
    attempt(
        &|| "its owner".into(),
        owned.or_else(|error| if rustix::process::geteuid().is_root() { Err(error) } else { Ok(()) }),
    );
    let time = Timespec { tv_sec: attributes.modified.seconds, tv_nsec: attributes.modified.nanos.into() };
    let times = Timestamps { last_access: time, last_modification: time };
    // The descriptor is quicker, and fails if it was opened only as a path.
    attempt(
        &|| "its time".into(),
        rustix::fs::futimens(file, &times).or_else(|_| rustix::fs::utimensat(CWD, &path, &times, AtFlags::empty())),
    );
    // Backwards, so that `user.` comes before an ACL that takes away the right to write it.
    for (name, value) in attributes.xattrs.iter().rev() {
        let set = rustix::fs::setxattr(&path, &name[..], value, XattrFlags::empty());
        attempt(&|| format!("the attribute {}", printable(name)), set);
    }
    if !matches!(node.content, Content::Symlink(_)) {
        let mode = Mode::from_raw_mode(permissions);
        attempt(&|| "its mode".into(), rustix::fs::fchmod(file, mode).or_else(|_| rustix::fs::chmod(&path, mode)));
    }
    outcome
}
