//! Directories: finding, listing, making, linking, moving and removing names.

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use super::attributes::Maker;
use super::conflicts::is_conflict_name;
use super::inode::{Body, Ino, Inode, Saved};
use super::state::State;
use super::{Result, Volume, VolumeError, refuse};
use crate::disk::rows::{Rows, Table, number_in};
use crate::format::tree::{Content, LinkId, MAX_LINK_TARGET, MAX_NAME, is_valid_name};

pub const HISTORY_NAME: &[u8] = b".snapshots";
const MAX_LINKS: u32 = 65_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Name {
    pub ino: Ino,
    /// Its place in a listing. It never changes, so a listing can be resumed whatever happens meanwhile.
    pub cookie: u64,
    pub is_ignored: bool,
}

pub struct Listed {
    pub name: Vec<u8>,
    pub cookie: u64,
    pub ino: Ino,
    pub inode: Inode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// Whether a listing also holds the entries that are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Look,
    Hold,
}

pub(super) fn find(rows: &Rows, directory: Ino, name: &[u8]) -> Result<Option<Name>> {
    Ok(rows.get(&directory.key(Table::Name, name))?)
}

impl Volume {
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        self.state().lookup(directory, name)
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
        state.lookup(directory, name).inspect(|(ino, _)| state.hold(*ino))
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.state().holds.contains_key(&ino)
    }

    /// All that the kernel knows of.
    pub fn held(&self) -> Vec<Ino> {
        self.state().holds.keys().copied().collect()
    }

    pub fn release(&self, ino: Ino, count: u64) -> Result<()> {
        let mut state = self.state();
        let Some(holds) = state.holds.get_mut(&ino) else { return Ok(()) };
        *holds = holds.saturating_sub(count);
        if *holds > 0 {
            return Ok(());
        }
        state.holds.remove(&ino);
        if state.rows.has(&ino.key(Table::Orphan, &[]))? { state.destroy(ino) } else { Ok(()) }
    }

    /// Offers the entries after `cookie` to `take` until it declines one.
    pub fn list(
        &self,
        directory: Ino,
        mut cookie: u64,
        listing: Listing,
        mut take: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        let mut state = self.state();
        state.loaded(directory)?.directory_mut()?;
        loop {
            let from = cookie.saturating_add(1).to_be_bytes();
            let batch = state.rows.scan::<(ByteBuf, Ino)>(&directory.key(Table::Cookie, &[]), &from, 32)?;
            if batch.is_empty() {
                return Ok(());
            }
            for (key, (name, ino)) in batch {
                cookie = number_in(&key);
                if !take(Listed { name: name.into_vec(), cookie, ino, inode: state.inode(ino)? }) {
                    return Ok(());
                } else if listing == Listing::Hold {
                    state.hold(ino);
                }
            }
        }
    }

    /// Up to 256 entries after `cookie`.
    pub fn page(&self, directory: Ino, cookie: u64) -> Result<Vec<Listed>> {
        let mut page = Vec::new();
        self.list(directory, cookie, Listing::Look, |entry| (page.len() < 256).then(|| page.push(entry)).is_some())?;
        Ok(page)
    }

    /// Makes an inode, and holds it. Without a name it lasts only while it is held, unless it is linked.
    pub fn make(&self, directory: Ino, name: Option<&[u8]>, body: Body, maker: Maker) -> Result<(Ino, Inode)> {
        if matches!(&body, Body::Other(Content::Symlink(target)) if !(1..=MAX_LINK_TARGET).contains(&target.len())) {
            return refuse(libc::ENAMETOOLONG);
        }
        self.admit(0)?;
        let mut state = self.state();
        let parent = name.map_or_else(|| state.writable(directory), |name| state.vacancy(directory, name))?;
        let mut inode = Inode::new(maker.attributes(&parent, &body), body, directory);
        inode.changed = state.totals.generation;
        let ino = state.allocate(directory);
        state.put(ino, &inode)?;
        state.hold(ino);
        match name {
            Some(name) => state.attach(directory, name, ino, None)?,
            None => state.orphan(ino)?,
        }
        Ok((ino, state.inode(ino)?))
    }

    /// Gives an inode one more name, and holds it.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Inode> {
        self.admit(0)?;
        let mut state = self.state();
        state.vacancy(directory, name)?;
        let mut inode = if ino.is_history() { refuse(libc::EXDEV) } else { state.inode(ino) }?;
        if inode.is_directory() {
            return refuse(libc::EPERM);
        } else if inode.names >= MAX_LINKS {
            return refuse(libc::EMLINK);
        }
        if inode.names > 0 && inode.link.is_none() {
            state.loaded(Ino::LINKS)?;
            // Its first entry now becomes a reference to the links directory.
            state.put_changed(ino, &mut inode)?;
            let link = LinkId(rand::random());
            (inode.link, inode.parent) = (Some(link), Ino::LINKS);
            state.put(ino, &inode)?;
            state.add_hidden_name(Ino::LINKS, &link.name(), ino)?;
        }
        state.attach(directory, name, ino, None)?;
        state.hold(ino);
        state.inode(ino)
    }

    pub fn remove(&self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let mut state = self.state();
        let found = state.occupant(directory, name)?.ok_or(VolumeError::Refused(libc::ENOENT))?;
        state.check_removable(found.ino, is_directory)?;
        state.detach(directory, name, found)?;
        state.drop_if_nameless(found.ino)
    }

    /// A rename by the kernel, which moves what it remembers under a name. If that is stale, it would show the old file
    /// under the new name, where no notice finds it. `ESTALE` makes it look the names up and ask again.
    pub fn rename_as_seen(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: Rename) -> Result<()> {
        let mut state = self.state();
        let stale = [from, to].map(|(directory, name)| state.stale_names.remove(&(directory, name.into())));
        if stale.contains(&true) { refuse(libc::ESTALE) } else { state.rename(from, to, mode) }
    }

    /// A rename that the kernel must be told of.
    pub fn rename_unseen(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: Rename) -> Result<()> {
        let mut state = self.state();
        for place in [from, to].into_iter().filter(|(directory, _)| *directory != Ino::STAGING) {
            state.occupant(place.0, place.1)?.inspect(|found| state.outdate(place, found.ino));
        }
        state.rename(from, to, mode)
    }

    pub fn announced(&self, directory: Ino, name: &[u8]) {
        self.state().stale_names.remove(&(directory, name.into()));
    }

    /// Drops what an import left unfinished.
    pub(super) fn clear_staging(&self) -> Result<()> {
        let mut cookie = 0;
        while let page @ [.., last] = &self.page(Ino::STAGING, cookie)?[..] {
            page.iter().try_for_each(|entry| self.remove(Ino::STAGING, &entry.name, false))?;
            cookie = last.cookie;
        }
        Ok(())
    }
}

