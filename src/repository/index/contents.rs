//! What the index files say: the chunks in each pack, and the snapshots. It also tracks which files have been read.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::watch;

use super::chunks::{ChunkIndex, Sorting};
use super::database::Database;
use super::packs::{PackState, Packs};
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{ChunkId, DeviceId, PackId, SnapshotId};
use crate::format::index::{Link, Snapshot};
use crate::format::manifest::PackRef;
use crate::format::pack;

pub type Listed = (SnapshotId, Snapshot);

/// Who answers for a pack's being in an index file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer<'a> {
    /// The next index file that this device writes lists it.
    ThisDevice,
    /// It was read from an index file, and may be on the holders that are `absent`.
    Other { absent: &'a [DeviceId] },
}

pub struct Index {
    database: Database,
    packs: Arc<Packs>,
    chunks: ChunkIndex,
    revision: AtomicU64,
}

impl Index {
    pub fn open(db: Arc<Db<Rows>>, database: Database, packs: Arc<Packs>) -> io::Result<Self> {
        Ok(Self { database, packs, chunks: ChunkIndex::open(db)?, revision: AtomicU64::new(0) })
    }

    /// This changes when an index file or a survey may have made another snapshot readable.
    pub fn revision(&self) -> u64 {
        self.revision.load(Ordering::SeqCst)
    }

    pub fn revise(&self) {
        self.revision.fetch_add(1, Ordering::SeqCst);
    }

    /// Makes a pack's chunks known.
    pub fn add_pack(&self, pack: PackRef, table: &pack::Table, writer: Writer) -> io::Result<()> {
        match writer {
            Writer::ThisDevice => {
                self.packs.change(pack.id, |state| {
                    state.pack = Some(pack);
                    state.is_own = true;
                });
                self.chunks.add_own(pack, table)
            }
            Writer::Other { absent } => {
                self.packs.name_foreign(pack, absent);
                self.chunks.add_listed(pack, table)
            }
        }
    }

    /// Forgets a pack that exists no more, and its chunks.
    pub fn drop_pack(&self, id: PackId) -> io::Result<()> {
        self.chunks.remove(id)?;
        self.packs.change(id, |state| {
            state.pack = None;
            state.holdings.clear();
        });
        Ok(())
    }

    /// The packs whose chunks are known.
    pub fn known_packs(&self) -> io::Result<BTreeSet<PackId>> {
        self.keys_of(Table::Contents)
    }

    /// The packs that no index file lists yet.
    pub fn unindexed_packs(&self) -> io::Result<BTreeSet<PackId>> {
        self.keys_of(Table::Unindexed)
    }

    pub fn mark_indexed(&self, pack: PackId) {
        self.database.rows().delete(Table::Unindexed.key(&[&pack.0]));
    }

    fn keys_of(&self, table: Table) -> io::Result<BTreeSet<PackId>> {
        let rows = self.database.rows().all::<()>(table)?;
        Ok(rows.iter().map(|(key, ())| PackId(id_in(key))).collect())
    }

    /// None for a pack that holds an index file.
    pub fn contents(&self, pack: PackId) -> io::Result<Option<(PackRef, pack::Table)>> {
        self.database.rows().get(&Table::Contents.key(&[&pack.0]))
    }

    /// Every place where a chunk is stored.
    pub fn locate(&self, chunk: ChunkId) -> io::Result<Vec<(Link, PackState)>> {
        let link = |(id, position)| {
            let state = self.packs.get(id);
            Some((Link { chunk, pack: state.pack?, position }, state))
        };
        Ok(self.chunks.places(chunk)?.into_iter().filter_map(link).collect())
    }

    pub fn sorting(&self) -> watch::Receiver<Sorting> {
        self.chunks.sorting()
    }

    /// It blocks.
    pub fn sort(&self) -> io::Result<()> {
        self.chunks.sort()
    }

    pub fn add_snapshot(&self, id: SnapshotId, snapshot: &Snapshot) {
        self.database.rows().put(Table::Snapshot.key(&[&id.0]), snapshot);
    }

    pub fn drop_snapshot(&self, id: SnapshotId) {
        self.database.rows().delete(Table::Snapshot.key(&[&id.0]));
    }

    pub fn snapshot(&self, id: SnapshotId) -> io::Result<Option<Snapshot>> {
        self.database.rows().get(&Table::Snapshot.key(&[&id.0]))
    }

    /// All that are known, forgotten or not, in the order in which they were made.
    pub fn snapshots(&self) -> io::Result<Vec<Listed>> {
        let rows = self.database.rows().all::<Snapshot>(Table::Snapshot)?;
        let mut all: Vec<_> = rows.into_iter().map(|(key, snapshot)| (SnapshotId(id_in(&key)), snapshot)).collect();
        all.sort_by_key(|(_, snapshot)| snapshot.counter);
        Ok(all)
    }

    /// Notes an index file that is to be read. Returns whether it is new.
    pub fn queue_file(&self, link: Link) -> io::Result<bool> {
        let mut rows = self.database.rows();
        let is_new = !has_file(&rows, Table::ReadIndex, link)? && !has_file(&rows, Table::UnreadIndex, link)?;
        if is_new {
            rows.put(Table::UnreadIndex.key(&[&link.pack.id.0]), &link);
        }
        Ok(is_new)
    }

    pub fn queued_files(&self) -> io::Result<Vec<Link>> {
        let rows = self.database.rows().all::<Link>(Table::UnreadIndex)?;
        Ok(rows.into_iter().map(|(_, link)| link).collect())
    }

    pub fn unqueue_file(&self, link: Link) {
        let mut rows = self.database.rows();
        for id in ids_of(link) {
            rows.delete(Table::UnreadIndex.key(&[&id]));
        }
    }

    pub fn mark_file_read(&self, link: Link) {
        self.packs.change(link.pack.id, |state| state.pack = Some(link.pack));
        self.database.rows().put(Table::ReadIndex.key(&[&link.pack.id.0]), &());
        self.unqueue_file(link);
    }

    pub fn has_read_file(&self, link: Link) -> io::Result<bool> {
        has_file(&self.database.rows(), Table::ReadIndex, link)
    }
}

/// An index file's row goes by its pack, since two prunes can write the same file into different packs, and each has to
/// be looked after. Rows of format version 1 go by the chunk.
fn ids_of(link: Link) -> [[u8; 32]; 2] {
    [link.pack.id.0, link.chunk.0]
}

fn has_file(rows: &Rows, table: Table, link: Link) -> io::Result<bool> {
    let [present, earlier] = ids_of(link);
    Ok(rows.has(&table.key(&[&present]))? || rows.has(&table.key(&[&earlier]))?)
}
