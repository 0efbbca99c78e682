//! Finds a chunk's packs.
//!
//! Each chunk has a row. Writing a million of them takes many seconds, which a recovery should not wait for. So another
//! device's packs of small chunks stay *unsorted* for a moment, and are searched through their own tables meanwhile.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{ChunkId, PackId};
use crate::format::manifest::PackRef;
use crate::format::pack::{self, Position};

const MANY_CHUNKS: usize = 1024;
/// Each unsorted chunk takes eight bytes of memory.
const MAX_UNSORTED_CHUNKS: usize = 4 << 20;
const OPEN_TABLES: NonZeroUsize = NonZeroUsize::new(4).unwrap();
/// After this many tables were read for searches, sorting is cheaper than going on.
const PRESSING_READS: u32 = 64;
/// A commit rewrites most of the index, however few rows it has.
const CHUNKS_PER_COMMIT: usize = 96 << 10;

type Places = Vec<(PackId, Position)>;
type Chunks = Vec<(ChunkId, Position)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sorting {
    Done,
    Due,
    Pressing,
}

struct Unsorted {
    /// For each pack, the prefix of each chunk's id with the chunk's number in the table, in order.
    prefixes: BTreeMap<PackId, Vec<(u32, u32)>>,
    tables: LruCache<PackId, Chunks>,
    reads: u32,
}

pub struct ChunkIndex {
    db: Arc<Db<Rows>>,
    /// It is locked before the database.
    unsorted: Mutex<Unsorted>,
    sorting: watch::Sender<Sorting>,
}

fn prefix(ChunkId([a, b, c, d, ..]): ChunkId) -> u32 {
    u32::from_be_bytes([a, b, c, d])
}

fn prefixes(chunks: &Chunks) -> Vec<(u32, u32)> {
    let mut prefixes: Vec<_> = chunks.iter().map(|(id, _)| prefix(*id)).zip(0..).collect();
    prefixes.sort_unstable();
    prefixes
}

fn chunks_of(rows: &Rows, pack: PackId) -> io::Result<Chunks> {
    let contents: Option<(PackRef, pack::Table)> = rows.get(&Table::Contents.key(&[&pack.0]))?;
    Ok(contents.iter().flat_map(|(_, table)| table.positions()).collect())
}

/// Takes `pack` out of each chunk's row, and then lets `change` add to the row.
fn rewrite_rows(
    rows: &mut Rows,
    pack: PackId,
    mut chunks: Chunks,
    change: impl Fn(&mut Places, Position),
) -> io::Result<()> {
    chunks.sort_unstable_by_key(|(id, _)| prefix(*id));
    for (id, position) in chunks {
        let key = Table::Chunk.key(&[&id.0]);
        let mut places: Places = rows.get(&key)?.unwrap_or_default();
        places.retain(|(other, _)| *other != pack);
        change(&mut places, position);
        if places.is_empty() {
            rows.delete(key);
        } else {
            rows.put(key, &places);
        }
    }
    Ok(())
}

fn add_rows(rows: &mut Rows, pack: PackId, chunks: Chunks) -> io::Result<()> {
    rewrite_rows(rows, pack, chunks, |places, position| places.push((pack, position)))
}

impl ChunkIndex {
    pub fn open(db: Arc<Db<Rows>>) -> io::Result<Self> {
        let mut unsorted = Unsorted { prefixes: BTreeMap::new(), tables: LruCache::new(OPEN_TABLES), reads: 0 };
        let rows = db.lock();
        for (key, ()) in rows.all::<()>(Table::Unsorted)? {
            let pack = PackId(id_in(&key));
            unsorted.prefixes.insert(pack, prefixes(&chunks_of(&rows, pack)?));
        }
        drop(rows);
        let sorting = if unsorted.prefixes.is_empty() { Sorting::Done } else { Sorting::Due };
        Ok(Self { db, unsorted: Mutex::new(unsorted), sorting: watch::Sender::new(sorting) })
    }

    pub fn sorting(&self) -> watch::Receiver<Sorting> {
        self.sorting.subscribe()
    }

    /// Adds a pack that no index file lists yet.
    pub fn add_own(&self, pack: PackRef, table: &pack::Table) -> io::Result<()> {
        let chunks = table.positions().collect();
        let mut rows = self.db.lock();
        if !rows.has(&Table::Contents.key(&[&pack.id.0]))? {
            add_rows(&mut rows, pack.id, chunks)?;
            rows.put(Table::Contents.key(&[&pack.id.0]), &(pack, table));
            rows.put(Table::Unindexed.key(&[&pack.id.0]), &());
        }
        Ok(())
    }

    /// Adds a pack that was read from an index file.
    pub fn add_listed(&self, pack: PackRef, table: &pack::Table) -> io::Result<()> {
        let chunks: Chunks = table.positions().collect();
        let mut unsorted = self.unsorted.lock();
        let mut rows = self.db.lock();
        if rows.has(&Table::Contents.key(&[&pack.id.0]))? {
            return Ok(());
        }
        let is_full = || unsorted.prefixes.values().map(Vec::len).sum::<usize>() >= MAX_UNSORTED_CHUNKS;
        if chunks.len() < MANY_CHUNKS || is_full() {
            add_rows(&mut rows, pack.id, chunks)?;
        } else {
            rows.put(Table::Unsorted.key(&[&pack.id.0]), &());
            unsorted.prefixes.insert(pack.id, prefixes(&chunks));
            self.sorting.send_modify(|sorting| *sorting = Sorting::Due.max(*sorting));
        }
        rows.put(Table::Contents.key(&[&pack.id.0]), &(pack, table));
        Ok(())
    }

