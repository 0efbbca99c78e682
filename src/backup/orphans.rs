//! Reads the packs that holders have and that no index names.
//!
//! Most are left over from an upload that was cut short. But where heads were lost, they are the backup itself: the
//! index files among them list the snapshots, and the newest of those is given a head again.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::Arc;

use futures::future::join_all;
use parking_lot::Mutex;

use super::remote::Remote;
use super::tips::{self, Selector};
use super::{ReadError, blocking};
use crate::disk::rows::{Table, id_in};
use crate::format::head::{Head, Pruning};
use crate::format::ids::{DeviceId, HeadId, PackId, SnapshotId};
use crate::format::index::{IndexFile, Link, Snapshot};
use crate::format::inventory::FragmentName;
use crate::format::manifest::PackRef;
use crate::format::pack::{self, MAX_CHUNK};
use crate::format::record::Record;
use crate::format::wire::{Evidence, Purpose};

/// An index file is one chunk, and the rest is room for the header, the table and the encryption.
const LARGEST_INDEX_PACK: u32 = MAX_CHUNK as u32 + (64 << 10);
const MOST_BRIEF_BYTES: u64 = 8 << 20;
const MOST_BRIEF_PACKS: usize = 48;
const PACKS_AT_ONCE: usize = 16;
const BYTES_AT_ONCE: u32 = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// For a snapshot that is newer than the tips, if that takes no more than a few small packs.
    Brief,
    /// For index files.
    Snapshots,
    /// For every pack's chunks as well.
    Everything,
}

/// A pack as its manifest describes it.
#[derive(Clone, Copy)]
pub struct Orphan {
    pub pack: PackRef,
    pub writer: DeviceId,
}

/// What this run has found out, so that nothing is fetched twice.
#[derive(Default)]
pub struct OrphanMemory {
    manifests: Mutex<HashMap<PackId, Orphan>>,
    without_index: Mutex<HashSet<PackId>>,
    /// They were fetched whole, and this device cannot decrypt them.
    unopenable: Mutex<HashSet<PackId>>,
    searching: tokio::sync::Mutex<()>,
}

pub struct Orphans<'a>(pub &'a Arc<Remote>);