impl State {
    pub(super) fn outdate(&mut self, (directory, name): (Ino, &[u8]), occupant: Ino) {
        if self.holds.contains_key(&occupant) {
            self.stale_names.insert((directory, name.into()));
        }
    }

    fn rename(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: Rename) -> Result<()> {
        let source = self.occupant(from.0, from.1)?.ok_or(VolumeError::Refused(libc::ENOENT))?;
        let (target, mut moved) = (self.occupant(to.0, to.1)?, self.inode(source.ino)?);
        match (target, mode) {
            (Some(_), Rename::NoReplace) => return refuse(libc::EEXIST),
            (None, Rename::Exchange) => return refuse(libc::ENOENT),
            (Some(target), _) if target.ino == source.ino => return Ok(()),
            _ => self.check_outside(to.0, source.ino)?,
        }
        match target {
            Some(target) if mode == Rename::Exchange => self.check_outside(from.0, target.ino)?,
            Some(target) => {
                self.check_removable(target.ino, moved.is_directory())?;
                // A checkpoint shows the replaced file until the new one is uploaded.
                let replaced = self.inode(target.ino)?;
                if moved.saved.is_none() && moved.file().is_some() && replaced.file().is_some() {
                    moved.saved = replaced.saved.map(|saved| Saved { generation: 0, ..saved });
                    self.put(source.ino, &moved)?;
                }
            }
            None => {}
        }
        self.detach(from.0, from.1, source)?;
        if let Some(target) = target {
            self.detach(to.0, to.1, target)?;
            if mode == Rename::Exchange {
                self.attach(from.0, from.1, target.ino, Some(source.cookie))?;
            }
            self.drop_if_nameless(target.ino)?;
        }
        // Keeping a place in the listing means that renaming entries while listing them shows each once.
        let cookie = target.map(|target| target.cookie).or((from.0 == to.0).then_some(source.cookie));
        self.attach(to.0, to.1, source.ino, cookie)?;
        if from.0 != to.0 && [Some(source), target].iter().flatten().any(|entry| !entry.is_ignored) {
            // A tree that moves into an ignored directory is flagged by the next snapshot, which must find it.
            self.touch(from.0)?;
            self.touch(to.0)?;
        }
        for ino in
            [Some(source), target.filter(|_| mode == Rename::Exchange)].into_iter().flatten().map(|entry| entry.ino)
        {
            let inode = self.inode(ino)?;
            self.totals.pin_requests +=
                u64::from((inode.is_directory() || inode.may_lack_content()) && self.is_pinned(ino)?);
        }
        Ok(())
    }

    fn hold(&mut self, ino: Ino) {
        *self.holds.entry(ino).or_default() += 1;
    }

    fn lookup(&self, directory: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        let ino = match (directory, name) {
            (Ino::ROOT, HISTORY_NAME) => Ino::HISTORY,
            _ if name.len() > MAX_NAME => return refuse(libc::ENAMETOOLONG),
            _ => {
                self.loaded(directory)?.directory_mut()?;
                find(&self.rows, directory, name)?.ok_or(VolumeError::Refused(libc::ENOENT))?.ino
            }
        };
        Ok((ino, self.inode(ino)?))
    }

