//! Snapshots as the holders have them: a cached copy of a lost pack does not count.

use std::collections::HashSet;
use std::sync::Arc;

use super::ReadError;
use super::reader::{Kind, Read};
use super::remote::Remote;
use super::tree::{Source, VolumePath, entries, resolve, slices};
use crate::format::ids::{ChunkId, PackId};
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Directory, MAX_DEPTH, Node};

pub struct Survivors<'a> {
    remote: &'a Arc<Remote>,
    unreadable: HashSet<PackId>,
    /// The directories that were found whole, each with the links that they were read under.
    whole: HashSet<[Option<ChunkId>; 2]>,
}

type Lose<'a> = &'a mut dyn FnMut(&VolumePath);

impl<'a> Survivors<'a> {
    /// Besides `unreadable`, the packs that holders say they have too little of do not count.
    pub fn new(remote: &'a Arc<Remote>, mut unreadable: HashSet<PackId>) -> Self {
        let (outlook, mut packs) = (remote.outlook(), remote.ledger.all_packs());
        packs.retain(|(_, state)| state.pack.is_some_and(|pack| !outlook.is_readable(pack, state)));
        unreadable.extend(packs.into_iter().map(|(id, _)| id));
        Self { remote, unreadable, whole: HashSet::new() }
    }

    /// Returns whether all of a snapshot is there. `lose` is told of each path that is not. It blocks.
    pub fn search(&mut self, snapshot: &Snapshot, lose: Lose) -> bool {
        self.below(&snapshot.links, &snapshot.root, &VolumePath::default(), lose)
    }

    fn has(&self, chunk: ChunkId) -> bool {
        let places = self.remote.ledger.locate(chunk).unwrap_or_default();
        places.iter().any(|(link, _)| !self.unreadable.contains(&link.pack.id))
    }

    fn below(&mut self, links: &Directory, node: &Node, path: &VolumePath, lose: Lose) -> bool {
        let (mut is_readable, mut is_whole) = (path.0.len() <= MAX_DEPTH, true);
        match &node.content {
            Content::File { spans, .. } => {
                is_readable = slices(self, spans).all(|slice| slice.is_ok_and(|(_, it)| self.has(it.chunk)))
            }
            Content::Directory(directory) if is_readable && !self.whole.contains(&[directory.page, links.page]) => {
                for entry in entries(self, directory).collect::<Vec<_>>() {
                    match entry.map(|entry| (path.join(&entry.name), resolve(self, links, entry.target))) {
                        Ok((path, Ok(node))) => is_whole &= self.below(links, &node, &path, lose),
                        Ok((path, Err(_))) => {
                            lose(&path);
                            is_whole = false;
                        }
                        Err(_) => is_readable = false,
                    }
                }
                self.whole.extend((is_readable && is_whole).then_some([directory.page, links.page]));
            }
            _ => {}
        }
        if !is_readable {
            lose(path);
        }
        is_readable && is_whole
    }
}

impl Source for Survivors<'_> {
    fn chunk(&self, id: ChunkId, kind: Kind) -> Read {
        if self.has(id) { self.remote.chunk(id, kind) } else { Err(ReadError::Unlisted) }
    }
}