    pub fn remove(&self, pack: PackId) -> io::Result<()> {
        let mut unsorted = self.unsorted.lock();
        let mut rows = self.db.lock();
        let chunks = chunks_of(&rows, pack)?;
        rewrite_rows(&mut rows, pack, chunks, |_, _| {})?;
        for table in [Table::Contents, Table::Unindexed, Table::Unsorted] {
            rows.delete(table.key(&[&pack.0]));
        }
        unsorted.prefixes.remove(&pack);
        Ok(())
    }

    pub fn places(&self, chunk: ChunkId) -> io::Result<Places> {
        let Unsorted { prefixes, tables, reads } = &mut *self.unsorted.lock();
        let mut places: Places = self.db.lock().get(&Table::Chunk.key(&[&chunk.0]))?.unwrap_or_default();
        let wanted = prefix(chunk);
        for (&pack, prefixes) in prefixes.iter() {
            let first = prefixes.partition_point(|(prefix, _)| *prefix < wanted);
            for (_, number) in prefixes[first..].iter().take_while(|(prefix, _)| *prefix == wanted) {
                let table = tables.try_get_or_insert(pack, || {
                    *reads += 1;
                    if *reads == PRESSING_READS {
                        self.sorting.send_replace(Sorting::Pressing);
                    }
                    chunks_of(&self.db.lock(), pack)
                })?;
                if let Some(&(id, position)) = table.get(*number as usize)
                    && id == chunk
                {
                    places.push((pack, position));
                }
            }
        }
        Ok(places)
    }

    /// Gives every chunk its row, a pack at a time. It blocks.
    pub fn sort(&self) -> io::Result<()> {
        loop {
            let mut unsorted = self.unsorted.lock();
            let Some(&pack) = unsorted.prefixes.keys().next() else {
                unsorted.tables.clear();
                unsorted.reads = 0;
                self.sorting.send_replace(Sorting::Done);
                drop(unsorted);
                return self.db.commit();
            };
            let mut rows = self.db.lock();
            let chunks = chunks_of(&rows, pack)?;
            add_rows(&mut rows, pack, chunks)?;
            rows.delete(Table::Unsorted.key(&[&pack.0]));
            unsorted.prefixes.remove(&pack);
            let is_large = rows.uncommitted() >= CHUNKS_PER_COMMIT;
            // Readers get their turn between two packs.
            MutexGuard::unlock_fair(rows);
            MutexGuard::unlock_fair(unsorted);
            if is_large {
                self.db.commit()?;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::schema::Schema;
    use crate::format::ids::Digest;

    /// Neighbours differ only after their prefixes.
    fn id(number: u32) -> ChunkId {
        let mut id = Digest::of(&(number / 2).to_le_bytes()).0;
        id[31] = number as u8;
        ChunkId(id)
    }

    #[test]
    fn chunks_are_in_the_same_places_before_and_after_sorting_and_reopening() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("db");
        let open = || ChunkIndex::open(Arc::new(Db::open(&path, &Schema::FIRST, Ok).unwrap())).unwrap();
        let mut index = open();
        let mut expected = BTreeMap::<ChunkId, Places>::new();
        let removed = PackId([2; 32]);
        let packs = [(0..2000, false), (1501..4001, false), (3000..5000, false), (0..10, false), (1000..3000, true)];
        for ((numbers, is_own), name) in packs.into_iter().zip(0..) {
            let pack = PackRef { id: PackId([name; 32]), length: 9, needed: 1, total: 1, epoch: 0 };
            let chunks = numbers.map(|number| (id(number), 3)).collect();
            let table = pack::Table { blocks: vec![pack::BlockEntry { stored_length: 9, chunks }] };
            let add = if is_own { ChunkIndex::add_own } else { ChunkIndex::add_listed };
            for _ in 0..2 {
                add(&index, pack, &table).unwrap();
            }
            for (id, position) in table.positions().filter(|_| pack.id != removed) {
                expected.entry(id).or_default().push((pack.id, position));
            }
        }
        index.remove(removed).unwrap();
        for (stage, sorting) in [Sorting::Due, Sorting::Due, Sorting::Done, Sorting::Done].into_iter().enumerate() {
            if stage == 2 {
                index.sort().unwrap();
            }
            assert_eq!(*index.sorting.borrow(), sorting);
            for chunk in (0..5000).map(id) {
                let mut places = index.places(chunk).unwrap();
                places.sort_by_key(|(pack, _)| *pack);
                assert_eq!(places, expected.get(&chunk).cloned().unwrap_or_default(), "stage {stage}");
            }
            index.db.commit().unwrap();
            drop(index);
            index = open();
        }
    }
}
