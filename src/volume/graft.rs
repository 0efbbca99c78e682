//! Takes in what another device changed. Each step checks, under the lock, that it overwrites no unsaved work.

use super::entries;
use super::error::{Result, VolumeError};
use super::inode::{Body, FileBody, Ino, Inode, localised};
use super::lifecycle::Volume;
use super::pieces::{Piece, WHOLE_FILE, collect_pieces, pieces};
use super::rename::Rename;
use super::state::State;
use crate::disk::rows::{Table, number_in};
use crate::format::tree::{Attributes, LinkId, Node, Slice};

const ARRIVALS_AT_ONCE: usize = 4096;

/// A node of another device's snapshot.
#[derive(Clone, Copy)]
pub struct Incoming<'a> {
    pub node: &'a Node,
    pub link: Option<LinkId>,
    /// A file lists all of its slices here if it should take over what is cached of the file that it replaces.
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
    pub fn graft(&self, directory: Ino, name: &[u8], old: Option<&Occupant>, new: Option<Incoming>) -> Result<bool> {
        let state = &mut *self.state();
        let entry = state.occupant(directory, name)?;
        let modified = state.inode(directory)?.attributes.modified;
        let old_ino = old.map(|old| old.ino);
        if entry.map(|entry| entry.ino) != old_ino {
            return Ok(false);
        }
        if let Some(old_ino) = old_ino
            && !is_replaceable(state, old_ino)?
        {
            return Ok(false);
        }
        let new_ino = match new {
            Some(new) => Some(inode_for(state, directory, new, old_ino)?),
            None => None,
        };
        if let Some(entry) = entry {
            state.detach(directory, name, entry)?;
        }
        if let Some(new_ino) = new_ino {
            state.attach(directory, name, new_ino, entry.map(|entry| entry.cookie))?;
        }
        if let Some(old) = old {
            retire(state, directory, name, old)?;
        }
        state.receipts += 1;
        // The directory's time is merged like its other attributes, so this change must not move it.
        let mut parent = state.inode(directory)?;
        parent.attributes.modified = modified;
        state.put(directory, &parent)?;
        Ok(true)
    }

    /// Gives a file with hard links new content. Returns false, and does nothing, if it has changed.
    pub fn graft_content(&self, ino: Ino, node: &Node) -> Result<bool> {
        let mut state = self.state();
        let mut old = state.inode(ino)?;
        if !is_replaceable(&state, ino)? {
            return Ok(false);
        }
        if let Body::File(file) = &mut old.body {
            state.clear(ino, file, WHOLE_FILE)?;
        }
        state.put_node(ino, node, old.parent, old.links, old.link)?;
        state.note_arrival(ino);
        let mut inode = Inode { names: old.names, ignored_names: old.ignored_names, ..state.inode(ino)? };
        state.put_changed(ino, &mut inode)?;
        Ok(true)
    }

    /// `change` gets the attributes as they are at this moment. Returns whether it changed them.
    pub fn graft_attributes(&self, ino: Ino, change: impl FnOnce(&Attributes) -> Attributes) -> Result<bool> {
        let mut state = self.state();
        let mut inode = state.inode(ino)?;
        let attributes = localised(&change(&inode.attributes));
        if attributes == inode.attributes {
            return Ok(false);
        }
        if attributes.pinned && !inode.attributes.pinned {
            state.totals.pin_requests += 1;
        }
        inode.attributes = attributes;
        state.put_changed(ino, &mut inode)?;
        Ok(true)
    }

    /// Moves `ino` to a free name, leaving the directories' times. Returns false if that is no longer possible.
    pub fn graft_move(&self, ino: Ino, from: (Ino, &[u8]), to: (Ino, &[u8])) -> Result<bool> {
        match self.move_keeping_times(ino, from, to) {
            Err(VolumeError::Refused(_)) => Ok(false),
            moved => moved,
        }
    }

    fn move_keeping_times(&self, ino: Ino, from: (Ino, &[u8]), to: (Ino, &[u8])) -> Result<bool> {
        let (old_directory, old_name) = from;
        let (new_directory, _) = to;
        let old_time = self.inode(old_directory)?.attributes.modified;
        let new_time = self.inode(new_directory)?.attributes.modified;
        let (occupant, _) = self.lookup(old_directory, old_name)?;
        if occupant != ino {
            return Ok(false);
        }
        self.rename_unseen(from, to, Rename::NoReplace)?;
        for (directory, modified) in [(old_directory, old_time), (new_directory, new_time)] {
            self.graft_attributes(directory, |current| Attributes { modified, ..current.clone() })?;
        }
        Ok(true)
    }

    /// Makes the next round look at the tree, even if nothing in it has changed.
    pub fn request_snapshot(&self) -> Result<()> {
        self.state().touch(Ino::ROOT)
    }

    /// Some of the inodes that came from other devices, and whose content was not fetched yet.
    pub fn arrivals(&self) -> Result<Vec<Ino>> {
        let found = self.state().rows.scan::<()>(&Table::Arrived.key(&[]), &[], ARRIVALS_AT_ONCE)?;
        Ok(found.iter().map(|(key, ())| Ino(number_in(key))).collect())
    }

    pub fn fetched_arrival(&self, ino: Ino) {
        self.state().rows.delete(ino.key(Table::Arrived, &[]));
    }

    /// The names that displaced files have been given since the last call.
    pub fn take_rescued(&self) -> Vec<(Ino, Vec<u8>)> {
        self.state().holds.take_rescued()
    }

    pub fn has_rescued(&self) -> bool {
        self.state().holds.has_rescued()
    }
}

