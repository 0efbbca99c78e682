//! Gives inodes their names and takes them away, and marks each change for the next snapshot.

use super::inodes::State;
use crate::disk::rows::Table;
use crate::format::tree::{MAX_NAME, is_valid_name};
use crate::volume::conflicts::conflict_names;
use crate::volume::entries::{self, HISTORY_NAME, Name};
use crate::volume::error::{Result, VolumeError, refuse};
use crate::volume::holds::Place;
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::pieces::WHOLE_FILE;

/// A displaced file whose own refuge is taken tries this many other names.
const MAX_RESCUE_NAMES: usize = 1024;

/// What a name must lead to if it is to be removed.
#[derive(Clone, Copy)]
pub enum Removal {
    EmptyDirectory,
    NotDirectory,
}

impl State {
    /// Stores an inode whose attributes changed.
    pub fn put_changed(&mut self, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.status_changed = self.clock.time();
        self.put(ino, inode)?;
        if inode.names == 0 && inode.is_dirty() && self.rescue(ino)? {
            *inode = self.inode(ino)?;
        }
        if inode.is_local_only() { Ok(()) } else { self.touch(inode.parent) }
    }

    /// Stores an inode whose content or entries changed.
    pub fn put_modified(&mut self, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.changed = self.totals.generation;
        inode.attributes.modified = self.clock.time();
        self.put_changed(ino, inode)
    }

    /// A file that another device's version replaced has been written to after all, so it gets a name again. Returns
    /// whether it is such a file, and got one.
    fn rescue(&mut self, ino: Ino) -> Result<bool> {
        let Some((directory, name)) = self.holds.take_refuge(ino) else { return Ok(false) };
        let preferred = [(directory, name.clone()), (Ino::ROOT, name)];
        let last_resorts = conflict_names(b"rescued", "here", self.clock.time()).take(MAX_RESCUE_NAMES);
        let mut places = preferred.into_iter().chain(last_resorts.map(|name| (Ino::ROOT, name)));
        let is_free = |(directory, name): &Place| matches!(self.occupant(*directory, name), Ok(None));
        let Some((directory, name)) = places.find(is_free) else { return Ok(false) };
        self.attach(directory, &name, ino, None)?;
        self.holds.note_rescued((directory, name));
        self.changes.fire();
        Ok(true)
    }

    /// What has this name, in a directory that may be changed.
    pub fn occupant(&self, directory: Ino, name: &[u8]) -> Result<Option<Name>> {
        if directory.is_history() || (directory == Ino::ROOT && name == HISTORY_NAME) {
            return refuse(libc::EROFS);
        }
        if !is_valid_name(name) {
            return refuse(if name.len() > MAX_NAME { libc::ENAMETOOLONG } else { libc::EINVAL });
        }
        let inode = self.loaded(directory)?;
        inode.require_directory()?;
        if inode.names == 0 { refuse(libc::ENOENT) } else { entries::find(&self.rows, directory, name) }
    }

    /// As `occupant`, for a name that must be in use.
    pub fn existing(&self, directory: Ino, name: &[u8]) -> Result<Name> {
        self.occupant(directory, name)?.ok_or(VolumeError::Refused(libc::ENOENT))
    }

    pub fn check_removable(&self, ino: Ino, removal: Removal) -> Result<()> {
        let is_directory = self.inode(ino)?.is_directory();
        match removal {
            Removal::NotDirectory if is_directory => refuse(libc::EISDIR),
            Removal::NotDirectory => Ok(()),
            Removal::EmptyDirectory if is_directory => {
                if !self.lost_directories.contains(&ino) {
                    self.loaded(ino)?;
                }
                if entries::is_empty(&self.rows, ino)? { Ok(()) } else { refuse(libc::ENOTEMPTY) }
            }
            Removal::EmptyDirectory => refuse(libc::ENOTDIR),
        }
    }

    pub fn remove(&mut self, directory: Ino, name: &[u8], removal: Removal) -> Result<()> {
        let entry = self.existing(directory, name)?;
        self.check_removable(entry.ino, removal)?;
        self.detach(directory, name, entry)?;
        self.drop_if_nameless(entry.ino)
    }

