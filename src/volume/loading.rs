//! Takes in trees from snapshots, a directory or a file at a time, as they are needed.

use std::collections::HashSet;

use serde_bytes::ByteBuf;

use super::entries::{self, HISTORY_NAME};
use super::error::{Result, VolumeError};
use super::inode::{Body, Ino, Inode};
use super::lifecycle::Volume;
use super::state::State;
use crate::disk::rows::Table;
use crate::format::ids::HeadId;
use crate::format::index::Snapshot;
use crate::format::tree::{Attributes, Content, Entry, LinkId, Node, Slice, Target};

const LATEST: &[u8] = b"latest";

impl Volume {
    /// Whether nothing was ever saved here or adopted.
    pub fn is_blank(&self) -> Result<bool> {
        Ok(self.totals().changed == 0 && self.inode(Ino::ROOT)?.saved.is_none())
    }

    /// The last heads that the tree has descended from, oldest first. An earlier release noted none.
    pub fn base_trail(&self) -> Result<Option<Vec<HeadId>>> {
        Ok(self.state().rows.get(&Table::BaseTrail.key(&[]))?)
    }

    pub fn set_base_trail(&self, trail: &[HeadId]) {
        self.state().rows.put(Table::BaseTrail.key(&[]), &trail);
    }

    /// Makes a blank volume show a snapshot.
    pub fn adopt(&self, snapshot: &Snapshot) -> Result<()> {
        let mut state = self.state();
        put_roots(&mut state, snapshot, Ino::ROOT, Ino::LINKS, Ino::ROOT)?;
        state.totals.pin_requests = 1;
        state.totals.lacks_content = true;
        Ok(())
    }

    /// Undoes `adopt`, for a snapshot whose top directory cannot be loaded. What was loaded of it stays, as new.
    pub fn disown(&self) -> Result<()> {
        let mut state = self.state();
        for ino in [Ino::ROOT, Ino::LINKS] {
            let mut inode = state.inode(ino)?;
            inode.directory_mut()?.is_unloaded = false;
            inode.saved = None;
            state.put(ino, &inode)?;
            state.lost_directories.remove(&ino);
        }
        Ok(())
    }

    /// Adds some of an unloaded directory's entries. Adding one twice does no harm.
    pub fn load_entries(&self, directory: Ino, entries: &[Entry]) -> Result<()> {
        let mut state = self.state();
        let parent = state.inode(directory)?;
        if !parent.is_unloaded() {
            return Ok(());
        }
        for entry in entries {
            load_entry(&mut state, directory, parent.links, entry)?;
        }
        Ok(())
    }

    /// Adds some of an unloaded file's slices, each at its offset.
    pub fn load_slices(&self, ino: Ino, slices: &[(u64, Slice)]) -> Result<()> {
        let mut state = self.state();
        let mut inode = state.inode(ino)?;
        if inode.is_unloaded() {
            state.put_slices(ino, inode.file_mut()?, slices)?;
        }
        state.put(ino, &inode)
    }

    pub fn finish_loading(&self, ino: Ino) -> Result<()> {
        let mut state = self.state();
        let mut inode = state.inode(ino)?;
        match &mut inode.body {
            Body::File(file) => file.is_unloaded = false,
            Body::Directory(directory) => directory.is_unloaded = false,
            Body::Other(_) => {}
        }
        if ino == Ino::HISTORY {
            return put_history(&mut state, inode);
        }
        state.put(ino, &inode)
    }

    /// No holder has a directory's entries any more. It still cannot be listed, but from now on it can be removed.
    pub fn note_lost_directory(&self, ino: Ino) {
        self.state().lost_directories.insert(ino);
    }

    /// There is a new snapshot, so `.snapshots` must be loaded again.
    pub fn outdate_history(&self) -> Result<()> {
        let mut state = self.state();
        let mut history = state.inode(Ino::HISTORY)?;
        history.directory_mut()?.is_unloaded = true;
        put_history(&mut state, history)
    }