/// Whether no unsaved work would go with an inode.
fn is_replaceable(state: &State, ino: Ino) -> Result<bool> {
    let inode = state.inode(ino)?;
    if inode.file().is_some() { Ok(!inode.is_dirty()) } else { entries::is_empty(&state.rows, ino) }
}

/// Finds or makes the inode for an incoming node, still without its name.
fn inode_for(state: &mut State, directory: Ino, incoming: Incoming, replaced: Option<Ino>) -> Result<Ino> {
    let Incoming { node, link, slices } = incoming;
    if let Some(link) = link {
        state.loaded(Ino::LINKS)?;
        if let Some(known) = entries::find(&state.rows, Ino::LINKS, &link.name())? {
            return Ok(known.ino);
        }
    }
    let ino = state.new_ino(directory);
    let parent = if link.is_some() { Ino::LINKS } else { directory };
    state.put_node(ino, node, parent, Ino::LINKS, link)?;
    let mut inode = Inode { names: 0, ..state.inode(ino)? };
    if let Some(slices) = slices
        && let Some(replaced) = replaced
        && let Body::File(file) = &mut inode.body
    {
        if file.is_unloaded {
            state.put_slices(ino, file, slices)?;
            file.is_unloaded = false;
        }
        take_over_cache(state, ino, file, replaced)?;
    }
    if inode.may_lack_content() {
        state.note_arrival(ino);
    }
    if let Some(link) = link {
        state.add_hidden_name(Ino::LINKS, &link.name(), ino)?;
    }
    state.put(ino, &inode)?;
    Ok(ino)
}

/// Moves the cached bytes that are the same in both, at the same offset, from a replaced file to the new one.
fn take_over_cache(state: &mut State, ino: Ino, file: &mut FileBody, old_ino: Ino) -> Result<()> {
    let mut old = state.inode(old_ino)?;
    // A file that has other names still needs its bytes.
    if old.names != 1 {
        return Ok(());
    }
    let Body::File(old_file) = &mut old.body else { return Ok(()) };
    for piece in collect_pieces(&state.rows, old_ino, WHOLE_FILE)? {
        let absent = Piece { layer: None, ..piece };
        let counterpart = pieces(&state.rows, ino, piece.range()).next().transpose()?;
        let is_same = counterpart.and_then(|whole| whole.within(&piece.range())) == Some(absent);
        if piece.layer.is_some() && is_same {
            // These two steps, unlike `edit`, do not free the bytes.
            piece.remove(&mut state.rows, old_ino, old_file);
            absent.insert(&mut state.rows, old_ino, old_file);
            state.edit(ino, file, piece.range(), |_| Some(piece))?;
        }
    }
    file.used = old_file.used;
    state.open_layers.remove(&old_ino);
    state.put(old_ino, &old)
}

/// Deals with the inode that has just lost a name. A program may still have it open.
fn retire(state: &mut State, directory: Ino, name: &[u8], old: &Occupant) -> Result<()> {
    state.holds.mark_stale((directory, name), old.ino);
    let is_nameless_file = |inode: Inode| inode.names == 0 && inode.file().is_some();
    if state.holds.is_held(old.ino) && state.inode(old.ino).is_ok_and(is_nameless_file) {
        state.holds.displace(old.ino, (directory, old.refuge.clone()));
    }
    state.drop_if_nameless(old.ino)
}