impl Orphans<'_> {
    /// Each with the length that a holder gave for it, or zero. Released packs aside.
    pub fn listed(&self) -> Vec<(u32, PackId)> {
        let mut orphans = self.0.ledger.unnamed_packs();
        let unplaced = self.0.unplaced.lock();
        orphans.retain(|&(_, id)| unplaced.iter().all(|prepared| prepared.pack.id != id));
        orphans.sort_unstable();
        orphans
    }

    /// From the label of any of its fragments, if a device of this owner signed that.
    pub async fn describe(&self, id: PackId) -> Option<Orphan> {
        let remote = self.0;
        if let Some(known) = remote.orphan_memory.manifests.lock().get(&id) {
            return Some(*known);
        }
        for holding in remote.ledger.pack(id).holdings {
            let name = FragmentName { owner: remote.keys.owner, pack: id, index: holding.index };
            let fetched = remote.fetch_range(holding.device, name, 0..1, Evidence::Label, Purpose::Restore).await;
            let Some(manifest) = fetched.ok().and_then(|(label, _)| label?.manifest.open().ok()) else { continue };
            let signer = remote.net.circle.roster().owner_of(manifest.device);
            if manifest.pack.id == id && signer == Some(remote.keys.owner) {
                let orphan = Orphan { pack: manifest.pack, writer: manifest.device };
                remote.orphan_memory.manifests.lock().insert(id, orphan);
                return Some(orphan);
            }
        }
        None
    }

    /// Reads those that the holders can give now, smallest first, of the writers that `is_finished`: one that is still
    /// at work will name its packs itself. Returns whether it found an index file.
    pub async fn search(&self, search: Search, is_finished: impl Fn(DeviceId) -> bool) -> Result<bool, ReadError> {
        let memory = &self.0.orphan_memory;
        let _searching = memory.searching.lock().await;
        let largest = match search {
            Search::Brief | Search::Snapshots => LARGEST_INDEX_PACK,
            Search::Everything => u32::MAX,
        };
        let mut waiting = self.listed();
        let still_unnamed: HashSet<_> = waiting.iter().map(|&(_, id)| id).collect();
        memory.manifests.lock().retain(|id, _| still_unnamed.contains(id));
        memory.without_index.lock().retain(|id| still_unnamed.contains(id));
        waiting.retain(|(length, id)| {
            *length <= largest && (search == Search::Everything || !memory.without_index.lock().contains(id))
        });
        waiting.retain(|(_, id)| !memory.unopenable.lock().contains(id));
        if search == Search::Brief {
            if waiting.len() > MOST_BRIEF_PACKS {
                return Ok(false);
            }
            let mut total_bytes = 0;
            waiting.retain(|&(length, _)| {
                total_bytes += u64::from(length);
                total_bytes <= MOST_BRIEF_BYTES
            });
        }

        let mut has_found = false;
        let mut waiting = waiting.into_iter().map(|(_, id)| id).filter(|&id| self.0.ledger.pack(id).pack.is_none());
        loop {
            let batch: Vec<_> = waiting.by_ref().take(PACKS_AT_ONCE).collect();
            if batch.is_empty() {
                return Ok(has_found);
            }
            let mut orphans: Vec<_> =
                join_all(batch.iter().map(|&id| self.describe(id))).await.into_iter().flatten().collect();
            let outlook = self.0.outlook();
            orphans.retain(|it| {
                let is_held = outlook.is_readable_now(it.pack, &self.0.ledger.pack(it.pack.id));
                is_held && it.pack.length <= largest && is_finished(it.writer)
            });
            let longest = orphans.iter().map(|it| it.pack.length).max().unwrap_or(1);
            for group in orphans.chunks((BYTES_AT_ONCE / longest).max(1) as usize) {
                has_found |= self.read_group(group, search).await?;
            }
        }
    }

    async fn read_group(&self, group: &[Orphan], search: Search) -> Result<bool, ReadError> {
        let unnamed = group.iter().filter(|it| self.0.ledger.pack(it.pack.id).pack.is_none());
        let reads = join_all(unnamed.map(|&orphan| self.read(orphan, search))).await;
        let has_found = reads.into_iter().collect::<io::Result<Vec<_>>>()?.contains(&true);
        if has_found {
            // The files that those name list most of the other packs, which then need not be read.
            if let Err(error) = self.0.read_indexes().await {
                tracing::debug!("an index file that was found leads to one that cannot be read: {error}");
            }
        }
        Ok(has_found)
    }

    /// Returns whether it was an index file. A pack that cannot be read stays as it is.
    async fn read(&self, orphan: Orphan, search: Search) -> io::Result<bool> {
        let Orphan { pack, writer } = orphan;
        let remote = self.0.clone();
        let fetched = remote.whole_pack(pack, Purpose::Restore).await;
        blocking(move || {
            let opened = fetched.and_then(|bytes| Ok(pack::check(&remote.keys, pack.epoch, &bytes)?));
            let (table, last_chunk) = match opened {
                Ok(opened) => opened,
                Err(error) => {
                    tracing::debug!("pack {}, which no index names, cannot be read: {error}", pack.id);
                    if matches!(error, ReadError::Format(_)) {
                        remote.orphan_memory.unopenable.lock().insert(pack.id);
                    }
                    return Ok(false);
                }
            };
            if let [(chunk, position)] = table.positions().take(2).collect::<Vec<_>>()[..]
                && let Ok(file) = IndexFile::decode(&last_chunk)
                && is_genuine(&remote, writer, &file)
            {
                return take_index(&remote, Link { chunk, pack, position }, file, writer, search);
            }
            remote.orphan_memory.without_index.lock().insert(pack.id);
            if search == Search::Everything {
                remote.ledger.add_pack(pack, &table, true)?;
            }
            Ok(false)
        })
        .await
    }

    /// Gives the newest snapshot that was found a head, unless the history has it already. Returns whether it did.
    /// It blocks.
    pub fn adopt(&self) -> io::Result<bool> {
        let remote = self.0;
        let rows = remote.ledger.db.lock().all::<Link>(Table::FoundSnapshot)?;
        let selector = Selector::among_counted(remote);
        let mut found = Vec::new();
        for (key, index) in rows {
            let id = SnapshotId(id_in(&key));
            if let Some(snapshot) = remote.ledger.snapshot(id)?
                && selector.can_open(&snapshot)?
            {
                found.push((id, snapshot, index));
            }
        }
        found.sort_by_key(|(_, snapshot, _)| snapshot.counter);
        let Some((id, snapshot, index)) = found.last() else { return Ok(false) };
        let parents = self.parents_for(*id, snapshot)?;
        let has_head = parents.is_some();
        if let Some(parents) = parents {
            let head = Head {
                owner: remote.keys.owner,
                device: remote.keys.device,
                counter: remote.next_counter()?.max(snapshot.counter.saturating_add(1)),
                parents,
                snapshot: *id,
                index: *index,
                pruning: Pruning::default(),
            };
            remote.add_head(&remote.keys.sign(&head), &head)?;
            tracing::warn!("snapshot {id} was found on the holders without its head, and is in the history again");
            remote.net.changed();
        }
        for (id, ..) in &found {
            remote.ledger.db.lock().delete(Table::FoundSnapshot.key(&[&id.0]));
        }
        remote.ledger.db.commit()?;
        Ok(has_head)
    }

    /// The heads of a snapshot's nearest ancestors that have one. None if the snapshot is to get no head.
    fn parents_for(&self, id: SnapshotId, snapshot: &Snapshot) -> io::Result<Option<Vec<HeadId>>> {
        let Remote { heads, ledger, keys, .. } = &**self.0;
        let mut last_heads = HashMap::new();
        heads.each_head(keys.owner, |id, head| {
            let last = last_heads.entry(head.snapshot).or_insert((head.counter, id));
            *last = (head.counter, id).max(*last);
            Ok(())
        })?;
        if last_heads.contains_key(&id) || heads.is_dropped(keys.owner, id.0)? {
            return Ok(None);
        }
        let mut parents = BTreeSet::new();
        let mut stack = snapshot.parents.clone();
        let mut seen = HashSet::new();
        while let Some(ancestor) = stack.pop() {
            if let Some(&(_, head)) = last_heads.get(&ancestor) {
                parents.insert(head);
            } else if seen.insert(ancestor) {
                stack.extend(ledger.snapshot(ancestor)?.into_iter().flat_map(|it| it.parents));
            }
        }
        // An old snapshot that is merged without a common ancestor would bring back all that was deleted since.
        let usable = self.0.snapshots_of(&tips::for_folder(self.0)?.heads)?.unwrap_or_default();
        let is_newest = usable.iter().all(|(.., other)| other.counter < snapshot.counter);
        Ok((is_newest || !parents.is_empty())
            .then(|| parents.into_iter().take(crate::format::head::MAX_PARENTS).collect()))
    }
}

