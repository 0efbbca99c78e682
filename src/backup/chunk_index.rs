//! Finds a chunk's packs.
//!
//! Each chunk has a row. Writing a million of them takes many seconds, which a recovery should not wait for. So another
//! device's packs of small chunks stay *unsorted* for a moment, and are searched through their own tables meanwhile.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{ChunkId, PackId};
use crate::format::manifest::PackRef;
use crate::format::pack::{self, Position};

const MANY_CHUNKS: usize = 1024;
/// Each takes eight bytes of memory.
const MAX_UNSORTED_CHUNKS: usize = 4 << 20;
const OPEN_TABLES: NonZeroUsize = NonZeroUsize::new(4).unwrap();
/// After this many tables were read for searches, sorting is cheaper than going on.
const PRESSING_READS: u32 = 64;
/// A commit rewrites most of the index, however few rows it has.
const CHUNKS_PER_COMMIT: usize = 96 << 10;

type Places = Vec<(PackId, Position)>;
type Listed = Vec<(ChunkId, Position)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sorting {
    Done,
    Due,
    Pressing,
}

struct Unsorted {
    /// The start of each chunk's id with its number in the table, in order.
    marks: BTreeMap<PackId, Vec<(u32, u32)>>,
    tables: LruCache<PackId, Listed>,
    reads: u32,
}

pub struct ChunkIndex {
    db: Arc<Db<Rows>>,
    /// Locked before the database.
    unsorted: Mutex<Unsorted>,
    pub sorting: watch::Sender<Sorting>,
}

fn mark(ChunkId([a, b, c, d, ..]): ChunkId) -> u32 {
    u32::from_be_bytes([a, b, c, d])
}

fn marks(chunks: &Listed) -> Vec<(u32, u32)> {
    let mut marks: Vec<_> = chunks.iter().map(|(id, _)| mark(*id)).zip(0..).collect();
    marks.sort_unstable();
    marks
}

fn listed(rows: &Rows, pack: PackId) -> io::Result<Listed> {
    let contents: Option<(PackRef, pack::Table)> = rows.get(&Table::Contents.key(&[&pack.0]))?;
    Ok(contents.iter().flat_map(|(_, table)| table.positions()).collect())
}

/// Gives each chunk its place in `pack`, or takes that away.
fn write_rows(rows: &mut Rows, pack: PackId, mut chunks: Listed, is_there: bool) -> io::Result<()> {
    chunks.sort_unstable_by_key(|(id, _)| mark(*id));
    for (id, position) in chunks {
        let key = Table::Chunk.key(&[&id.0]);
        let mut places: Places = rows.get(&key)?.unwrap_or_default();
        places.retain(|(other, _)| *other != pack);
        places.extend(is_there.then_some((pack, position)));
        if places.is_empty() { rows.delete(key) } else { rows.put(key, &places) }
    }
    Ok(())
}

impl ChunkIndex {
    pub fn open(db: Arc<Db<Rows>>) -> io::Result<Self> {
        let (rows, mut unsorted) =
            (db.lock(), Unsorted { marks: BTreeMap::new(), tables: LruCache::new(OPEN_TABLES), reads: 0 });
        for pack in rows.all::<()>(Table::Unsorted)?.iter().map(|(key, ())| PackId(id_in(key))) {
            unsorted.marks.insert(pack, marks(&listed(&rows, pack)?));
        }
        drop(rows);
        let sorting = watch::Sender::new(if unsorted.marks.is_empty() { Sorting::Done } else { Sorting::Due });
        Ok(Self { db, unsorted: Mutex::new(unsorted), sorting })
    }

    pub(super) fn add(&self, pack: PackRef, table: &pack::Table, is_own: bool) -> io::Result<()> {
        let chunks: Listed = table.positions().collect();
        let (mut unsorted, mut rows) = (self.unsorted.lock(), self.db.lock());
        if rows.has(&Table::Contents.key(&[&pack.id.0]))? {
            return Ok(());
        }
        let is_full = || unsorted.marks.values().map(Vec::len).sum::<usize>() >= MAX_UNSORTED_CHUNKS;
        if is_own || chunks.len() < MANY_CHUNKS || is_full() {
            write_rows(&mut rows, pack.id, chunks, true)?;
        } else {
            rows.put(Table::Unsorted.key(&[&pack.id.0]), &());
            unsorted.marks.insert(pack.id, marks(&chunks));
            self.sorting.send_modify(|sorting| *sorting = Sorting::Due.max(*sorting));
        }
        rows.put(Table::Contents.key(&[&pack.id.0]), &(pack, table));
        if is_own {
            rows.put(Table::Unindexed.key(&[&pack.id.0]), &());
        }
        Ok(())
    }

