//! Fragments as plain files. The files are the only inventory, so a store that outlives its device is complete.
//!
//! The catalog is made by the first call that needs it, which takes as long as reading every label. A daemon therefore
//! calls [`Store::scan_if_new`] on a blocking thread before it asks from any other.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use parking_lot::{Mutex, MutexGuard};
use tempfile::NamedTempFile;
use tokio::sync::Notify;

use super::catalog::{Catalog, Entries, Entry};
pub use super::fragment_file::cost_of;
use super::fragment_file::{FragmentFile, path_of, refusal, write_temporary};
use super::scanner::{Scanner, Temporaries};
use super::site::Site;
use crate::disk::db::Db;
use crate::disk::files::{if_found, space_at, sync_directory};
use crate::disk::home::Home;
use crate::disk::rows::{Rows, Table};
use crate::format::ids::{Digest, OwnerId, PackId};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::manifest::{FragmentLabel, Manifest};
use crate::format::proof;
use crate::format::wire::{Evidence, Purpose, Refusal, Room};
use crate::settings::Settings;

pub struct Store {
    site: Site,
    /// One scan runs at a time. This is locked before the catalog.
    scanner: Mutex<Scanner>,
    /// Async threads take this lock, so nothing is scanned or synced under it. A file is renamed or removed under it,
    /// together with its entry, so that a scan can tell which of its findings are out of date.
    catalog: Mutex<Catalog>,
    /// The owners whose core fragments changed, until someone takes the news.
    changed_owners: Mutex<BTreeSet<OwnerId>>,
    pub changed: Notify,
}

impl Store {
    pub fn open(home: &Home, settings: &Settings, db: &Db<Rows>) -> io::Result<Self> {
        let starts = db.lock().get::<u64>(&Table::Starts.key(&[]))?.unwrap_or_default() + 1;
        db.lock().put(Table::Starts.key(&[]), &starts);
        let site = Site::open(home, settings, db)?;
        let scanner = Mutex::new(Scanner::new(&site.root));
        // The versions of each run begin above those of the last, so a peer never takes one for another.
        let catalog = Mutex::new(Catalog::new(starts << 32));
        Ok(Self { site, scanner, catalog, changed_owners: Mutex::default(), changed: Notify::new() })
    }

    /// Why the store cannot be used now.
    pub fn problem(&self) -> Option<String> {
        self.site.problem()
    }

    pub fn close(&self) {
        self.site.close();
    }

    /// There is no root while the store cannot be used.
    pub fn root(&self) -> Option<&Path> {
        self.problem().is_none().then_some(&self.site.root)
    }

    fn require_site(&self) -> Result<(), Refusal> {
        if self.problem().is_some() { Err(Refusal::NoStore) } else { Ok(()) }
    }

    fn path(&self, name: FragmentName, rank: Rank) -> PathBuf {
        path_of(&self.site.root, name, rank)
    }

