//! Reads the packs that holders have and that no index names.
//!
//! Most are left over from an upload that was cut short. But where heads were lost, they are the backup itself: the
//! index files among them list the snapshots, and the [`Adopter`](super::Adopter) gives the newest a head again.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::adopter::Adopter;
use super::index_reader::IndexReader;
use super::tips::TipSelector;
use crate::circle::Circle;
use crate::format::ids::{DeviceId, PackId};
use crate::format::index::{IndexFile, Link};
use crate::format::inventory::FragmentName;
use crate::format::keys::Keys;
use crate::format::manifest::PackRef;
use crate::format::pack::{self, MAX_CHUNK};
use crate::format::record::Record;
use crate::format::wire::{Evidence, Purpose};
use crate::fragments::HolderClient;
use crate::repository::error::ReadError;
use crate::repository::holders::HolderStatus;
use crate::repository::index::{Database, Index, Packs, UnplacedPacks, Writer};
use crate::repository::read::PackFetcher;
use crate::runtime::{Event, Events, Tasks};

/// An index file is one chunk, and the rest is room for the header, the table and the encryption.
const LARGEST_INDEX_PACK: u32 = MAX_CHUNK as u32 + (64 << 10);
const MOST_BRIEF_BYTES: u64 = 8 << 20;
const MOST_BRIEF_PACKS: usize = 48;
const PACKS_AT_ONCE: usize = 16;
const BYTES_AT_ONCE: u32 = 16 << 20;

/// What a search is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// A snapshot that is newer than the tips, if finding it takes no more than a few small packs.
    Brief,
    /// Index files.
    Snapshots,
    /// Every pack's chunks as well.
    Everything,
    /// The chunks of small packs that are released. A prune may have copied them to a pack that is lost.
    Released,
}

impl Search {
    fn largest_pack(self) -> u32 {
        match self {
            Self::Brief | Self::Snapshots | Self::Released => LARGEST_INDEX_PACK,
            Self::Everything => u32::MAX,
        }
    }
}

/// A pack as its manifest describes it.
#[derive(Clone, Copy)]
pub struct Orphan {
    pub pack: PackRef,
    pub writer: DeviceId,
}

/// What this run has found out, so that nothing is fetched twice.
#[derive(Default)]
struct Memory {
    manifests: HashMap<PackId, Orphan>,
    without_index: HashSet<PackId>,
    /// They were fetched whole, and this device cannot decrypt them.
    unopenable: HashSet<PackId>,
    /// An index file without a snapshot names these, so the snapshot of its lost head is in one of them.
    named_without_snapshot: HashSet<PackId>,
    /// The present search has entered the chunks of some pack.
    has_new_chunks: bool,
}

#[derive(new)]
pub struct Orphans {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    client: Arc<HolderClient>,
    database: Database,
    packs: Arc<Packs>,
    index: Arc<Index>,
    unplaced: Arc<UnplacedPacks>,
    holders: Arc<HolderStatus>,
    fetcher: Arc<PackFetcher>,
    index_reader: Arc<IndexReader>,
    tips: Arc<TipSelector>,
    adopter: Arc<Adopter>,
    tasks: Tasks,
    events: Events,
    #[new(default)]
    memory: Mutex<Memory>,
    /// One search runs at a time.
    #[new(value = "Semaphore::new(1)")]
    searches: Semaphore,
}

impl Orphans {
    /// Each comes after the length that a holder gave for it, or zero. The smallest is first, and none is released.
    pub fn listed(&self) -> Vec<(u32, PackId)> {
        let mut orphans = self.packs.unnamed();
        orphans.retain(|&(_, id)| !self.unplaced.contains(id));
        orphans.sort_unstable();
        orphans
    }

    /// How many there are, with those that are released.
    pub fn count(&self) -> usize {
        self.listed().len() + self.packs.unnamed_released().len()
    }

    /// Reads the label of any of a pack's fragments, and believes it if a device of this owner signed it.
    pub async fn describe(&self, id: PackId) -> Option<Orphan> {
        if let Some(known) = self.memory.lock().manifests.get(&id) {
            return Some(*known);
        }
        for holding in self.packs.get(id).holdings {
            let name = FragmentName { owner: self.keys.owner, pack: id, index: holding.index };
            let fetched = self.client.fetch_range(holding.device, name, 0..1, Evidence::Label, Purpose::Restore).await;
            let Some(manifest) = fetched.ok().and_then(|(label, _)| label?.manifest.open().ok()) else { continue };
            let signer = self.circle.roster().owner_of(manifest.device);
            if manifest.pack.id == id && signer == Some(self.keys.owner) {
                let orphan = Orphan { pack: manifest.pack, writer: manifest.device };
                self.memory.lock().manifests.insert(id, orphan);
                return Some(orphan);
            }
        }
        None
    }

    /// Reads those that the holders can give now, smallest first, of the writers that `is_finished`. A writer that is
    /// still at work will name its packs itself. Returns whether it found an index file.
    pub async fn search(
        self: &Arc<Self>,
        search: Search,
        is_finished: impl Fn(DeviceId) -> bool,
    ) -> Result<bool, ReadError> {
        let _only_one = self.searches.acquire().await;
        let outcome = self.read_all(search, is_finished).await;
        // They may be the trees of a tip that is set aside, which a prune would otherwise give up.
        let has_new_chunks = std::mem::take(&mut self.memory.lock().has_new_chunks);
        if has_new_chunks {
            self.tips.reconsider();
            self.events.emit(Event::Index);
        }
        outcome
    }

