//! Fragments as plain files. The files are the only inventory, so a store that outlives its device is complete.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use tokio::sync::Notify;

use super::catalog::{BLOCK_BYTES, Catalog, Entry, path_of};
use super::site::Site;
use crate::disk::db::Db;
use crate::disk::files::{TEMPORARY_PREFIX, create_private_directory, if_found, space_at, sync_directory};
use crate::disk::home::Home;
use crate::disk::rows::{Rows, Table};
use crate::format::ids::{Digest, OwnerId, PackId};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::manifest::{FragmentLabel, Manifest};
use crate::format::proof;
use crate::format::record::Record;
use crate::format::wire::{Evidence, Purpose, Refusal, Room};
use crate::settings::Settings;

pub struct Store {
    site: Site,
    catalog: Mutex<Catalog>,
    /// The owners whose core fragments changed, until someone takes the news.
    stirred: Mutex<BTreeSet<OwnerId>>,
    pub stirring: Notify,
}

/// How much of the disk a fragment takes, at most.
pub fn cost_of(fragment_length: u32, label: &FragmentLabel) -> u64 {
    (4 + label.encode().len() as u64 + u64::from(fragment_length)).next_multiple_of(BLOCK_BYTES)
}

impl Store {
    pub fn open(home: &Home, settings: &Settings, db: &Db<Rows>) -> io::Result<Self> {
        let starts = db.lock().get::<u64>(&Table::Starts.key(&[]))?.unwrap_or_default() + 1;
        db.lock().put(Table::Starts.key(&[]), &starts);
        let (site, catalog) = (Site::open(home, settings, db)?, Mutex::new(Catalog::new(starts << 32)));
        Ok(Self { site, catalog, stirred: Mutex::default(), stirring: Notify::new() })
    }

    /// Why the store cannot be used now.
    pub fn problem(&self) -> Option<String> {
        self.site.problem()
    }

    pub fn close(&self) {
        self.site.close();
    }

    /// None while the store cannot be used.
    pub fn root(&self) -> Option<&Path> {
        self.problem().is_none().then_some(&self.site.root)
    }

    /// `looks` reads the directories again, to see what changed behind the daemon's back.
    fn with_catalog<T>(&self, looks: bool, work: impl FnOnce(&mut Catalog) -> T) -> Result<T, Refusal> {
        let mut catalog = self.catalog.lock();
        if self.site.problem().is_some() {
            return Err(Refusal::NoStore);
        }
        if looks || !catalog.is_scanned {
            let scanned = catalog
                .scan(&self.site.root, |path| read_label(path).ok()?.1.manifest.open_trusted().ok().map(|it| it.pack));
            // Asked last: a disk that went away meanwhile must not look empty.
            let scanned = scanned
                .map_err(refusal)
                .and_then(|scanned| self.site.problem().map_or(Ok(scanned), |_| Err(Refusal::NoStore)))?;
            catalog.replace(scanned).into_iter().for_each(|owner| self.stir(owner));
        }
        Ok(work(&mut catalog))
    }

    fn stir(&self, owner: OwnerId) {
        self.stirred.lock().insert(owner);
        self.stirring.notify_one();
    }

    pub fn take_stirred(&self) -> BTreeSet<OwnerId> {
        std::mem::take(&mut self.stirred.lock())
    }

    /// For one owner, or for all.
    pub fn stored_bytes(&self, owner: Option<OwnerId>) -> u64 {
        self.with_catalog(false, |catalog| catalog.usage(owner).bytes).unwrap_or_default()
    }

    pub fn room(&self, owner: Option<OwnerId>, settings: &Settings) -> Result<Room, Refusal> {
        self.with_catalog(false, |catalog| self.room_in(catalog, owner, settings))?
    }

    fn room_in(&self, catalog: &Catalog, owner: Option<OwnerId>, settings: &Settings) -> Result<Room, Refusal> {
        let (space, all, own) =
            (space_at(&self.site.root).map_err(refusal)?, catalog.usage(None), catalog.usage(owner));
        let share = settings.per_owner_bytes.filter(|_| owner.is_some()).unwrap_or(u64::MAX);
        let room = |freed: u64, own_freed: u64| {
            let on_disk = (space.free_bytes + freed).saturating_sub(space.floor());
            on_disk
                .min(settings.offer_bytes.saturating_sub(all.bytes - freed))
                .min(share.saturating_sub(own.bytes - own_freed))
        };
        Ok(Room { free_bytes: room(0, 0), core_bytes: room(all.evictable_bytes, own.evictable_bytes) })
    }

    /// Whether this owner's fragments are part of more than the host wants to hold.
    pub fn is_over(&self, owner: OwnerId, settings: &Settings) -> bool {
        let is_over_share = settings.per_owner_bytes.is_some_and(|share| self.stored_bytes(Some(owner)) > share);
        is_over_share || self.stored_bytes(None) > settings.offer_bytes
    }