    fn catalog(&self) -> Result<MutexGuard<'_, Catalog>, Refusal> {
        self.scan_if_new()?;
        Ok(self.catalog.lock())
    }

    /// Makes the catalog, unless that has been done. It blocks.
    pub fn scan_if_new(&self) -> Result<(), Refusal> {
        self.require_site()?;
        let is_scanned = || self.catalog.lock().is_scanned;
        if is_scanned() {
            return Ok(());
        }
        let scanner = self.scanner.lock();
        // Another thread may have done it while this one waited.
        if is_scanned() { Ok(()) } else { self.scan(&scanner, None) }
    }

    /// Scans the fragments of one owner, or of all. The first scan is always of all.
    fn scan(&self, scanner: &Scanner, owner: Option<OwnerId>) -> Result<(), Refusal> {
        let mut catalog = self.catalog.lock();
        let owner = owner.filter(|_| catalog.is_scanned);
        let temporaries = if catalog.is_scanned { Temporaries::Keep } else { Temporaries::Remove };
        catalog.begin_scan();
        drop(catalog);

        let scanned = self.read_directories(scanner, owner, temporaries);

        let mut catalog = self.catalog.lock();
        match scanned {
            Ok(scanned) => {
                for changed in catalog.finish_scan(owner, &scanned) {
                    self.announce_change(changed);
                }
                Ok(())
            }
            Err(refusal) => {
                catalog.abandon_scan();
                Err(refusal)
            }
        }
    }

    fn read_directories(
        &self,
        scanner: &Scanner,
        owner: Option<OwnerId>,
        temporaries: Temporaries,
    ) -> Result<Entries, Refusal> {
        self.require_site()?;
        let scanned = scanner.scan(owner, temporaries, |name| self.catalog.lock().get(name)).map_err(refusal)?;
        // A disk that went away meanwhile must not look empty.
        self.require_site()?;
        Ok(scanned)
    }

    fn announce_change(&self, owner: OwnerId) {
        self.changed_owners.lock().insert(owner);
        self.changed.notify_one();
    }

    pub fn take_changed_owners(&self) -> BTreeSet<OwnerId> {
        std::mem::take(&mut self.changed_owners.lock())
    }

    /// The bytes of one owner, or of all. A store that is not there has none.
    pub fn stored_bytes(&self, owner: Option<OwnerId>) -> u64 {
        self.catalog().map_or(0, |catalog| catalog.usage(owner).bytes)
    }

    pub fn room(&self, owner: Option<OwnerId>, settings: &Settings) -> Result<Room, Refusal> {
        let catalog = self.catalog()?;
        self.room_in(&catalog, owner, settings)
    }

    fn room_in(&self, catalog: &Catalog, owner: Option<OwnerId>, settings: &Settings) -> Result<Room, Refusal> {
        let space = space_at(&self.site.root).map_err(refusal)?;
        let all = catalog.usage(None);
        let own = catalog.usage(owner);
        let share = settings.per_owner_bytes.filter(|_| owner.is_some()).unwrap_or(u64::MAX);
        let room_after_freeing = |freed: u64, own_freed: u64| {
            let on_disk = (space.free_bytes + freed).saturating_sub(space.floor());
            let in_offer = settings.offer_bytes.saturating_sub(all.bytes - freed);
            let in_share = share.saturating_sub(own.bytes - own_freed);
            on_disk.min(in_offer).min(in_share)
        };
        Ok(Room {
            free_bytes: room_after_freeing(0, 0),
            core_bytes: room_after_freeing(all.evictable_bytes, own.evictable_bytes),
        })
    }

    /// Whether this owner's fragments are part of more than the host wants to hold.
    pub fn is_over(&self, owner: OwnerId, settings: &Settings) -> bool {
        let is_over_share = settings.per_owner_bytes.is_some_and(|share| self.stored_bytes(Some(owner)) > share);
        is_over_share || self.stored_bytes(None) > settings.offer_bytes
    }

    /// How much must go before the offer and every share are kept.
    pub fn excess_bytes(&self, settings: &Settings) -> u64 {
        let Ok(catalog) = self.catalog() else { return 0 };
        let share = settings.per_owner_bytes.unwrap_or(u64::MAX);
        let over_shares = catalog.usages().map(|usage| usage.bytes.saturating_sub(share)).sum();
        let over_offer = catalog.usage(None).bytes.saturating_sub(settings.offer_bytes);
        over_offer.max(over_shares)
    }

    pub fn is_disk_tight(&self) -> bool {
        space_at(&self.site.root).is_ok_and(|space| space.is_tight())
    }

    /// The version changes whenever the inventory does. It is zero while the store is not there.
    pub fn version(&self) -> u64 {
        self.catalog().map_or(0, |catalog| catalog.version)
    }

    /// The version, and the fragments of one owner or of all, as they were last seen.
    pub fn known_inventory(&self, owner: Option<OwnerId>) -> Result<(u64, Vec<Item>), Refusal> {
        let catalog = self.catalog()?;
        Ok((catalog.version, catalog.items(owner)))
    }

    /// As `known_inventory`, after reading the directories to see what changed behind the daemon's back. It blocks.
    pub fn rescanned_inventory(&self, owner: Option<OwnerId>) -> Result<(u64, Vec<Item>), Refusal> {
        self.scan(&self.scanner.lock(), owner)?;
        self.known_inventory(owner)
    }

    /// The best fragment that it has of a pack.
    pub fn held(&self, owner: OwnerId, pack: PackId) -> Result<Option<(u8, Rank)>, Refusal> {
        let mut fragments = self.catalog()?.of_pack(owner, pack);
        fragments.retain(|&(name, entry)| self.path(name, entry.filed_as).exists());
        let best = fragments.into_iter().min_by_key(|(_, entry)| entry.rank() as u8);
        Ok(best.map(|(name, entry)| (name.index, entry.rank())))
    }

    /// Returns once the fragment is on disk. The caller has checked it. It takes the place of a damaged or spare
    /// fragment of the same pack, and never that of a sound core one. With a `ceiling`, a store that is full takes it
    /// if its owner then has no more than that.
    pub fn put(
        &self,
        manifest: &Manifest,
        label: &FragmentLabel,
        bytes: &[u8],
        purpose: Purpose,
        settings: &Settings,
        ceiling: Option<u64>,
    ) -> Result<(), Refusal> {
        let name = FragmentName { owner: manifest.owner, pack: manifest.pack.id, index: label.index };
        let cost = cost_of(bytes.len() as u32, label);
        let entry = Entry { filed_as: purpose.rank(), bytes: cost, pack: Some(manifest.pack) };
        self.reserve(name, cost, settings, ceiling)?;
        let path = self.path(name, entry.filed_as);
        let directory = path.parent().unwrap_or(&path);
        let written = write_temporary(directory, label, bytes);
        self.install(name, entry, written)?;
        sync_directory(directory).map_err(refusal)?;
        match purpose {
            // The owner knows of what it has sent, so only the new version is news.
            Purpose::Backup => self.changed.notify_one(),
            // The master knows of what it has ordered, and nothing relies on a spare fragment.
            Purpose::Proactive => {}
            _ => self.announce_change(name.owner),
        }
        Ok(())
    }

    /// Counts a fragment before it is written, so that two at once cannot both take the last room.
    fn reserve(&self, name: FragmentName, cost: u64, settings: &Settings, ceiling: Option<u64>) -> Result<(), Refusal> {
        let mut catalog = self.catalog()?;
        let replaced_bytes: u64 = catalog.of_pack(name.owner, name.pack).iter().map(|(_, entry)| entry.bytes).sum();
        let free_bytes = self.room_in(&catalog, Some(name.owner), settings)?.free_bytes;
        if free_bytes + replaced_bytes < cost {
            let is_below_ceiling = ceiling.is_some_and(|most| catalog.usage(Some(name.owner)).bytes + cost <= most);
            if !is_below_ceiling || !space_at(&self.site.root).map_err(refusal)?.admits(cost) {
                return Err(Refusal::Full);
            }
        }
        catalog.reserve(name.owner, cost);
        Ok(())
    }

    /// Ends a reservation, and gives the written file its name in place of the pack's other fragments.
    fn install(&self, name: FragmentName, entry: Entry, written: io::Result<NamedTempFile>) -> Result<(), Refusal> {
        let path = self.path(name, entry.filed_as);
        let mut catalog = self.catalog.lock();
        catalog.cancel_reservation(name.owner, entry.bytes);
        let others = catalog.of_pack(name.owner, name.pack);
        if others.iter().any(|(_, other)| other.rank() == Rank::Core || other.rank() == entry.filed_as) {
            return Err(Refusal::Occupied);
        }
        let file = written.map_err(refusal)?;
        file.persist(&path).map_err(|failure| refusal(failure.error))?;
        for (other_name, other) in others {
            let other_path = self.path(other_name, other.filed_as);
            if other_path != path {
                if_found(fs::remove_file(other_path)).map_err(refusal)?;
            }
            catalog.set(other_name, None);
        }
        catalog.set(name, Some(entry));
        Ok(())
    }

    /// Changes a fragment's rank, or removes it, if it has one of the ranks in `from`.
    pub fn rerank(&self, name: FragmentName, from: &[Rank], to: Option<Rank>) -> Result<(), Refusal> {
        let mut catalog = self.catalog()?;
        let entry = catalog.get(name).filter(|entry| from.contains(&entry.rank())).ok_or(Refusal::Missing)?;
        let was_core = entry.rank() == Rank::Core;
        let path = self.path(name, entry.filed_as);
        let changed = match to {
            Some(rank) => fs::rename(&path, self.path(name, rank)),
            None => fs::remove_file(&path),
        };
        let has_vanished = if_found(changed).map_err(refusal)?.is_none();
        if has_vanished {
            catalog.set(name, None);
            // That a core fragment's file has vanished is news, whatever was to be done with it.
            if was_core {
                self.announce_change(name.owner);
            }
            if to.is_some() {
                return Err(Refusal::Missing);
            }
        } else {
            catalog.set(name, to.map(|filed_as| Entry { filed_as, ..entry }));
        }
        drop(catalog);

        if was_core || to == Some(Rank::Core) {
            self.announce_change(name.owner);
            sync_directory(path.parent().unwrap_or(&self.site.root)).map_err(refusal)?;
        }
        Ok(())
    }

    pub fn mark_damaged(&self, name: FragmentName) -> Result<(), Refusal> {
        self.rerank(name, &[Rank::Core, Rank::Spare], Some(Rank::Damaged))
    }

    fn open_fragment(&self, name: FragmentName) -> Result<FragmentFile, Refusal> {
        // Core is tried twice, because a spare fragment may be promoted while it is looked for.
        for rank in [Rank::Core, Rank::Spare, Rank::Damaged, Rank::Core] {
            match FragmentFile::open(&self.path(name, rank)) {
                Err(Refusal::Missing) => {}
                opened => return opened,
            }
        }
        self.require_site()?;
        Err(Refusal::Missing)
    }

    pub fn get(
        &self,
        name: FragmentName,
        range: &Range<u32>,
        evidence: Evidence,
    ) -> Result<(Option<FragmentLabel>, Vec<u8>), Refusal> {
        if evidence == Evidence::Proof {
            let (label, bytes) = self.check(name)?;
            let proof = proof::prove(&bytes, range).map_err(|_| Refusal::Invalid)?;
            return Ok((Some(label), proof));
        }
        let file = self.open_fragment(name)?;
        let bytes = file.read(range)?;
        let label = (evidence == Evidence::Label).then_some(file.label);
        Ok((label, bytes))
    }

    /// The whole fragment, if it matches its label. If not, it is marked as damaged.
    pub fn check(&self, name: FragmentName) -> Result<(FragmentLabel, Vec<u8>), Refusal> {
        let read = self.read_verified(name);
        if matches!(read, Err(Refusal::Damaged | Refusal::Missing)) {
            let marked = self.mark_damaged(name);
            // Condemning fails for a fragment that was known to be damaged or gone, and that is no news.
            if marked.is_ok() {
                tracing::warn!("fragment {} of pack {} is damaged on this machine's disk", name.index, name.pack);
            }
        }
        read
    }

    fn read_verified(&self, name: FragmentName) -> Result<(FragmentLabel, Vec<u8>), Refusal> {
        let file = self.open_fragment(name)?;
        let manifest = file.label.manifest.open().map_err(|_| Refusal::Damaged)?;
        let labelled_as = FragmentName { owner: manifest.owner, pack: manifest.pack.id, index: file.label.index };
        if labelled_as != name {
            return Err(Refusal::Damaged);
        }
        let bytes = file.read(&(0..manifest.pack.fragment_length()))?;
        if Digest::of(&bytes) != file.label.hash || file.label.contradicts(&manifest) {
            return Err(Refusal::Damaged);
        }
        Ok((file.label, bytes))
    }
}
