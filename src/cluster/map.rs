//! The fragment map: a copy of every holder's inventory. Nothing depends on it that the holders could not tell again.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use crate::backup::transfer::Changes;
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::{Digests, FragmentName, Item, MAX_BUCKET_ITEMS, Rank};
use crate::format::manifest::PackRef;
use crate::format::wire::{MAX_FAILED_AUDITS, Room, Source};

/// A failed audit has this many more of its holder's fragments challenged, so a holder that has none is found out.
const SUSPECTS_PER_FAILURE: usize = 4;

/// One holder's inventory.
#[derive(Default)]
pub struct Report {
    pub version: u64,
    pub digests: Digests,
    pub buckets: BTreeMap<u8, Vec<Item>>,
    /// The rest is known only from the holder itself, in this run.
    pub heard_at: Option<Instant>,
    pub room: Room,
    pub budget: u64,
    pub accused: Vec<DeviceId>,
}

#[derive(Clone, Debug)]
pub struct PackView {
    pub owner: OwnerId,
    pub pack: PackRef,
    /// Without those that are damaged, or failed an audit.
    pub holdings: Vec<(Source, Rank)>,
    /// When it first appeared, if that was in this run.
    pub first_seen: Option<Instant>,
}

pub struct Map {
    db: Arc<Db<Rows>>,
    pub reports: HashMap<DeviceId, Report>,
    pub failed_audits: BTreeSet<(DeviceId, FragmentName)>,
    /// Failed in another steward's audit, and so to be challenged.
    pub suspects: BTreeSet<(DeviceId, FragmentName)>,
    first_seen: HashMap<PackId, Option<Instant>>,
    tidied_packs: usize,
}

impl PackView {
    pub fn name(&self, index: u8) -> FragmentName {
        FragmentName { owner: self.owner, pack: self.pack.id, index }
    }
}

impl Map {
    pub fn load(db: Arc<Db<Rows>>) -> io::Result<Self> {
        let (mut reports, mut first_seen) = (HashMap::<DeviceId, Report>::new(), HashMap::new());
        for (key, version) in db.lock().all(Table::MapVersion)? {
            reports.entry(DeviceId(id_in(&key))).or_default().version = version;
        }
        for (key, items) in db.lock().all::<Vec<Item>>(Table::MapBucket)? {
            let report = reports.entry(DeviceId(id_in(&key))).or_default();
            items.iter().for_each(|item| report.digests.toggle(item.name.pack, item.name.index, item.rank));
            first_seen.extend(items.iter().map(|item| (item.name.pack, None)));
            report.buckets.insert(key.last().copied().unwrap_or_default(), items);
        }
        Ok(Self {
            db,
            reports,
            failed_audits: BTreeSet::new(),
            suspects: BTreeSet::new(),
            tidied_packs: first_seen.len(),
            first_seen,
        })
    }

    pub fn digests(&self, device: DeviceId) -> Digests {
        self.reports.get(&device).map(|report| report.digests.clone()).unwrap_or_default()
    }

    /// Returns whether a core fragment was lost. One that only became spare was not.
    pub fn update(&mut self, device: DeviceId, version: u64, changes: Changes) -> bool {
        let is_new = !self.reports.contains_key(&device);
        let (report, mut has_lost) = (self.reports.entry(device).or_default(), false);
        if std::mem::replace(&mut report.version, version) != version || is_new {
            self.db.lock().put(Table::MapVersion.key(&[&device.0]), &version);
        }
        for (bucket, items) in changes {
            let old = report.buckets.remove(&bucket).unwrap_or_default();
            old.iter().chain(&items).for_each(|item| report.digests.toggle(item.name.pack, item.name.index, item.rank));
            for item in &old {
                let rank = items.binary_search_by_key(&item.name, |it| it.name).ok().map(|at| items[at].rank);
                has_lost |= item.rank == Rank::Core && matches!(rank, None | Some(Rank::Damaged));
                if matches!(rank, None | Some(Rank::Damaged)) {
                    self.failed_audits.remove(&(device, item.name));
                }
            }
            items
                .iter()
                .for_each(|item| _ = self.first_seen.entry(item.name.pack).or_insert_with(|| Some(Instant::now())));
            self.db.lock().put(Table::MapBucket.key(&[&device.0, &[bucket]]), &items);
            report.buckets.insert(bucket, items);
        }
        self.tidy();
        has_lost
    }

