//! Gives a restored file its owner, time, extended attributes and mode.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::{AtFlags, CWD, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use crate::format::text::printable;
use crate::format::tree::{Attributes, Content, Node};
use crate::volume::acl::{ACCESS, DEFAULT};

/// Names the open file itself, even if that is a symbolic link.
pub fn path_of(file: BorrowedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Takes from something new the ACLs that its directory gave it, which would let others in.
pub fn remove_inherited_acls(file: BorrowedFd) -> io::Result<()> {
    if rustix::fs::flistxattr_query(file) == Ok(0) {
        return Ok(());
    }
    let path = path_of(file);
    for name in [ACCESS, DEFAULT] {
        if rustix::fs::getxattr_query(&path, name).is_ok() {
            rustix::fs::removexattr(&path, name)?;
        }
    }
    Ok(())
}

fn unset(what: &str, error: Errno) -> io::Error {
    io::Error::other(format!("{what} cannot be set: {}", io::Error::from(error)))
}

/// Sets all that can be set, and reports the first thing that cannot.
pub fn apply(file: BorrowedFd, node: &Node) -> io::Result<()> {
    let attributes = &node.attributes;
    let path = path_of(file);
    let mut outcome = Ok(());
    let mut permissions = u32::from(attributes.permissions);
    if let Err(error) = set_owner(file, attributes) {
        // Only root can give a file away. A program must not then run as whoever restored it.
        if node.directory().is_none() {
            permissions &= 0o1777;
        }
        if rustix::process::geteuid().is_root() {
            outcome = Err(unset("its owner", error));
        }
    }

    // The descriptor is quicker than the path, but fails if it was opened only as a path.
    let time = Timespec { tv_sec: attributes.modified.seconds, tv_nsec: attributes.modified.nanos.into() };
    let times = Timestamps { last_access: time, last_modification: time };
    let timed =
        rustix::fs::futimens(file, &times).or_else(|_| rustix::fs::utimensat(CWD, &path, &times, AtFlags::empty()));
    outcome = outcome.and(timed.map_err(|error| unset("its time", error)));

    // They are set backwards, so that `user.` comes before an ACL that takes away the right to write it.
    for (name, value) in attributes.xattrs.iter().rev() {
        let set = rustix::fs::setxattr(&path, &name[..], value, XattrFlags::empty());
        outcome = outcome.and(set.map_err(|error| unset(&format!("the attribute {}", printable(name)), error)));
    }

    if !matches!(node.content, Content::Symlink(_)) {
        let mode = Mode::from_raw_mode(permissions);
        let set = rustix::fs::fchmod(file, mode).or_else(|_| rustix::fs::chmod(&path, mode));
        outcome = outcome.and(set.map_err(|error| unset("its mode", error)));
    }
    outcome
}

fn set_owner(file: BorrowedFd, attributes: &Attributes) -> Result<(), Errno> {
    let id = |number: u32| (number != u32::MAX).then_some(number);
    let user = id(attributes.user.number).map(Uid::from_raw);
    let group = id(attributes.group.number).map(Gid::from_raw);
    let owned = rustix::fs::chownat(file, "", user, group, AtFlags::EMPTY_PATH);
    if owned.is_err() {
        // The group alone may be allowed. If it is not, the first failure says all there is to say.
        rustix::fs::chownat(file, "", None, group, AtFlags::EMPTY_PATH).ok();
    }
    owned
}
