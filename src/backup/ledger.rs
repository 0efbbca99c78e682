//! What this owner has stored: packs and their holders, the index of chunks, and the snapshots.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::chunk_index::ChunkIndex;
use super::records::{HolderRecords, Lineage, Losses, PruneRecord, Shelter, Unsaved};
use super::relearn::Relearning;
use super::transfer::Changes;
use crate::disk::cached_row::CachedRow;
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{ChunkId, DeviceId, OwnerId, PackId, SnapshotId};
use crate::format::index::{Link, Snapshot};
use crate::format::inventory::{Digests, Rank};
use crate::format::manifest::PackRef;
use crate::format::pack;

use crate::format::wire::Source;
use crate::heads::fates::fate;

/// A holder can list fragments of packs that no index names. Each is believed up to this many.
const MAX_UNKNOWN_PACKS: usize = if cfg!(test) { 64 } else { 256 << 10 };

/// What came of taking a holder's word.
#[derive(Clone, Copy)]
pub struct Reconciled {
    pub is_news: bool,
    /// It listed more unknown packs than are believed. The rest are taken once an index names them.
    pub is_cut_short: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Holding {
    pub device: DeviceId,
    pub index: u8,
    /// As its holder says.
    pub rank: Rank,
    /// As this device found.
    pub is_damaged: bool,
    /// When this run learned of it, so that an older inventory cannot deny it.
    #[serde(skip)]
    since: u64,
}

impl Holding {
    pub fn is_good(&self) -> bool {
        !self.is_damaged && self.rank != Rank::Damaged
    }