    /// Notes a fragment that a repairer placed. The holder's next report has the last word.
    pub fn add(&mut self, device: DeviceId, item: Item) {
        let Some(report) = self.reports.get_mut(&device) else { return };
        let (bucket, version) = (item.name.pack.bucket(), report.version);
        let mut items = report.buckets.get(&bucket).cloned().unwrap_or_default();
        items.retain(|known| (known.name.owner, known.name.pack) != (item.name.owner, item.name.pack));
        items.insert(items.partition_point(|known| known.name < item.name), item);
        let bytes = item.pack.map_or(0, |pack| pack.fragment_length().into());
        report.room.free_bytes = report.room.free_bytes.saturating_sub(bytes);
        self.failed_audits.remove(&(device, item.name));
        self.update(device, version, vec![(bucket, items)]);
    }

    /// Returns whether a failure is news.
    pub fn audited(&mut self, device: DeviceId, name: FragmentName, has_failed: bool) -> bool {
        self.suspects.remove(&(device, name));
        if !has_failed {
            self.failed_audits.remove(&(device, name));
        }
        let is_news =
            has_failed && self.failed_audits.len() < MAX_FAILED_AUDITS && self.failed_audits.insert((device, name));
        if let Some(report) = self.reports.get(&device).filter(|_| is_news) {
            let others = report.buckets.values().flatten().filter(|item| item.rank != Rank::Damaged);
            let is_trusted = |it: &_| !self.failed_audits.contains(it) && !self.suspects.contains(it);
            let more: Vec<_> =
                others.map(|it| (device, it.name)).filter(is_trusted).take(SUSPECTS_PER_FAILURE).collect();
            self.suspects.extend(more);
        }
        is_news
    }

    /// Forgets the packs that no holder lists any more, once they may be most of those that it remembers.
    fn tidy(&mut self) {
        let items = || self.reports.values().flat_map(|report| report.buckets.values());
        if self.first_seen.len() > 2 * self.tidied_packs + MAX_BUCKET_ITEMS {
            let listed: HashSet<_> = items().flatten().map(|item| item.name.pack).collect();
            self.first_seen.retain(|pack, _| listed.contains(pack));
            self.tidied_packs = self.first_seen.len();
        }
    }

    pub fn forget(&mut self, device: DeviceId) {
        let mut rows = self.db.lock();
        rows.delete(Table::MapVersion.key(&[&device.0]));
        self.reports
            .remove(&device)
            .iter()
            .flat_map(|report| report.buckets.keys())
            .for_each(|&bucket| rows.delete(Table::MapBucket.key(&[&device.0, &[bucket]])));
        self.failed_audits.retain(|(holder, _)| *holder != device);
    }

    /// The packs in one bucket. A holder that misstates a pack's shape makes a pack of its own.
    pub fn packs(&self, bucket: u8, with_failed: bool) -> Vec<PackView> {
        let mut packs = HashMap::<_, Vec<_>>::new();
        for (&device, report) in &self.reports {
            for item in report.buckets.get(&bucket).into_iter().flatten() {
                let counts =
                    item.rank != Rank::Damaged && (with_failed || !self.failed_audits.contains(&(device, item.name)));
                if let Some(pack) = item.pack.filter(|_| counts) {
                    packs
                        .entry((item.name.owner, pack))
                        .or_default()
                        .push((Source { device, index: item.name.index }, item.rank));
                }
            }
        }
        let first_seen = |pack: PackRef| self.first_seen.get(&pack.id).copied().flatten();
        packs
            .into_iter()
            .map(|((owner, pack), holdings)| PackView { owner, pack, holdings, first_seen: first_seen(pack) })
            .collect()
    }

    pub fn pack(&self, owner: OwnerId, id: PackId, with_failed: bool) -> Option<PackView> {
        let candidates =
            self.packs(id.bucket(), with_failed).into_iter().filter(|view| (view.owner, view.pack.id) == (owner, id));
        candidates.max_by_key(|view| view.holdings.len())
    }
}