    pub(super) fn remove(&self, pack: PackId) -> io::Result<()> {
        let (mut unsorted, mut rows) = (self.unsorted.lock(), self.db.lock());
        listed(&rows, pack).and_then(|chunks| write_rows(&mut rows, pack, chunks, false))?;
        [Table::Contents, Table::Unindexed, Table::Unsorted].into_iter().for_each(|it| rows.delete(it.key(&[&pack.0])));
        unsorted.marks.remove(&pack);
        Ok(())
    }

    pub(super) fn places(&self, chunk: ChunkId) -> io::Result<Places> {
        let Unsorted { marks, tables, reads } = &mut *self.unsorted.lock();
        let mut places: Places = self.db.lock().get(&Table::Chunk.key(&[&chunk.0]))?.unwrap_or_default();
        for (&pack, marks) in marks.iter() {
            let from = marks.partition_point(|(start, _)| *start < mark(chunk));
            for (_, number) in marks[from..].iter().take_while(|(start, _)| *start == mark(chunk)) {
                let table = tables.try_get_or_insert(pack, || {
                    *reads += 1;
                    (*reads == PRESSING_READS).then(|| self.sorting.send_replace(Sorting::Pressing));
                    listed(&self.db.lock(), pack)
                })?;
                let found = table.get(*number as usize).filter(|(id, _)| *id == chunk);
                places.extend(found.map(|(_, position)| (pack, *position)));
            }
        }
        Ok(places)
    }

    /// Gives every chunk its row, a pack at a time. It blocks.
    pub fn sort(&self) -> io::Result<()> {
        loop {
            let (mut unsorted, mut rows) = (self.unsorted.lock(), self.db.lock());
            let Some(&pack) = unsorted.marks.keys().next() else {
                unsorted.tables.clear();
                unsorted.reads = 0;
                self.sorting.send_replace(Sorting::Done);
                drop((rows, unsorted));
                return self.db.commit();
            };
            listed(&rows, pack).and_then(|chunks| write_rows(&mut rows, pack, chunks, true))?;
            rows.delete(Table::Unsorted.key(&[&pack.0]));
            unsorted.marks.remove(&pack);
            let is_large = rows.uncommitted() >= CHUNKS_PER_COMMIT;
            parking_lot::MutexGuard::unlock_fair(rows);
            parking_lot::MutexGuard::unlock_fair(unsorted);
            is_large.then(|| self.db.commit()).transpose()?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::ids::Digest;

    #[test]
    fn chunks_are_in_the_same_places_before_and_after_sorting_and_reopening() {
        let directory = tempfile::tempdir().unwrap();
        let open = || {
            ChunkIndex::open(Arc::new(
                Db::open(&directory.path().join("db"), &crate::disk::schema::Schema::FIRST, Ok).unwrap(),
            ))
            .unwrap()
        };
        // Neighbours differ only after their marks.
        let id = |number: u32| {
            let mut id = Digest::of(&(number / 2).to_le_bytes()).0;
            id[31] = number as u8;
            ChunkId(id)
        };
        let packs = [(0..2000, false), (1501..4001, false), (3000..5000, false), (0..10, false), (1000..3000, true)];
        let (mut index, mut expected) = (open(), BTreeMap::<ChunkId, Places>::new());
        for ((numbers, is_own), name) in packs.into_iter().zip(0..) {
            let pack = PackRef { id: PackId([name; 32]), length: 9, needed: 1, total: 1, epoch: 0 };
            let chunks = numbers.map(|number| (id(number), 3)).collect();
            let table = pack::Table { blocks: vec![pack::BlockEntry { stored_length: 9, chunks }] };
            (0..2).for_each(|_| index.add(pack, &table, is_own).unwrap());
            let kept = table.positions().filter(|_| name != 2);
            kept.for_each(|(id, position)| expected.entry(id).or_default().push((pack.id, position)));
        }
        index.remove(PackId([2; 32])).unwrap();
        for (stage, sorting) in [Sorting::Due, Sorting::Due, Sorting::Done, Sorting::Done].into_iter().enumerate() {
            (stage == 2).then(|| index.sort().unwrap());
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