    pub fn source(&self) -> Source {
        Source { device: self.device, index: self.index }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PackState {
    /// None until an index names the pack, or it has enough fragments to be used.
    pub pack: Option<PackRef>,
    /// This device wrote it, so it knows every holder.
    pub is_own: bool,
    /// It was lost, and whatever could be has been uploaded again.
    pub is_written_off: bool,
    /// It has never had its target number of fragments.
    pub is_unfinished: bool,
    pub holdings: Vec<Holding>,
    /// As the heads say. Nothing new may rely on it.
    #[serde(skip)]
    pub is_released: bool,
    /// What a holder gave as its length in this run, for a pack that no index names. Zero if none did.
    #[serde(skip)]
    listed_length: u32,
}

struct Book {
    packs: HashMap<PackId, PackState>,
    clock: u64,
}

/// Changes are made in the database's memory; callers commit.
pub struct Ledger {
    pub db: Arc<Db<Rows>>,
    pub chunks: ChunkIndex,
    pub lineage: CachedRow<Lineage>,
    pub losses: CachedRow<Losses>,
    pub pruning: CachedRow<PruneRecord>,
    pub shelter: CachedRow<Shelter>,
    pub unsaved: CachedRow<Unsaved>,
    pub holders: HolderRecords,
    owner: OwnerId,
    book: Mutex<Book>,
}

impl Ledger {
    pub fn open(db: Arc<Db<Rows>>, owner: OwnerId) -> io::Result<Self> {
        let ledger = Self {
            chunks: ChunkIndex::open(db.clone())?,
            lineage: CachedRow::open(&db, Table::Lineage)?,
            losses: CachedRow::open(&db, Table::Losses)?,
            pruning: CachedRow::open(&db, Table::Pruning)?,
            shelter: CachedRow::open(&db, Table::Shelter)?,
            unsaved: CachedRow::open(&db, Table::Unsaved)?,
            holders: HolderRecords::open(&db)?,
            book: Mutex::new(Book { packs: HashMap::new(), clock: 1 }),
            db,
            owner,
        };
        let stored = ledger.db.lock().all::<PackState>(Table::Pack)?;
        let stored = stored.into_iter().map(|(key, state)| (PackId(id_in(&key)), state));
        let packs =
            stored.map(|(id, state)| (id, PackState { is_released: ledger.is_released(id), ..state })).collect();
        ledger.book.lock().packs = packs;
        Ok(ledger)
    }

    /// For a database that begins again. The caller commits.
    pub fn begin_relearning(db: &Db<Rows>) {
        db.lock().put(Table::Lineage.key(&[]), &Lineage { relearning: Some(Relearning::Base), ..Lineage::default() });
    }

    fn is_released(&self, id: PackId) -> bool {
        matches!(fate(&self.db.lock(), self.owner, id.0), Ok(Some(fate)) if fate.is_dropped())
    }

    /// A head has released or revived these.
    pub fn reconsider(&self, packs: impl Iterator<Item = PackId>) {
        let mut book = self.book.lock();
        packs.for_each(|id| book.packs.get_mut(&id).into_iter().for_each(|it| it.is_released = self.is_released(id)));
    }

    pub fn pack(&self, id: PackId) -> PackState {
        self.book.lock().packs.get(&id).cloned().unwrap_or_default()
    }

    /// Visits the packs that are in use.
    pub fn each_pack(&self, mut visit: impl FnMut(PackRef, &PackState)) {
        let book = self.book.lock();
        let in_use = book.packs.values().filter(|state| !state.is_released);
        in_use.for_each(|state| state.pack.into_iter().for_each(|pack| visit(pack, state)));
    }

    /// Released ones too, and those that only holders have named.
    pub fn all_packs(&self) -> Vec<(PackId, PackState)> {
        self.book.lock().packs.iter().map(|(&id, state)| (id, state.clone())).collect()
    }

    /// Those that only holders have named and that are not released, each with its listed length.
    pub fn unnamed_packs(&self) -> Vec<(u32, PackId)> {
        let book = self.book.lock();
        let unnamed = book.packs.iter().filter(|(_, state)| state.pack.is_none() && !state.is_released);
        unnamed.map(|(&id, state)| (state.listed_length, id)).collect()
    }

    pub fn has_read_index(&self, link: Link) -> io::Result<bool> {
        self.db.lock().has(&Table::ReadIndex.key(&[&link.chunk.0]))
    }

    pub fn change_pack(&self, id: PackId, change: impl FnOnce(&mut PackState)) {
        let mut book = self.book.lock();
        let unknown = || PackState { is_released: self.is_released(id), ..PackState::default() };
        let state = book.packs.entry(id).or_insert_with(unknown);
        change(state);
        if state.pack.is_some() || !state.holdings.is_empty() {
            self.db.lock().put(Table::Pack.key(&[&id.0]), state);
        } else {
            book.packs.remove(&id);
            self.db.lock().delete(Table::Pack.key(&[&id.0]));
        }
    }

    /// A holder has one fragment of a pack, so this replaces any other.
    pub fn add_holding(&self, pack: PackId, Source { device, index }: Source, rank: Rank) {
        let since = self.tick();
        self.change_pack(pack, |state| {
            state.holdings.retain(|known| known.device != device);
            state.holdings.push(Holding { device, index, rank, is_damaged: false, since });
        });
    }

    /// Returns whether that is news.
    pub fn set_damaged(&self, pack: PackId, holding: Holding, is_damaged: bool) -> bool {
        let mut is_news = false;
        self.change_pack(pack, |state| {
            // A fragment that was replaced since it was asked for is not the one that was judged.
            let is_it =
                |it: &&mut Holding| (it.device, it.index, it.since) == (holding.device, holding.index, holding.since);
            if let Some(known) = state.holdings.iter_mut().find(is_it) {
                let was_good = known.is_good();
                known.is_damaged = is_damaged;
                is_news = was_good != known.is_good();
            }
        });
        if is_news && is_damaged {
            self.holders.update(holding.device, |record| record.damaged_fragments += 1);
        }
        is_news
    }

    pub fn tick(&self) -> u64 {
        let mut book = self.book.lock();
        book.clock += 1;
        book.clock
    }

    pub fn digests(&self, device: DeviceId) -> Digests {
        let mut digests = Digests::default();
        for (&id, state) in &self.book.lock().packs {
            state.holdings.iter().filter(|it| it.device == device).for_each(|it| digests.toggle(id, it.index, it.rank));
        }
        digests
    }

    /// Takes a holder's word for what it had in some buckets at the tick `asked`.
    pub fn reconcile(&self, device: DeviceId, changes: Changes, asked: u64) -> Reconciled {
        let buckets: BTreeSet<_> = changes.iter().map(|(bucket, _)| *bucket).collect();
        let (mut told, mut room) = (BTreeMap::<PackId, Vec<(u8, Rank)>>::new(), MAX_UNKNOWN_PACKS);
        let mut lengths = HashMap::new();
        for item in changes.into_iter().flat_map(|(_, items)| items) {
            told.entry(item.name.pack).or_default().push((item.name.index, item.rank));
            lengths.extend(item.pack.map(|pack| (pack.id, pack.length)));
        }
        for (&id, state) in
            self.book.lock().packs.iter().filter(|(_, state)| state.holdings.iter().any(|it| it.device == device))
        {
            room = room.saturating_sub(state.pack.is_none().into());
            buckets.contains(&id.bucket()).then(|| _ = told.entry(id).or_default());
        }
        let (mut is_news, mut damaged) = (false, 0);
        let mut is_cut_short = false;
        for (id, fragments) in told {
            let state = self.pack(id);
            let old: Vec<_> = state.holdings.iter().filter(|it| it.device == device).copied().collect();
            let is_same = old.len() == fragments.len() && old.iter().all(|it| fragments.contains(&(it.index, it.rank)));
            let is_unknown = state.pack.is_none() && old.is_empty();
            is_cut_short |= is_unknown && room == 0;
            if is_same || (is_unknown && room == 0) {
                continue;
            }
            room -= usize::from(is_unknown);
            self.change_pack(id, |state| {
                if state.holdings.iter().any(|it| it.device == device && it.since > asked) {
                    return;
                }
                state.listed_length = lengths.get(&id).copied().unwrap_or(state.listed_length);
                state.holdings.retain(|it| it.device != device);
                for &(index, rank) in fragments.iter().take(4) {
                    let before = old.iter().find(|it| it.index == index);
                    damaged += u64::from(rank == Rank::Damaged && before.is_some_and(Holding::is_good));
                    // Once its holder has admitted the damage, what takes its place starts afresh.
                    let is_damaged =
                        rank != Rank::Damaged && before.is_some_and(|it| it.is_damaged && it.rank != Rank::Damaged);
                    state.holdings.push(Holding { device, index, rank, is_damaged, since: asked });
                }
                is_news = true;
            });
        }
        self.holders.update(device, |record| record.damaged_fragments += damaged);
        Reconciled { is_news, is_cut_short }
    }

    /// Makes a pack's chunks known.
    pub fn add_pack(&self, pack: PackRef, table: &pack::Table, is_own: bool) -> io::Result<()> {
        self.change_pack(pack.id, |state| (state.pack, state.is_own) = (Some(pack), state.is_own || is_own));
        self.chunks.add(pack, table, is_own)
    }

    /// Forgets a pack that exists no more, and its chunks.
    pub fn drop_pack(&self, id: PackId) -> io::Result<()> {
        self.chunks.remove(id)?;
        self.change_pack(id, |state| (state.pack, state.holdings) = (None, Vec::new()));
        Ok(())
    }

    /// The packs of a table whose keys are their ids.
    pub fn listed_in(&self, table: Table) -> io::Result<BTreeSet<PackId>> {
        Ok(self.db.lock().all::<()>(table)?.iter().map(|(id, ())| PackId(id_in(id))).collect())
    }

    /// None for a pack that holds an index file.
    pub fn contents(&self, pack: PackId) -> io::Result<Option<(PackRef, pack::Table)>> {
        self.db.lock().get(&Table::Contents.key(&[&pack.0]))
    }

    /// Every place where a chunk is stored.
    pub fn locate(&self, chunk: ChunkId) -> io::Result<Vec<(Link, PackState)>> {
        let link = |(id, position)| {
            let state = self.pack(id);
            Some((Link { chunk, pack: state.pack?, position }, state))
        };
        Ok(self.chunks.places(chunk)?.into_iter().filter_map(link).collect())
    }

    pub fn add_snapshot(&self, id: SnapshotId, snapshot: &Snapshot) {
        self.db.lock().put(Table::Snapshot.key(&[&id.0]), snapshot);
    }

    pub fn drop_snapshot(&self, id: SnapshotId) {
        self.db.lock().delete(Table::Snapshot.key(&[&id.0]));
    }

    pub fn snapshot(&self, id: SnapshotId) -> io::Result<Option<Snapshot>> {
        self.db.lock().get(&Table::Snapshot.key(&[&id.0]))
    }

    /// In the order in which they were made. Forgotten ones too.
    pub fn snapshots(&self) -> io::Result<Vec<(SnapshotId, Snapshot)>> {
        let all = self.db.lock().all::<Snapshot>(Table::Snapshot)?;
        let mut all: Vec<_> = all.into_iter().map(|(key, snapshot)| (SnapshotId(id_in(&key)), snapshot)).collect();
        all.sort_by_key(|(_, snapshot)| snapshot.counter);
        Ok(all)
    }
}