    /// Takes every snapshot but the `listed` ones out of `.snapshots`.
    pub fn unload_snapshots(&self, listed: &HashSet<String>) -> Result<()> {
        let mut state = self.state();
        let mut history = state.inode(Ino::HISTORY)?;
        for (name, entry) in entries::all(&state.rows, Ino::HISTORY)? {
            let is_listed = std::str::from_utf8(&name).is_ok_and(|name| listed.contains(name));
            if name != LATEST && !is_listed {
                entries::delete(&mut state.rows, Ino::HISTORY, &name, entry);
                history.directory_mut()?.subdirectories -= 1;
            }
        }
        state.put(Ino::HISTORY, &history)
    }

    /// Shows a snapshot in `.snapshots`.
    pub fn show_snapshot(&self, name: &[u8], snapshot: &Snapshot) -> Result<()> {
        add_snapshot(&mut self.state(), name, snapshot)
    }

    /// As `show_snapshot`, and `.snapshots/latest` leads to it.
    pub fn show_latest_snapshot(&self, name: &[u8], snapshot: &Snapshot) -> Result<()> {
        let mut state = self.state();
        add_snapshot(&mut state, name, snapshot)?;
        if let Some(old) = entries::find(&state.rows, Ino::HISTORY, LATEST)? {
            entries::delete(&mut state.rows, Ino::HISTORY, LATEST, old);
        }
        let attributes = Attributes { permissions: 0o777, ..state.inode(Ino::HISTORY)?.attributes };
        let symlink = Node { attributes, names: 1, content: Content::Symlink(ByteBuf::from(name)) };
        let ino = state.new_ino(Ino::HISTORY);
        state.put_node(ino, &symlink, Ino::HISTORY, Ino::HISTORY, None)?;
        state.add_hidden_name(Ino::HISTORY, LATEST, ino)
    }
}

fn load_entry(state: &mut State, directory: Ino, links: Ino, Entry { name, target }: &Entry) -> Result<()> {
    let is_reserved = directory == Ino::ROOT && name == HISTORY_NAME;
    if entries::find(&state.rows, directory, name)?.is_some() || is_reserved {
        return Ok(());
    }
    let ino = match target {
        Target::Node(node) => {
            let ino = state.new_ino(directory);
            let link = if directory == links { LinkId::from_name(name) } else { None };
            state.put_node(ino, node, directory, links, link)?;
            ino
        }
        Target::Link(link) => {
            state.loaded(links).map_err(|_| VolumeError::Unloaded(links))?;
            let entry = entries::find(&state.rows, links, &link.name())?;
            entry.ok_or(VolumeError::Refused(libc::EIO))?.ino
        }
    };
    state.add_hidden_name(directory, name, ino)
}

fn put_history(state: &mut State, mut history: Inode) -> Result<()> {
    history.attributes.modified = state.clock.time();
    state.put(Ino::HISTORY, &history)
}

fn add_snapshot(state: &mut State, name: &[u8], snapshot: &Snapshot) -> Result<()> {
    if entries::find(&state.rows, Ino::HISTORY, name)?.is_some() {
        return Ok(());
    }
    let root = state.new_ino(Ino::HISTORY);
    let links = state.new_ino(Ino::HISTORY);
    put_roots(state, snapshot, root, links, Ino::HISTORY)?;
    state.add_hidden_name(Ino::HISTORY, name, root)?;
    let mut history = state.inode(Ino::HISTORY)?;
    history.directory_mut()?.subdirectories += 1;
    state.put(Ino::HISTORY, &history)
}

fn put_roots(state: &mut State, snapshot: &Snapshot, root: Ino, links: Ino, parent: Ino) -> Result<()> {
    state.put_node(root, &snapshot.root, parent, links, None)?;
    let node = Node { attributes: Attributes::default(), names: 1, content: Content::Directory(snapshot.links) };
    state.put_node(links, &node, links, links, None)
}
