//! Takes in trees from snapshots, a directory or a file at a time, as they are needed.

use std::collections::HashSet;

use serde_bytes::ByteBuf;

use super::inode::{Body, DirectoryBody, FileBody, Ino, Inode, Saved, localised, now};
use super::names::{HISTORY_NAME, Name, find};
use super::pieces::Piece;
use super::state::State;
use super::{Result, Volume, VolumeError};
use crate::disk::rows::Table;
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Entry, LinkId, Node, Slice, Span, Target};

const LATEST: &[u8] = b"latest";

impl Volume {
    /// Whether nothing was ever saved here or adopted.
    pub fn is_blank(&self) -> Result<bool> {
        Ok(self.totals().changed == 0 && self.inode(Ino::ROOT)?.saved.is_none())
    }

    /// Makes a blank volume show a snapshot.
    pub fn adopt(&self, snapshot: &Snapshot) -> Result<()> {
        let mut state = self.state();
        state.put_roots(snapshot, Ino::ROOT, Ino::LINKS, Ino::ROOT)?;
        (state.totals.pin_requests, state.totals.lacks_content) = (1, true);
        Ok(())
    }

    /// Adds some of an unloaded directory's entries. Adding one twice does no harm.
    pub fn load_entries(&self, directory: Ino, entries: &[Entry]) -> Result<()> {
        let mut state = self.state();
        let parent = state.inode(directory)?;
        for Entry { name, target } in entries.iter().filter(|_| parent.is_unloaded()) {
            if find(&state.rows, directory, name)?.is_some() || (directory, &name[..]) == (Ino::ROOT, HISTORY_NAME) {
                continue;
            }
            let ino = match target {
                Target::Node(node) => {
                    let ino = state.allocate(directory);
                    let link = LinkId::from_name(name).filter(|_| directory == parent.links);
                    state.put_node(ino, node, directory, parent.links, link)?;
                    ino
                }
                Target::Link(link) => {
                    state.loaded(parent.links).map_err(|_| VolumeError::Unloaded(parent.links))?;
                    find(&state.rows, parent.links, &link.name())?.ok_or(VolumeError::Refused(libc::EIO))?.ino
                }
            };
            state.add_hidden_name(directory, name, ino)?;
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
        self.set_unloaded(ino, false)
    }

    /// There is a new snapshot, so `.snapshots` must be loaded again.
    pub fn outdate_history(&self) -> Result<()> {
        self.set_unloaded(Ino::HISTORY, true)
    }

    fn set_unloaded(&self, ino: Ino, is_unloaded: bool) -> Result<()> {
        let mut state = self.state();
        let mut inode = state.inode(ino)?;
        match &mut inode.body {
            Body::File(file) => file.is_unloaded = is_unloaded,
            Body::Directory(directory) => directory.is_unloaded = is_unloaded,
            Body::Other(_) => {}
        }
        if ino == Ino::HISTORY {
            inode.attributes.modified = now();
        }
        state.put(ino, &inode)
    }

    /// Takes every snapshot but the `listed` ones out of `.snapshots`.
    pub fn unload_snapshots(&self, listed: &HashSet<String>) -> Result<()> {
        let mut state = self.state();
        let mut history = state.inode(Ino::HISTORY)?;
        for (name, entry) in state.rows.scan::<Name>(&Ino::HISTORY.key(Table::Name, &[]), &[], usize::MAX)? {
            if name != LATEST && !std::str::from_utf8(&name).is_ok_and(|name| listed.contains(name)) {
                state.delete_name(Ino::HISTORY, &name, entry);
                history.directory_mut()?.subdirectories -= 1;
            }
        }
        state.put(Ino::HISTORY, &history)
    }

    /// Shows a snapshot in `.snapshots`.
    pub fn load_snapshot(&self, name: &[u8], snapshot: &Snapshot, is_latest: bool) -> Result<()> {
        let mut state = self.state();
        if find(&state.rows, Ino::HISTORY, name)?.is_none() {
            let (root, links) = (state.allocate(Ino::HISTORY), state.allocate(Ino::HISTORY));
            state.put_roots(snapshot, root, links, Ino::HISTORY)?;
            state.add_hidden_name(Ino::HISTORY, name, root)?;
            let mut history = state.inode(Ino::HISTORY)?;
            history.directory_mut()?.subdirectories += 1;
            state.put(Ino::HISTORY, &history)?;
        }
        if is_latest {
            if let Some(old) = find(&state.rows, Ino::HISTORY, LATEST)? {
                state.delete_name(Ino::HISTORY, LATEST, old);
            }
            let attributes =
                crate::format::tree::Attributes { permissions: 0o777, ..state.inode(Ino::HISTORY)?.attributes };
            let (ino, content) = (state.allocate(Ino::HISTORY), Content::Symlink(ByteBuf::from(name)));
            state.put_node(ino, &Node { attributes, names: 1, content }, Ino::HISTORY, Ino::HISTORY, None)?;
            state.add_hidden_name(Ino::HISTORY, LATEST, ino)?;
        }
        Ok(())
    }
}

impl State {
    fn put_roots(&mut self, snapshot: &Snapshot, root: Ino, links: Ino, parent: Ino) -> Result<()> {
        self.put_node(root, &snapshot.root, parent, links, None)?;
        let node = Node { attributes: Default::default(), names: 1, content: Content::Directory(snapshot.links) };
        self.put_node(links, &node, links, links, None)
    }

    pub(super) fn put_node(
        &mut self,
        ino: Ino,
        node: &Node,
        parent: Ino,
        links: Ino,
        link: Option<LinkId>,
    ) -> Result<()> {
        let body = match &node.content {
            Content::Directory(directory) => Body::Directory(DirectoryBody {
                is_unloaded: directory.page.is_some(),
                subdirectories: directory.subdirectories,
                last_cookie: 0,
            }),
            Content::File { spans, .. } => {
                let is_unloaded = spans.iter().any(|span| matches!(span, Span::List { .. }));
                let (mut file, mut offset) = (FileBody { size: node.size(), is_unloaded, ..FileBody::default() }, 0);
                for span in spans.iter().filter(|_| !is_unloaded) {
                    if let Span::Data(slice) = span {
                        self.put_slices(ino, &mut file, &[(offset, *slice)])?;
                    }
                    offset += span.length();
                }
                Body::File(file)
            }
            other => Body::Other(other.clone()),
        };
        let saved =
            Saved { generation: 0, content: node.content.clone(), modified: node.attributes.modified, rules: 0 };
        let names = if link.is_some() { node.names.max(1) } else { 1 };
        self.put(
            ino,
            &Inode { names, links, link, saved: Some(saved), ..Inode::new(localised(&node.attributes), body, parent) },
        )
    }

    pub(super) fn put_slices(&mut self, ino: Ino, file: &mut FileBody, slices: &[(u64, Slice)]) -> Result<()> {
        for &(start, slice) in slices {
            let end = start + u64::from(slice.length);
            if file.is_unloaded {
                self.edit(ino, file, start..end, |_| None)?;
            }
            self.insert_piece(ino, file, Piece { start, end, layer: None, slice: Some(slice) });
        }
        Ok(())
    }
}