/// A user's file could have the very bytes of an index file. But a real one lists something, and names this owner's devices.
fn is_genuine(remote: &Remote, writer: DeviceId, file: &IndexFile) -> bool {
    let roster = remote.net.circle.roster();
    let is_empty = file.packs.is_empty() && file.snapshots.is_empty() && file.previous.is_empty();
    !is_empty && file.snapshots.iter().all(|snapshot| roster.owner_of(snapshot.device) == roster.owner_of(writer))
}

/// Returns whether the file was taken into the ledger.
fn take_index(remote: &Remote, link: Link, mut file: IndexFile, writer: DeviceId, search: Search) -> io::Result<bool> {
    let next_counter = remote.next_counter()?;
    if search == Search::Brief && file.snapshots.iter().all(|snapshot| snapshot.counter < next_counter) {
        return Ok(false);
    }
    if writer == remote.keys.device {
        // This device died between an index file and its head. Its folder has gone on, and used that counter again.
        let known: HashSet<_> = remote.ledger.snapshots()?.iter().map(|(_, it)| it.counter).collect();
        file.snapshots.retain(|it| it.counter < next_counter && !known.contains(&it.counter));
    } else {
        for snapshot in &file.snapshots {
            remote.ledger.db.lock().put(Table::FoundSnapshot.key(&[&snapshot.id(&remote.keys).0]), &link);
        }
    }
    // The next index file names it, so that other devices find it too.
    remote.ledger.lineage.update(|lineage| {
        lineage.recent_indexes.retain(|known| !file.previous.contains(known));
        lineage.recent_indexes.push(link);
    });
    remote.take_index(link, &file)?;
    Ok(true)
}
