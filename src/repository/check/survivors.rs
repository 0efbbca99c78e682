//! Snapshots as the holders have them: a cached copy of a lost pack does not count.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, err};

use crate::format::ids::{ChunkId, PackId};
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Directory, MAX_DEPTH, Node, Span};
use crate::net::Dialer;
use crate::repository::error::{ReadError, Result};
use crate::repository::history::{IndexReader, Snapshots};
use crate::repository::holders::HolderStatus;
use crate::repository::index::{Index, Listed, Packs};
use crate::repository::read::ChunkReader;
use crate::repository::tree::{ChunkSource, Entries, Kind, Read, Slices, VolumePath, resolve};

/// It is told of each path that is lost.
type OnLoss<'a> = &'a mut dyn FnMut(&VolumePath);

#[derive(new)]
pub struct Survivors {
    dialer: Arc<Dialer>,
    packs: Arc<Packs>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    reader: Arc<ChunkReader>,
    snapshots: Arc<Snapshots>,
    index_reader: Arc<IndexReader>,
}

impl Survivors {
    /// The forgotten snapshots of which the holders still have everything.
    pub async fn released_snapshots(&self) -> Result<Vec<Listed>> {
        self.dialer.reach(Duration::ZERO).await;
        // The grace of an index file may end at this very moment, which is no failure.
        if let Err(error) = self.index_reader.read_with_released().await {
            tracing::debug!("a released index file cannot be read: {error}");
        }
        let mut inspection = self.inspect(HashSet::new());
        let mut whole = Vec::new();
        for (id, snapshot) in self.snapshots.forgotten()? {
            if inspection.is_whole(&snapshot, &mut |_| {}).await {
                whole.push((id, snapshot));
            }
        }
        Ok(whole)
    }

    /// Besides `unreadable`, the packs that holders say they have too little of do not count.
    pub fn inspect(&self, mut unreadable: HashSet<PackId>) -> Inspection<'_> {
        let outlook = self.holders.outlook();
        for (id, state) in self.packs.all() {
            if state.pack.is_some_and(|pack| !outlook.is_readable(pack, &state)) {
                unreadable.insert(id);
            }
        }
        Inspection { survivors: self, unreadable, whole: HashSet::new() }
    }
}

pub struct Inspection<'a> {
    survivors: &'a Survivors,
    unreadable: HashSet<PackId>,
    /// The directories that were found whole, each with the links that it was read under.
    whole: HashSet<[Option<ChunkId>; 2]>,
}

impl Inspection<'_> {
    pub async fn is_whole(&mut self, snapshot: &Snapshot, on_loss: OnLoss<'_>) -> bool {
        self.node(&snapshot.links, &snapshot.root, &VolumePath::default(), on_loss).await
    }

    fn has(&self, chunk: ChunkId) -> bool {
        let places = self.survivors.index.locate(chunk).unwrap_or_default();
        places.iter().any(|(link, _)| !self.unreadable.contains(&link.pack.id))
    }

    async fn node(&mut self, links: &Directory, node: &Node, path: &VolumePath, on_loss: OnLoss<'_>) -> bool {
        let is_whole = match &node.content {
            Content::File { spans, .. } => self.has_file(spans).await,
            _ if path.0.len() > MAX_DEPTH => false,
            Content::Directory(directory) => return Box::pin(self.directory(links, directory, path, on_loss)).await,
            _ => true,
        };
        if !is_whole {
            on_loss(path);
        }
        is_whole
    }

    async fn has_file(&self, spans: &[Span]) -> bool {
        let mut slices = Slices::new(self, spans);
        while let Some(slice) = slices.next().await {
            if !slice.is_ok_and(|(_, slice)| self.has(slice.chunk)) {
                return false;
            }
        }
        true
    }

    async fn directory(
        &mut self,
        links: &Directory,
        directory: &Directory,
        path: &VolumePath,
        on_loss: OnLoss<'_>,
    ) -> bool {
        if self.whole.contains(&[directory.page, links.page]) {
            return true;
        }
        let mut listed = Vec::new();
        let mut is_listed = true;
        let mut entries = Entries::new(self, directory);
        while let Some(entry) = entries.next().await {
            is_listed &= entry.is_ok();
            listed.extend(entry);
        }

        let mut is_whole = is_listed;
        for entry in listed {
            let path = path.join(&entry.name);
            if let Ok(node) = resolve(self, links, entry.target).await {
                is_whole &= self.node(links, &node, &path, on_loss).await;
            } else {
                on_loss(&path);
                is_whole = false;
            }
        }
        if !is_listed {
            on_loss(path);
        }
        if is_whole {
            self.whole.insert([directory.page, links.page]);
        }
        is_whole
    }
}

impl ChunkSource for Inspection<'_> {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        if self.has(id) { self.survivors.reader.chunk(id, kind) } else { err(ReadError::Unlisted).boxed_local() }
    }
}
