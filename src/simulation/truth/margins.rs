//! How many holders something can lose, if only certain fragments count. Below zero, it cannot be read.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use super::catalog::{Catalog, KnownSnapshot};
use super::history::History;
use super::stores::{Fragment, Stores};
use super::versions::Size;
use crate::format::ids::{ChunkId, PackId, SnapshotId};

pub const UNREADABLE: isize = -1;

pub struct Margins<'a> {
    catalog: &'a Catalog,
    stores: &'a Stores,
    history: &'a History,
    counts: Box<dyn Fn(&Fragment) -> bool + 'a>,
    known: RefCell<BTreeMap<PackId, isize>>,
}

impl<'a> Margins<'a> {
    pub fn new(
        catalog: &'a Catalog,
        stores: &'a Stores,
        history: &'a History,
        counts: impl Fn(&Fragment) -> bool + 'a,
    ) -> Self {
        Self { catalog, stores, history, counts: Box::new(counts), known: RefCell::default() }
    }

    pub fn of_pack(&self, pack: PackId) -> isize {
        let compute = || {
            let needed = self.catalog.packs[&pack].reference.needed;
            let counted: Vec<_> = self.stores.fragments[&pack].iter().filter(|found| (self.counts)(found)).collect();
            let holders = counted.iter().map(|found| found.holder).collect::<BTreeSet<_>>().len();
            let indexes = counted.iter().map(|found| found.index).collect::<BTreeSet<_>>().len();
            let distinct = if needed == 1 { holders } else { holders.min(indexes) };
            (distinct as isize - isize::from(needed)).max(UNREADABLE)
        };
        *self.known.borrow_mut().entry(pack).or_insert_with(compute)
    }

    pub fn of_chunk(&self, id: &ChunkId) -> isize {
        let packs = self.catalog.chunks.get(id).into_iter().flat_map(|chunk| &chunk.packs);
        packs.map(|&pack| self.of_pack(pack)).max().unwrap_or(UNREADABLE)
    }

    pub fn of_chunks<'c>(&self, ids: impl IntoIterator<Item = &'c ChunkId>) -> isize {
        ids.into_iter().map(|id| self.of_chunk(id)).min().unwrap_or(isize::MAX)
    }

    fn of_record(&self, snapshot: &KnownSnapshot) -> isize {
        snapshot.index_files.iter().map(|id| self.of_chunk(id)).max().unwrap_or(UNREADABLE)
    }

    pub fn of_snapshot(&self, snapshot: &KnownSnapshot) -> isize {
        let Some(contents) = &snapshot.contents else { return UNREADABLE };
        let chunks = contents.trees.iter().chain(contents.versions.values().flatten());
        self.of_record(snapshot).min(self.of_chunks(chunks))
    }

    /// Whether some published snapshot gives a version back after so many holders are lost.
    pub fn protect(&self, size: Size, losses: isize) -> bool {
        self.catalog.snapshots.iter().rev().any(|snapshot| self.protect_in(snapshot, size, losses))
    }

    /// Whether a snapshot with that version can be merged, which takes all of its trees.
    pub fn allow_merging(&self, size: Size, cut_off: &BTreeSet<SnapshotId>) -> bool {
        let has_its_trees =
            |snapshot: &KnownSnapshot| snapshot.contents.iter().all(|it| self.of_chunks(&it.trees) >= 0);
        let mut snapshots = self.catalog.snapshots.iter().filter(|snapshot| !cut_off.contains(&snapshot.id));
        snapshots.any(|snapshot| self.protect_in(snapshot, size, 0) && has_its_trees(snapshot))
    }

    /// The snapshots that no head leads to, whose every way back to the history leads through a lost record, and that a
    /// snapshot with a head has overtaken.
    pub fn severed(&self, with_heads: &BTreeSet<SnapshotId>) -> BTreeSet<SnapshotId> {
        let history = self.catalog.with_ancestors(with_heads.iter().copied(), self.history);
        let mut linked = history.clone();
        let mut severed = BTreeSet::new();
        for snapshot in self.catalog.snapshots.iter().filter(|snapshot| !history.contains(&snapshot.id)) {
            let overtakes = |other: &KnownSnapshot| {
                let is_as_new = other.owner == snapshot.owner && other.record.counter >= snapshot.record.counter;
                is_as_new && with_heads.contains(&other.id)
            };
            if snapshot.record.parents.iter().any(|id| linked.contains(id)) && self.of_record(snapshot) >= 0 {
                linked.insert(snapshot.id);
            } else if self.catalog.snapshots.iter().any(overtakes) {
                severed.insert(snapshot.id);
            }
        }
        severed
    }

    fn protect_in(&self, snapshot: &KnownSnapshot, size: Size, losses: isize) -> bool {
        let Some(contents) = &snapshot.contents else { return false };
        contents.versions.get(&size).is_some_and(|chunks| self.of_chunks(chunks) >= losses)
            && self.history.maybe_published.contains(&snapshot.id)
            && self.of_record(snapshot) >= losses
            && contents.ways[&size].iter().any(|way| self.of_chunks(way) >= losses)
    }
}