    async fn read_all(
        self: &Arc<Self>,
        search: Search,
        is_finished: impl Fn(DeviceId) -> bool,
    ) -> Result<bool, ReadError> {
        let mut waiting = self.worth_reading(search).into_iter().filter(|&id| self.is_unexplained(id));
        let mut has_found = false;
        loop {
            let batch: Vec<_> = waiting.by_ref().take(PACKS_AT_ONCE).collect();
            if batch.is_empty() {
                return Ok(has_found);
            }
            let described = join_all(batch.iter().map(|&id| self.describe(id))).await;
            let outlook = self.holders.outlook();
            let mut orphans: Vec<_> = described.into_iter().flatten().collect();
            orphans.retain(|Orphan { pack, writer }| {
                let is_held = outlook.is_readable_now(*pack, &self.packs.get(pack.id));
                is_held && pack.length <= search.largest_pack() && is_finished(*writer)
            });
            let longest = orphans.iter().map(|orphan| orphan.pack.length).max().unwrap_or(1);
            for group in orphans.chunks((BYTES_AT_ONCE / longest).max(1) as usize) {
                has_found |= self.read_group(group, search).await?;
            }
        }
    }

    /// An index file that was found earlier in a search may have said all there is to know of a pack.
    fn is_unexplained(&self, id: PackId) -> bool {
        self.packs.get(id).pack.is_none() || self.memory.lock().named_without_snapshot.contains(&id)
    }

    fn worth_reading(&self, search: Search) -> Vec<PackId> {
        if search == Search::Released {
            let mut released = self.packs.unnamed_released();
            let memory = self.memory.lock();
            released.retain(|(length, id)| *length <= search.largest_pack() && !memory.unopenable.contains(id));
            return released.into_iter().map(|(_, id)| id).collect();
        }
        let mut orphans = self.listed();
        let still_unnamed: HashSet<_> = orphans.iter().map(|&(_, id)| id).collect();
        let mut memory = self.memory.lock();
        memory.manifests.retain(|id, _| still_unnamed.contains(id));
        memory.without_index.retain(|id| still_unnamed.contains(id));
        memory.named_without_snapshot.clear();
        orphans.retain(|(length, id)| {
            let may_be_of_use = search == Search::Everything || !memory.without_index.contains(id);
            *length <= search.largest_pack() && may_be_of_use && !memory.unopenable.contains(id)
        });
        if search == Search::Brief {
            if orphans.len() > MOST_BRIEF_PACKS {
                return Vec::new();
            }
            let mut total_bytes = 0;
            orphans.retain(|&(length, _)| {
                total_bytes += u64::from(length);
                total_bytes <= MOST_BRIEF_BYTES
            });
        }
        orphans.into_iter().map(|(_, id)| id).collect()
    }

    async fn read_group(self: &Arc<Self>, group: &[Orphan], search: Search) -> Result<bool, ReadError> {
        let unexplained = group.iter().filter(|orphan| self.is_unexplained(orphan.pack.id));
        let mut has_found = false;
        for is_index in join_all(unexplained.map(|&orphan| self.read(orphan, search))).await {
            has_found |= is_index?;
        }
        if has_found {
            self.database.commit_if_large().await?;
            // The files that those name list most of the other packs, which then need not be read.
            self.index_reader.try_read().await;
        }
        Ok(has_found)
    }

    /// Returns whether it was an index file. A pack that cannot be read stays as it is.
    async fn read(self: &Arc<Self>, orphan: Orphan, search: Search) -> io::Result<bool> {
        let fetched = self.fetcher.whole(orphan.pack, Purpose::Restore).await;
        let this = self.clone();
        self.tasks.blocking(move || this.open(orphan, fetched, search)).await
    }

    fn open(
        &self,
        Orphan { pack, writer }: Orphan,
        fetched: Result<Bytes, ReadError>,
        search: Search,
    ) -> io::Result<bool> {
        let opened = fetched.and_then(|bytes| Ok(pack::check(&self.keys, pack.epoch, &bytes)?));
        let (table, last_chunk) = match opened {
            Ok(opened) => opened,
            Err(error) => {
                tracing::debug!("pack {}, which no index names, cannot be read: {error}", pack.id);
                if matches!(error, ReadError::Format(_)) {
                    self.memory.lock().unopenable.insert(pack.id);
                }
                return Ok(false);
            }
        };
        if search == Search::Released {
            self.enter_chunks(pack, &table, Writer::Other { absent: &[] })?;
            return Ok(false);
        }
        let first_chunks: Vec<_> = table.positions().take(2).collect();
        if let [(chunk, position)] = first_chunks[..]
            && let Ok(file) = IndexFile::decode(&last_chunk)
            && self.is_genuine(writer, &file)
        {
            if search == Search::Brief && !self.adopter.has_newer_snapshot(&file)? {
                return Ok(false);
            }
            if file.snapshots.is_empty() {
                self.memory.lock().named_without_snapshot.extend(file.previous.iter().map(|link| link.pack.id));
            }
            self.adopter.take_index(Link { chunk, pack, position }, file, writer)?;
            return Ok(true);
        }
        self.memory.lock().without_index.insert(pack.id);
        if search == Search::Everything {
            self.enter_chunks(pack, &table, Writer::ThisDevice)?;
        }
        Ok(false)
    }

    fn enter_chunks(&self, pack: PackRef, table: &pack::Table, writer: Writer) -> io::Result<()> {
        self.memory.lock().has_new_chunks = true;
        self.index.add_pack(pack, table, writer)
    }

    /// A user's file could have the very bytes of an index file. But a real one lists something, and names only this
    /// owner's devices.
    fn is_genuine(&self, writer: DeviceId, file: &IndexFile) -> bool {
        let roster = self.circle.roster();
        let is_empty = file.packs.is_empty() && file.snapshots.is_empty() && file.previous.is_empty();
        !is_empty && file.snapshots.iter().all(|snapshot| roster.owner_of(snapshot.device) == roster.owner_of(writer))
    }
}