    /// Adds a name that is neither counted nor a change.
    pub fn add_hidden_name(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        let mut parent = self.inode(directory)?;
        let body = parent.directory_mut()?;
        body.last_cookie += 1;
        entries::put(&mut self.rows, directory, name, Name { ino, cookie: body.last_cookie, is_ignored: false });
        self.put(directory, &parent)
    }

    /// Gives an inode a name that is free. Without a `cookie`, it comes last in a listing.
    pub fn attach(&mut self, directory: Ino, name: &[u8], ino: Ino, cookie: Option<u64>) -> Result<()> {
        let mut parent = self.inode(directory)?;
        let mut inode = self.inode(ino)?;
        let is_ignored = parent.is_local_only();
        let body = parent.directory_mut()?;
        body.last_cookie += 1;
        if inode.is_directory() {
            body.subdirectories += 1;
        }
        let cookie = cookie.unwrap_or(body.last_cookie);
        entries::put(&mut self.rows, directory, name, Name { ino, cookie, is_ignored });
        self.put_modified(directory, &mut parent)?;

        if inode.names == 0 && self.is_orphan(ino)? {
            self.rows.delete(ino.key(Table::Orphan, &[]));
        }
        let was_ignored = inode.names > 0 && inode.ignored_names == inode.names;
        inode.names += 1;
        if is_ignored {
            inode.ignored_names += 1;
        }
        self.fetch_if_ignored(&inode);
        if was_ignored && !is_ignored {
            self.recheck_after_ignoring(&mut inode);
        }
        if inode.link.is_none() {
            inode.parent = directory;
        }
        self.put_changed(ino, &mut inode)
    }

    /// Takes a name away. The caller then attaches the inode elsewhere, or calls `drop_if_nameless`.
    pub fn detach(&mut self, directory: Ino, name: &[u8], entry: Name) -> Result<()> {
        let mut parent = self.inode(directory)?;
        let mut inode = self.inode(entry.ino)?;
        let body = parent.directory_mut()?;
        if inode.is_directory() {
            body.subdirectories -= 1;
        }
        entries::delete(&mut self.rows, directory, name, entry);
        self.put_modified(directory, &mut parent)?;

        if inode.link.is_some() && !entry.is_ignored {
            self.touch(Ino::LINKS)?;
        }
        inode.names = inode.names.saturating_sub(1);
        if entry.is_ignored {
            inode.ignored_names = inode.ignored_names.saturating_sub(1);
            self.recheck_after_ignoring(&mut inode);
        }
        self.fetch_if_ignored(&inode);
        self.put_changed(entry.ino, &mut inode)
    }

    pub fn drop_if_nameless(&mut self, ino: Ino) -> Result<()> {
        let mut inode = self.inode(ino)?;
        if inode.names > 0 {
            return Ok(());
        }
        if let Some(link) = inode.link.take()
            && let Some(entry) = entries::find(&self.rows, Ino::LINKS, &link.name())?
        {
            entries::delete(&mut self.rows, Ino::LINKS, &link.name(), entry);
        }
        // Its directory may be destroyed before it is.
        inode.parent = Ino::ROOT;
        self.put(ino, &inode)?;
        self.orphan(ino)
    }

    /// An inode has lost its last name. It lives on while something holds it.
    pub fn orphan(&mut self, ino: Ino) -> Result<()> {
        if self.holds.is_held(ino) {
            self.rows.put(ino.key(Table::Orphan, &[]), &());
            return Ok(());
        }
        self.destroy(ino)
    }

    pub fn is_orphan(&self, ino: Ino) -> Result<bool> {
        Ok(self.rows.has(&ino.key(Table::Orphan, &[]))?)
    }

    pub fn destroy(&mut self, ino: Ino) -> Result<()> {
        if let Body::File(mut file) = self.inode(ino)?.body {
            self.clear(ino, &mut file, WHOLE_FILE)?;
        }
        self.delete(ino)?;
        self.open_layers.remove(&ino);
        self.holds.take_refuge(ino);
        self.rows.delete(ino.key(Table::Orphan, &[]));
        Ok(())
    }
}