    /// What has this name, in a directory that may be changed.
    pub(super) fn occupant(&self, directory: Ino, name: &[u8]) -> Result<Option<Name>> {
        if directory.is_history() || (directory, name) == (Ino::ROOT, HISTORY_NAME) {
            return refuse(libc::EROFS);
        } else if !is_valid_name(name) {
            return refuse(if name.len() > MAX_NAME { libc::ENAMETOOLONG } else { libc::EINVAL });
        }
        let mut inode = self.loaded(directory)?;
        inode.directory_mut()?;
        if inode.names == 0 { refuse(libc::ENOENT) } else { find(&self.rows, directory, name) }
    }

    fn vacancy(&self, directory: Ino, name: &[u8]) -> Result<Inode> {
        if self.occupant(directory, name)?.is_some() { refuse(libc::EEXIST) } else { self.inode(directory) }
    }

    fn check_removable(&self, ino: Ino, as_directory: bool) -> Result<()> {
        match (self.inode(ino)?.is_directory(), as_directory) {
            (true, false) => refuse(libc::EISDIR),
            (false, true) => refuse(libc::ENOTDIR),
            (true, true) => {
                self.loaded(ino)?;
                let is_empty = self.rows.scan::<()>(&ino.key(Table::Name, &[]), &[], 1)?.is_empty();
                if is_empty { Ok(()) } else { refuse(libc::ENOTEMPTY) }
            }
            (false, false) => Ok(()),
        }
    }

    /// Refuses to move a directory into itself.
    fn check_outside(&self, mut directory: Ino, moved: Ino) -> Result<()> {
        while directory != moved {
            let parent = self.inode(directory)?.parent;
            if std::mem::replace(&mut directory, parent) == parent {
                return Ok(());
            }
        }
        refuse(libc::EINVAL)
    }

    pub fn put_name(&mut self, directory: Ino, name: &[u8], entry: Name) {
        self.rows.put(directory.key(Table::Name, name), &entry);
        self.rows.put(directory.key(Table::Cookie, &entry.cookie.to_be_bytes()), &(Bytes::new(name), entry.ino));
        if !directory.is_history() && is_conflict_name(name) {
            self.rows.put(directory.key(Table::Conflict, name), &());
        }
    }

    pub fn delete_name(&mut self, directory: Ino, name: &[u8], entry: Name) {
        is_conflict_name(name).then(|| self.rows.delete(directory.key(Table::Conflict, name)));
        self.rows.delete(directory.key(Table::Name, name));
        self.rows.delete(directory.key(Table::Cookie, &entry.cookie.to_be_bytes()));
    }

    /// A name that is neither counted nor a change.
    pub fn add_hidden_name(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        let mut parent = self.inode(directory)?;
        let body = parent.directory_mut()?;
        body.last_cookie += 1;
        self.put_name(directory, name, Name { ino, cookie: body.last_cookie, is_ignored: false });
        self.put(directory, &parent)
    }

    pub(super) fn attach(&mut self, directory: Ino, name: &[u8], ino: Ino, cookie: Option<u64>) -> Result<()> {
        let (mut parent, mut inode) = (self.inode(directory)?, self.inode(ino)?);
        let is_ignored = parent.is_local_only();
        let body = parent.directory_mut()?;
        body.last_cookie += 1;
        body.subdirectories += u32::from(inode.is_directory());
        self.put_name(directory, name, Name { ino, cookie: cookie.unwrap_or(body.last_cookie), is_ignored });
        self.put_modified(directory, &mut parent)?;
        if inode.names == 0 && self.rows.has(&ino.key(Table::Orphan, &[]))? {
            self.rows.delete(ino.key(Table::Orphan, &[]));
        }
        inode.names += 1;
        inode.ignored_names += u32::from(is_ignored);
        let was_ignored = inode.names > 1 && inode.ignored_names == inode.names - 1;
        self.note_ignored(&mut inode, was_ignored && !is_ignored);
        if inode.link.is_none() {
            inode.parent = directory;
        }
        self.put_changed(ino, &mut inode)
    }

    pub(super) fn detach(&mut self, directory: Ino, name: &[u8], entry: Name) -> Result<()> {
        let (mut parent, mut inode) = (self.inode(directory)?, self.inode(entry.ino)?);
        parent.directory_mut()?.subdirectories -= u32::from(inode.is_directory());
        self.delete_name(directory, name, entry);
        self.put_modified(directory, &mut parent)?;
        if inode.link.is_some() && !entry.is_ignored {
            self.touch(Ino::LINKS)?;
        }
        inode.names = inode.names.saturating_sub(1);
        inode.ignored_names = inode.ignored_names.saturating_sub(entry.is_ignored.into());
        self.note_ignored(&mut inode, entry.is_ignored);
        self.put_changed(entry.ino, &mut inode)
    }

    pub(super) fn drop_if_nameless(&mut self, ino: Ino) -> Result<()> {
        let mut inode = self.inode(ino)?;
        if inode.names > 0 {
            return Ok(());
        }
        if let Some(link) = inode.link.take()
            && let Some(entry) = find(&self.rows, Ino::LINKS, &link.name())?
        {
            self.delete_name(Ino::LINKS, &link.name(), entry);
        }
        // Its directory may be destroyed before it is.
        inode.parent = Ino::ROOT;
        self.put(ino, &inode)?;
        self.orphan(ino)
    }
}