    /// How much must go before the offer and every share are kept.
    pub fn excess_bytes(&self, settings: &Settings) -> u64 {
        let excess = |catalog: &mut Catalog| {
            let over_shares = catalog
                .usages()
                .map(|usage| usage.bytes.saturating_sub(settings.per_owner_bytes.unwrap_or(u64::MAX)))
                .sum();
            catalog.usage(None).bytes.saturating_sub(settings.offer_bytes).max(over_shares)
        };
        self.with_catalog(false, excess).unwrap_or_default()
    }

    pub fn is_disk_tight(&self) -> bool {
        space_at(&self.site.root).is_ok_and(|space| space.is_tight())
    }

    /// Changes whenever its inventory does. Zero while the store is not there.
    pub fn version(&self) -> u64 {
        self.with_catalog(false, |catalog| catalog.version).unwrap_or_default()
    }

    /// With its version. `looks` checks it against the disk first.
    pub fn inventory(&self, owner: Option<OwnerId>, looks: bool) -> Result<(u64, Vec<Item>), Refusal> {
        self.with_catalog(looks, |catalog| (catalog.version, catalog.items(owner)))
    }

    /// The best fragment that it has of a pack.
    pub fn held(&self, owner: OwnerId, pack: PackId) -> Result<Option<(u8, Rank)>, Refusal> {
        let is_there = |(name, entry): &(FragmentName, Entry)| path_of(&self.site.root, *name, entry.filed_as).exists();
        let all = self.with_catalog(false, |catalog| catalog.of_pack(owner, pack))?;
        Ok(all
            .into_iter()
            .filter(is_there)
            .map(|(name, entry)| (name.index, entry.rank()))
            .min_by_key(|(_, rank)| *rank as u8))
    }

    /// Returns once the fragment is on disk. The caller has checked it. It takes the place of a damaged or spare
    /// fragment of the same pack, and never that of a sound core one. With a `ceiling`, a store that is full takes it if
    /// its owner then has no more than that.
    pub fn put(
        &self,
        manifest: &Manifest,
        label: &FragmentLabel,
        bytes: &[u8],
        purpose: Purpose,
        settings: &Settings,
        ceiling: Option<u64>,
    ) -> Result<(), Refusal> {
        let rank = purpose.rank();
        let (name, cost) = (
            FragmentName { owner: manifest.owner, pack: manifest.pack.id, index: label.index },
            cost_of(bytes.len() as u32, label),
        );
        let replaced = self.with_catalog(false, |catalog| {
            let replaced = catalog.of_pack(name.owner, name.pack).iter().map(|(_, entry)| entry.bytes).sum::<u64>();
            let has_room = self.room_in(catalog, Some(name.owner), settings)?.free_bytes + replaced >= cost;
            let is_below_ceiling = ceiling.is_some_and(|most| catalog.usage(Some(name.owner)).bytes + cost <= most);
            let has_room = has_room || (is_below_ceiling && space_at(&self.site.root).map_err(refusal)?.admits(cost));
            has_room.then(|| catalog.reserve(name.owner, cost as i64)).ok_or(Refusal::Full)
        });
        replaced??;
        let (path, label) = (path_of(&self.site.root, name, rank), label.encode());
        let directory = path.parent().unwrap_or(&path);
        let written = create_private_directory(directory).and_then(|()| {
            let mut file = tempfile::Builder::new().prefix(TEMPORARY_PREFIX).tempfile_in(directory)?;
            [&(label.len() as u32).to_le_bytes()[..], &label, bytes]
                .iter()
                .try_for_each(|part| file.as_file_mut().write_all(part))?;
            file.as_file().sync_all().map(|()| file)
        });
        let mut catalog = self.catalog.lock();
        catalog.reserve(name.owner, -(cost as i64));
        let others = catalog.of_pack(name.owner, name.pack);
        if others.iter().any(|(_, entry)| entry.rank() == Rank::Core || entry.rank() == rank) {
            return Err(Refusal::Occupied);
        }
        written.and_then(|file| Ok(file.persist(&path)?)).map_err(refusal)?;
        for (other, entry) in others {
            let old = path_of(&self.site.root, other, entry.filed_as);
            (old != path).then(|| if_found(fs::remove_file(old))).transpose().map_err(refusal)?;
            catalog.set(other, None);
        }
        catalog.set(name, Some(Entry { filed_as: rank, bytes: cost, pack: Some(manifest.pack) }));
        drop(catalog);
        sync_directory(directory).map_err(refusal)?;
        match purpose {
            // The owner knows.
            Purpose::Backup => self.stirring.notify_one(),
            // So does the master, and nothing relies on a spare fragment.
            Purpose::Proactive => {}
            _ => self.stir(name.owner),
        }
        Ok(())
    }

