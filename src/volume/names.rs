//! Directories: finding, listing, making, linking and removing names.

use super::attributes::Maker;
use super::entries;
pub use super::entries::{HISTORY_NAME, Name};
use super::error::{Result, VolumeError, refuse};
use super::inode::{Body, Ino, Inode};
use super::lifecycle::Volume;
pub use super::rename::Rename;
use super::state::{Removal, State};
use crate::format::tree::{Content, LinkId, MAX_LINK_TARGET, MAX_NAME};

const MAX_LINKS: u32 = 65_000;
const PAGE_ENTRIES: usize = 256;

pub struct Listed {
    pub name: Vec<u8>,
    pub cookie: u64,
    pub ino: Ino,
    pub inode: Inode,
}

/// Whether a listing also holds the entries that are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Look,
    Hold,
}

impl Volume {
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        lookup(&self.state(), directory, name)
    }

    /// As `lookup`, with a free name as None.
    pub fn occupant(&self, directory: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        match self.lookup(directory, name) {
            Err(VolumeError::Refused(libc::ENOENT)) => Ok(None),
            other => other.map(Some),
        }
    }

    /// As `lookup`, and the inode outlives its names until it is `release`d.
    pub fn hold(&self, directory: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        let mut state = self.state();
        let (ino, inode) = lookup(&state, directory, name)?;
        state.holds.hold(ino);
        Ok((ino, inode))
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.state().holds.is_held(ino)
    }

    /// All the inodes that the kernel knows of.
    pub fn held(&self) -> Vec<Ino> {
        self.state().holds.all()
    }

    pub fn release(&self, ino: Ino, count: u64) -> Result<()> {
        let mut state = self.state();
        let was_last = state.holds.release(ino, count);
        if was_last && state.is_orphan(ino)? { state.destroy(ino) } else { Ok(()) }
    }

    /// The kernel has been told that a name has changed.
    pub fn announced(&self, directory: Ino, name: &[u8]) {
        self.state().holds.clear_stale((directory, name));
    }

    /// Offers the entries after `cookie` to `take` until it declines one.
    pub fn list(
        &self,
        directory: Ino,
        cookie: u64,
        listing: Listing,
        mut take: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        let mut state = self.state();
        state.loaded(directory)?.require_directory()?;
        let mut last_cookie = cookie;
        loop {
            let batch = entries::after(&state.rows, directory, last_cookie)?;
            if batch.is_empty() {
                return Ok(());
            }
            for (cookie, name, ino) in batch {
                if !take(Listed { name, cookie, ino, inode: state.inode(ino)? }) {
                    return Ok(());
                }
                if listing == Listing::Hold {
                    state.holds.hold(ino);
                }
                last_cookie = cookie;
            }
        }
    }

    /// Up to 256 entries after `cookie`.
    pub fn page(&self, directory: Ino, cookie: u64) -> Result<Vec<Listed>> {
        let mut page = Vec::new();
        self.list(directory, cookie, Listing::Look, |entry| {
            page.push(entry);
            page.len() < PAGE_ENTRIES
        })?;
        Ok(page)
    }

    /// Makes an inode, and holds it. Without a name it lasts only while it is held, unless it is linked.
    pub fn make(&self, directory: Ino, name: Option<&[u8]>, body: Body, maker: Maker) -> Result<(Ino, Inode)> {
        if let Body::Other(Content::Symlink(target)) = &body
            && !(1..=MAX_LINK_TARGET).contains(&target.len())
        {
            return refuse(libc::ENAMETOOLONG);
        }
        self.require_room(0)?;
        let mut state = self.state();
        if let Some(name) = name {
            require_free(&state, directory, name)?;
        }
        let parent = state.writable(directory)?;
        let attributes = maker.attributes(&parent, &body, state.clock.time());
        let mut inode = Inode::new(attributes, body, directory);
        inode.changed = state.totals.generation;
        let ino = state.new_ino(directory);
        state.put(ino, &inode)?;
        state.holds.hold(ino);
        match name {
            Some(name) => state.attach(directory, name, ino, None)?,
            None => state.orphan(ino)?,
        }
        Ok((ino, state.inode(ino)?))
    }

    /// Gives an inode one more name, and holds it.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Inode> {
        self.require_room(0)?;
        let mut state = self.state();
        require_free(&state, directory, name)?;
        if ino.is_history() {
            return refuse(libc::EXDEV);
        }
        let mut inode = state.inode(ino)?;
        if inode.is_directory() {
            return refuse(libc::EPERM);
        }
        if inode.names >= MAX_LINKS {
            return refuse(libc::EMLINK);
        }
        if inode.names > 0 && inode.link.is_none() {
            state.loaded(Ino::LINKS)?;
            // Its first entry now becomes a reference to the links directory, which changes the directory it is in.
            state.put_changed(ino, &mut inode)?;
            let link = LinkId(self.random.value());
            inode.link = Some(link);
            inode.parent = Ino::LINKS;
            state.put(ino, &inode)?;
            state.add_hidden_name(Ino::LINKS, &link.name(), ino)?;
        }
        state.attach(directory, name, ino, None)?;
        state.holds.hold(ino);
        state.inode(ino)
    }

    /// Removes the name of anything but a directory.
    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.state().remove(directory, name, Removal::NotDirectory)
    }

    pub fn remove_directory(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.state().remove(directory, name, Removal::EmptyDirectory)
    }
}

fn lookup(state: &State, directory: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
    if directory == Ino::ROOT && name == HISTORY_NAME {
        return Ok((Ino::HISTORY, state.inode(Ino::HISTORY)?));
    }
    if name.len() > MAX_NAME {
        return refuse(libc::ENAMETOOLONG);
    }
    state.loaded(directory)?.require_directory()?;
    let entry = entries::find(&state.rows, directory, name)?.ok_or(VolumeError::Refused(libc::ENOENT))?;
    Ok((entry.ino, state.inode(entry.ino)?))
}

fn require_free(state: &State, directory: Ino, name: &[u8]) -> Result<()> {
    if state.occupant(directory, name)?.is_some() { refuse(libc::EEXIST) } else { Ok(()) }
}
