//! Takes in what another device changed. Each step checks, under the lock, that it overwrites no unsaved work.

use super::inode::{Ino, Inode, localised, now};
use super::names::{Rename, find};
use super::pieces::{Piece, pieces};
use super::state::State;
use super::{Result, Volume, VolumeError};
use crate::disk::rows::{Table, number_in};
use crate::format::tree::{Attributes, LinkId, Node, Slice};

/// Something from a snapshot.
#[derive(Clone, Copy)]
pub struct Scion<'a> {
    pub node: &'a Node,
    pub link: Option<LinkId>,
    /// All of a file's, if it should take over what is cached of the file that it replaces.
    pub slices: Option<&'a [(u64, Slice)]>,
}

/// What a name is expected to lead to.
#[derive(Clone)]
pub struct Occupant {
    pub ino: Ino,
    /// The name that it gets if a program that has it open goes on writing to it.
    pub refuge: Vec<u8>,
}

impl Volume {
    /// Replaces `old` with `new` under a name. Returns false, and does nothing, if the name leads elsewhere, to a
    /// file that has changed, or to a directory with entries.
    pub fn graft(&self, directory: Ino, name: &[u8], old: Option<&Occupant>, new: Option<Scion>) -> Result<bool> {
        let mut state = self.state();
        let (found, modified) = (state.occupant(directory, name)?, state.inode(directory)?.attributes.modified);
        if found.map(|it| it.ino) != old.map(|it| it.ino) || !old.map_or(Ok(true), |old| state.may_go(old.ino))? {
            return Ok(false);
        }
        let ino = new.map(|new| state.plant(directory, new, old.map(|old| old.ino))).transpose()?;
        found.map(|found| state.detach(directory, name, found)).transpose()?;
        ino.map(|ino| state.attach(directory, name, ino, found.map(|found| found.cookie))).transpose()?;
        if let Some(old) = old {
            state.outdate((directory, name), old.ino);
            if state.holds.contains_key(&old.ino)
                && state.inode(old.ino).is_ok_and(|it| it.names == 0 && it.file().is_some())
            {
                state.displaced.insert(old.ino, (directory, old.refuge.clone()));
            }
            state.drop_if_nameless(old.ino)?;
        }
        state.receipts += 1;
        let mut parent = state.inode(directory)?;
        parent.attributes.modified = modified;
        state.put(directory, &parent).map(|()| true)
    }

    /// Gives a file with hard links new content. Returns false, and does nothing, if it has changed.
    pub fn graft_content(&self, ino: Ino, node: &Node) -> Result<bool> {
        let mut state = self.state();
        let mut old = state.inode(ino)?;
        if !state.may_go(ino)? {
            return Ok(false);
        }
        if let Ok(file) = old.file_mut() {
            state.edit(ino, file, 0..u64::MAX, |_| None)?;
        }
        state.put_node(ino, node, old.parent, old.links, old.link)?;
        state.rows.put(ino.key(Table::Arrived, &[]), &());
        let mut inode = Inode { names: old.names, ignored_names: old.ignored_names, ..state.inode(ino)? };
        state.put_changed(ino, &mut inode).map(|()| true)
    }

    /// `change` gets the attributes as they are at this moment. Returns whether it changed them.
    pub fn graft_attributes(&self, ino: Ino, change: impl FnOnce(&Attributes) -> Attributes) -> Result<bool> {
        let mut state = self.state();
        let mut inode = state.inode(ino)?;
        let attributes = localised(&change(&inode.attributes));
        if attributes == inode.attributes {
            return Ok(false);
        }
        state.totals.pin_requests += u64::from(attributes.pinned && !inode.attributes.pinned);
        inode.attributes = attributes;
        state.put_changed(ino, &mut inode).map(|()| true)
    }

    /// Moves `ino` to a free name, leaving the directories' times. Returns false if that is no longer possible.
    pub fn graft_move(&self, ino: Ino, from: (Ino, &[u8]), to: (Ino, &[u8])) -> Result<bool> {
        let moved = || {
            let times = [self.inode(from.0)?.attributes.modified, self.inode(to.0)?.attributes.modified];
            if self.lookup(from.0, from.1)?.0 != ino {
                return Ok(false);
            }
            self.rename_unseen(from, to, Rename::NoReplace)?;
            for (directory, modified) in [from.0, to.0].into_iter().zip(times) {
                self.graft_attributes(directory, |now| Attributes { modified, ..now.clone() })?;
            }
            Ok(true)
        };
        moved().or_else(|error| if matches!(error, VolumeError::Refused(_)) { Ok(false) } else { Err(error) })
    }