    /// Changes a fragment's rank, or removes it, if it has one of the ranks in `from`.
    pub fn rerank(&self, name: FragmentName, from: &[Rank], to: Option<Rank>) -> Result<(), Refusal> {
        let path = |rank| path_of(&self.site.root, name, rank);
        let was = self.with_catalog(false, |catalog| {
            let entry = catalog.get(name).filter(|entry| from.contains(&entry.rank())).ok_or(Refusal::Missing)?;
            let changed = to
                .map_or_else(|| fs::remove_file(path(entry.filed_as)), |to| fs::rename(path(entry.filed_as), path(to)));
            let is_there = if_found(changed).map_err(refusal)?.is_some();
            catalog.set(name, to.filter(|_| is_there).map(|filed_as| Entry { filed_as, ..entry }));
            // That a core fragment's file has vanished is news, whatever was to be done with it.
            (!is_there && entry.rank() == Rank::Core).then(|| self.stir(name.owner));
            if is_there || to.is_none() { Ok(entry.rank()) } else { Err(Refusal::Missing) }
        })??;
        if was == Rank::Core || to == Some(Rank::Core) {
            self.stir(name.owner);
            sync_directory(path(was).parent().unwrap_or(&self.site.root)).map_err(refusal)?;
        }
        Ok(())
    }

    pub fn condemn(&self, name: FragmentName) -> Result<(), Refusal> {
        self.rerank(name, &[Rank::Core, Rank::Spare], Some(Rank::Damaged))
    }

    fn open_fragment(&self, name: FragmentName) -> Result<(File, FragmentLabel, u64), Refusal> {
        // Its rank may change while it is looked for.
        let ranks = [Rank::Core, Rank::Spare, Rank::Damaged, Rank::Core];
        let found = ranks
            .iter()
            .map(|&rank| read_label(&path_of(&self.site.root, name, rank)))
            .find(|it| !matches!(it, Err(Refusal::Missing)));
        found.unwrap_or_else(|| Err(if self.problem().is_some() { Refusal::NoStore } else { Refusal::Missing }))
    }

    pub fn get(
        &self,
        name: FragmentName,
        range: &Range<u32>,
        evidence: Evidence,
    ) -> Result<(Option<FragmentLabel>, Vec<u8>), Refusal> {
        if evidence == Evidence::Proof {
            let (label, bytes) = self.check(name)?;
            return Ok((Some(label), proof::prove(&bytes, range).map_err(|_| Refusal::Invalid)?));
        }
        let (file, label, start) = self.open_fragment(name)?;
        Ok((
            (evidence == Evidence::Label).then_some(label),
            read_range(&file, start + u64::from(range.start), range.len())?,
        ))
    }

    /// The whole fragment, if it matches its label. If not, it is marked as damaged.
    pub fn check(&self, name: FragmentName) -> Result<(FragmentLabel, Vec<u8>), Refusal> {
        let read = || {
            let (file, label, start) = self.open_fragment(name)?;
            let is_named = |it: &Manifest| (it.owner, it.pack.id, label.index) == (name.owner, name.pack, name.index);
            let manifest = label.manifest.open().ok().filter(is_named).ok_or(Refusal::Damaged)?;
            let bytes = read_range(&file, start, manifest.pack.fragment_length() as usize)?;
            if Digest::of(&bytes) == label.hash && !label.contradicts(&manifest) {
                Ok((label, bytes))
            } else {
                Err(Refusal::Damaged)
            }
        };
        read().inspect_err(|refusal| {
            if matches!(refusal, Refusal::Damaged | Refusal::Missing) && self.condemn(name).is_ok() {
                tracing::warn!("fragment {} of pack {} is damaged on this machine's disk", name.index, name.pack);
            }
        })
    }
}

/// The file, its label, and where the fragment begins in it.
fn read_label(path: &Path) -> Result<(File, FragmentLabel, u64), Refusal> {
    let file = if_found(File::open(path)).map_err(refusal)?.ok_or(Refusal::Missing)?;
    let length = u32::from_le_bytes(read_range(&file, 0, 4)?.as_chunks().0[0]) as usize;
    let label = FragmentLabel::decode(&read_range(&file, 4, length.min(FragmentLabel::MAX_BYTES + 1))?)
        .map_err(|_| Refusal::Damaged)?;
    Ok((file, label, 4 + length as u64))
}

fn read_range(file: &File, offset: u64, length: usize) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let at = offset + bytes.len() as u64;
        // A sector that cannot be read is damage to this fragment, whatever it says about the disk.
        if !matches!(retry_on_intr(|| pread(file, spare_capacity(&mut bytes), at)), Ok(1..)) {
            return Err(Refusal::Damaged);
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

fn refusal(error: io::Error) -> Refusal {
    if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
        return Refusal::Full;
    }
    tracing::warn!("the store's disk failed: {error}");
    Refusal::Disk
}
