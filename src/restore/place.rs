//! A name in an open directory of the target.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{AtFlags, Mode, OFlags, Stat};

use crate::disk::files::if_found;
use crate::format::ids::Digest;
use crate::format::record::append;
use crate::format::tree::Node;
use crate::repository::tree::VolumePath;

#[derive(Clone)]
pub struct Place {
    pub directory: Arc<OwnedFd>,
    pub name: Vec<u8>,
    pub path: VolumePath,
    pub overwrites: bool,
    /// This restore made the directory, so there is nothing to compare with.
    pub is_vacant: bool,
}

impl Place {
    /// Where a node is built. It depends on the content, so that an interrupted file is resumed only as itself.
    pub fn partial(&self, node: &Node) -> Vec<u8> {
        let digest = Digest::of(&append(&node.content, self.name.clone()));
        format!(".kithfs-partial-{digest}").into_bytes()
    }

    pub fn stat(&self) -> io::Result<Option<Stat>> {
        if_found(rustix::fs::statat(&self.directory, &self.name[..], AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into))
    }

    pub fn unlink(&self) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.directory, &self.name[..], AtFlags::empty())?)
    }

    /// Gives what has this name a second one.
    pub fn link_to(&self, directory: &OwnedFd, name: &[u8]) -> rustix::io::Result<()> {
        rustix::fs::linkat(&self.directory, &self.name[..], directory, name, AtFlags::empty())
    }
}

/// It follows no link.
pub fn open(directory: impl AsFd, name: &[u8], flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(directory, name, flags, Mode::from_raw_mode(0o600))?.into())
}