    /// Makes the next round look at the tree, even if nothing in it has changed.
    pub fn stir(&self) -> Result<()> {
        self.state().touch(Ino::ROOT)
    }

    /// Some of the inodes that came from other devices, and whose content was not fetched yet.
    pub fn arrivals(&self) -> Result<Vec<Ino>> {
        let found = self.state().rows.scan::<()>(&Table::Arrived.key(&[]), &[], 4096)?;
        Ok(found.iter().map(|(key, ())| Ino(number_in(key))).collect())
    }

    pub fn fetched_arrival(&self, ino: Ino) {
        self.state().rows.delete(ino.key(Table::Arrived, &[]));
    }

    /// The names that displaced files have been given since the last call.
    pub fn take_rescued(&self) -> Vec<(Ino, Vec<u8>)> {
        std::mem::take(&mut self.state().rescued)
    }

    pub fn has_rescued(&self) -> bool {
        !self.state().rescued.is_empty()
    }
}

impl State {
    fn may_go(&self, ino: Ino) -> Result<bool> {
        let inode = self.inode(ino)?;
        let has_entries = !self.rows.scan::<()>(&ino.key(Table::Name, &[]), &[], 1)?.is_empty();
        Ok(if inode.file().is_some() { !inode.is_dirty() } else { !has_entries })
    }

    /// The inode for a scion, still without the name.
    fn plant(&mut self, directory: Ino, Scion { node, link, slices }: Scion, replaced: Option<Ino>) -> Result<Ino> {
        if let Some(link) = link {
            self.loaded(Ino::LINKS)?;
            if let Some(known) = find(&self.rows, Ino::LINKS, &link.name())? {
                return Ok(known.ino);
            }
        }
        let ino = self.allocate(directory);
        self.put_node(ino, node, if link.is_some() { Ino::LINKS } else { directory }, Ino::LINKS, link)?;
        let mut inode = Inode { names: 0, ..self.inode(ino)? };
        if let (Some(slices), Some(replaced), Ok(file)) = (slices, replaced, inode.file_mut()) {
            if file.is_unloaded {
                self.put_slices(ino, file, slices)?;
                file.is_unloaded = false;
            }
            self.inherit(ino, &mut inode, replaced)?;
        }
        if inode.may_lack_content() {
            self.rows.put(ino.key(Table::Arrived, &[]), &());
        }
        link.map(|link| self.add_hidden_name(Ino::LINKS, &link.name(), ino)).transpose()?;
        self.put(ino, &inode).map(|()| ino)
    }

    /// Moves the cached bytes that are the same in both, at the same offset, from `old` to a new file.
    fn inherit(&mut self, ino: Ino, inode: &mut Inode, old: Ino) -> Result<()> {
        let mut donor = self.inode(old)?;
        let (is_leaving, file) = (donor.names == 1, inode.file_mut()?);
        let (Ok(donor_file), true) = (donor.file_mut(), is_leaving) else { return Ok(()) };
        for piece in pieces(&self.rows, old, 0..u64::MAX).collect::<Result<Vec<_>>>()? {
            let (range, absent) = (piece.start..piece.end, Piece { layer: None, ..piece });
            let same = pieces(&self.rows, ino, range.clone()).next().transpose()?.and_then(|it| it.within(&range));
            if piece.layer.is_some() && same == Some(absent) {
                self.remove_piece(old, donor_file, piece);
                self.insert_piece(old, donor_file, absent);
                self.edit(ino, file, range, |_| Some(piece))?;
            }
        }
        file.used = donor_file.used;
        self.open_layers.remove(&old);
        self.put(old, &donor)
    }

    /// A file that another device's version replaced has been written to after all, so it gets a name again.
    pub(super) fn rescue(&mut self, ino: Ino) -> Result<bool> {
        let Some((directory, name)) = self.displaced.remove(&ino) else { return Ok(false) };
        let places = [(directory, name.clone()), (Ino::ROOT, name)].into_iter();
        let last_resort = super::conflicts::conflict_names(b"rescued", "here", now()).map(|name| (Ino::ROOT, name));
        let is_free = |(directory, name): &(Ino, Vec<u8>)| matches!(self.occupant(*directory, name), Ok(None));
        let Some((directory, name)) = places.chain(last_resort.take(1024)).find(is_free) else { return Ok(false) };
        self.attach(directory, &name, ino, None)?;
        self.rescued.push((directory, name));
        Ok(true)
    }
}
