//! The inventories themselves, in memory and in the database, and which of their fragments are in doubt.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::view::PackView;
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::{Digests, FragmentName, Item, MAX_BUCKET_ITEMS, Rank};
use crate::format::wire::{MAX_FAILED_AUDITS, Room};
use crate::fragments::inventory::Changes;
use crate::policy::copies::Fragment;

/// A failed audit has this many more of its holder's fragments challenged, so a holder that has none is found out.
const SUSPECTS_PER_FAILURE: usize = 4;

/// The map under its lock, which is taken before the store's and the database's.
pub struct SharedMap {
    map: Mutex<FragmentMap>,
    losses: Notify,
}

impl SharedMap {
    pub fn load(db: Arc<Db<Rows>>) -> io::Result<Self> {
        Ok(Self { map: Mutex::new(FragmentMap::load(db)?), losses: Notify::new() })
    }

    pub fn lock(&self) -> MutexGuard<'_, FragmentMap> {
        self.map.lock()
    }

    /// A loss is certain, so repair should not wait for its interval.
    pub fn announce_loss(&self) {
        self.losses.notify_one();
    }

    /// Returns at once if a loss was announced since the last time.
    pub async fn next_loss(&self) {
        self.losses.notified().await;
    }
}

/// One holder's inventory.
#[derive(Default)]
pub struct Report {
    pub version: u64,
    digests: Digests,
    buckets: BTreeMap<u8, Vec<Item>>,
    pub first_hand: Option<FirstHand>,
}

/// What is known only from the holder itself, in this run.
pub struct FirstHand {
    pub heard_at: Duration,
    pub room: Room,
    pub budget: u64,
    pub accused: Vec<DeviceId>,
}

impl Report {
    pub fn items(&self) -> impl Iterator<Item = &Item> {
        self.buckets.values().flatten()
    }

    fn toggle_digests(&mut self, items: &[Item]) {
        for item in items {
            self.digests.toggle(item.name.pack, item.name.index, item.rank);
        }
    }
}

/// Whether the view of a pack has the fragments that failed an audit. It never has damaged ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailedAudits {
    Included,
    LeftOut,
}

pub struct FragmentMap {
    db: Arc<Db<Rows>>,
    loaded_at: Instant,
    reports: HashMap<DeviceId, Report>,
    failed_audits: BTreeSet<(DeviceId, FragmentName)>,
    /// These fragments are to be challenged, because another device found them wrong or their holder failed an audit.
    suspects: BTreeSet<(DeviceId, FragmentName)>,
    first_seen: HashMap<PackId, Option<Duration>>,
    /// How many packs `first_seen` had when it was last tidied.
    tidied_packs: usize,
}

impl FragmentMap {
    fn load(db: Arc<Db<Rows>>) -> io::Result<Self> {
        let mut reports = HashMap::<DeviceId, Report>::new();
        let mut first_seen = HashMap::new();
        for (key, version) in db.lock().all(Table::MapVersion)? {
            reports.entry(DeviceId(id_in(&key))).or_default().version = version;
        }
        for (key, items) in db.lock().all::<Vec<Item>>(Table::MapBucket)? {
            let report = reports.entry(DeviceId(id_in(&key))).or_default();
            report.toggle_digests(&items);
            first_seen.extend(items.iter().map(|item| (item.name.pack, None)));
            report.buckets.insert(key.last().copied().unwrap_or_default(), items);
        }
        Ok(Self {
            db,
            loaded_at: Instant::now(),
            reports,
            failed_audits: BTreeSet::new(),
            suspects: BTreeSet::new(),
            tidied_packs: first_seen.len(),
            first_seen,
        })
    }

    /// Every moment in the map is the time since it was loaded.
    pub fn now(&self) -> Duration {
        self.loaded_at.elapsed()
    }

    pub fn report(&self, device: DeviceId) -> Option<&Report> {
        self.reports.get(&device)
    }

    pub fn digests(&self, device: DeviceId) -> Digests {
        self.reports.get(&device).map(|report| report.digests.clone()).unwrap_or_default()
    }

    pub fn versions(&self) -> Vec<(DeviceId, u64)> {
        self.reports.iter().map(|(&device, report)| (device, report.version)).collect()
    }

    /// The devices that any holder has accused.
    pub fn accused(&self) -> impl Iterator<Item = DeviceId> {
        let heard = self.reports.values().filter_map(|report| report.first_hand.as_ref());
        heard.flat_map(|first_hand| first_hand.accused.iter().copied())
    }

    /// Takes in a holder's own word. Returns whether a core fragment was lost.
    pub fn hear(&mut self, device: DeviceId, version: u64, changes: Changes, first_hand: FirstHand) -> bool {
        // Two pulls can cross. The one that began later knows more.
        let earlier = self.reports.get(&device).and_then(|report| report.first_hand.as_ref());
        if earlier.is_some_and(|earlier| earlier.heard_at > first_hand.heard_at) {
            return false;
        }
        let has_lost = self.update(device, version, changes);
        self.reports.entry(device).or_default().first_hand = Some(first_hand);
        has_lost
    }

    /// Returns whether a core fragment was lost. One that only became spare was not.
    pub fn update(&mut self, device: DeviceId, version: u64, changes: Changes) -> bool {
        if self.reports.get(&device).is_none_or(|report| report.version != version) {
            self.db.lock().put(Table::MapVersion.key(&[&device.0]), &version);
        }
        let now = self.now();
        let report = self.reports.entry(device).or_default();
        report.version = version;
        let mut has_lost = false;
        for (bucket, items) in changes {
            let old = report.buckets.remove(&bucket).unwrap_or_default();
            report.toggle_digests(&old);
            report.toggle_digests(&items);
            for item in &old {
                let found = items.binary_search_by_key(&item.name, |listed| listed.name);
                if !found.is_ok_and(|at| items[at].rank != Rank::Damaged) {
                    has_lost |= item.rank == Rank::Core;
                    self.failed_audits.remove(&(device, item.name));
                }
            }
            for item in &items {
                self.first_seen.entry(item.name.pack).or_insert(Some(now));
            }
            self.db.lock().put(Table::MapBucket.key(&[&device.0, &[bucket]]), &items);
            report.buckets.insert(bucket, items);
        }
        self.tidy();
        has_lost
    }

    /// Notes a fragment that a repairer placed. The holder's next report has the last word.
    pub fn add(&mut self, device: DeviceId, item: Item) {
        let Some(report) = self.reports.get_mut(&device) else { return };
        let bucket = item.name.pack.bucket();
        let mut items = report.buckets.get(&bucket).cloned().unwrap_or_default();
        items.retain(|known| (known.name.owner, known.name.pack) != (item.name.owner, item.name.pack));
        items.insert(items.partition_point(|known| known.name < item.name), item);
        if let Some(FirstHand { room, .. }) = &mut report.first_hand {
            let bytes = item.pack.map_or(0, |pack| pack.fragment_length().into());
            room.free_bytes = room.free_bytes.saturating_sub(bytes);
        }
        let version = report.version;
        self.failed_audits.remove(&(device, item.name));
        self.update(device, version, vec![(bucket, items)]);
    }

    pub fn failed_audits(&self) -> Vec<(DeviceId, FragmentName)> {
        self.failed_audits.iter().copied().collect()
    }

    pub fn pass_audit(&mut self, device: DeviceId, name: FragmentName) {
        self.suspects.remove(&(device, name));
        self.failed_audits.remove(&(device, name));
    }

    /// Returns whether the failure is news.
    pub fn fail_audit(&mut self, device: DeviceId, name: FragmentName) -> bool {
        self.suspects.remove(&(device, name));
        if self.failed_audits.len() >= MAX_FAILED_AUDITS || !self.failed_audits.insert((device, name)) {
            return false;
        }
        if let Some(report) = self.reports.get(&device) {
            let others = report.items().filter(|item| item.rank != Rank::Damaged).map(|item| (device, item.name));
            let is_trusted = |other: &_| !self.failed_audits.contains(other) && !self.suspects.contains(other);
            let more: Vec<_> = others.filter(is_trusted).take(SUSPECTS_PER_FAILURE).collect();
            self.suspects.extend(more);
        }
        true
    }

    /// Takes another device's word that fragments are wrong, as far as there is room for it.
    pub fn suspect(&mut self, fragments: impl IntoIterator<Item = (DeviceId, FragmentName)>) {
        let room = MAX_FAILED_AUDITS.saturating_sub(self.suspects.len());
        self.suspects.extend(fragments.into_iter().take(room));
    }

    /// Gives every fragment that has failed another chance.
    pub fn retry_failed_audits(&mut self) {
        self.suspects.extend(self.failed_audits.iter().copied());
    }

    pub fn take_suspect(&mut self) -> Option<FragmentName> {
        self.suspects.pop_first().map(|(_, name)| name)
    }

    /// Forgets the packs that no holder lists any more, once they may be most of those that it remembers.
    fn tidy(&mut self) {
        if self.first_seen.len() > 2 * self.tidied_packs + MAX_BUCKET_ITEMS {
            let listed: HashSet<_> = self.reports.values().flat_map(Report::items).map(|item| item.name.pack).collect();
            self.first_seen.retain(|pack, _| listed.contains(pack));
            self.tidied_packs = self.first_seen.len();
        }
    }

    pub fn forget_all_but(&mut self, staying: &BTreeSet<DeviceId>) {
        for (device, report) in self.reports.extract_if(|device, _| !staying.contains(device)) {
            let mut rows = self.db.lock();
            rows.delete(Table::MapVersion.key(&[&device.0]));
            for &bucket in report.buckets.keys() {
                rows.delete(Table::MapBucket.key(&[&device.0, &[bucket]]));
            }
            self.failed_audits.retain(|(holder, _)| *holder != device);
        }
    }

    /// The packs in one bucket. A holder that misstates a pack's shape makes a pack of its own.
    pub fn packs(&self, bucket: u8, failed: FailedAudits) -> Vec<PackView> {
        let mut packs = HashMap::<_, Vec<_>>::new();
        for (&holder, report) in &self.reports {
            for item in report.buckets.get(&bucket).into_iter().flatten() {
                let is_left_out = failed == FailedAudits::LeftOut && self.failed_audits.contains(&(holder, item.name));
                if let Some(pack) = item.pack
                    && item.rank != Rank::Damaged
                    && !is_left_out
                {
                    let fragment = Fragment { holder, index: item.name.index, is_core: item.rank == Rank::Core };
                    packs.entry((item.name.owner, pack)).or_default().push(fragment);
                }
            }
        }
        let mut views = Vec::with_capacity(packs.len());
        for ((owner, pack), fragments) in packs {
            views.push(PackView {
                owner,
                pack,
                fragments,
                first_seen: self.first_seen.get(&pack.id).copied().flatten(),
            });
        }
        views
    }

    /// A pack in the shape that most holders give it.
    pub fn pack(&self, owner: OwnerId, id: PackId, failed: FailedAudits) -> Option<PackView> {
        let shapes =
            self.packs(id.bucket(), failed).into_iter().filter(|view| view.owner == owner && view.pack.id == id);
        shapes.max_by_key(|view| view.fragments.len())
    }
}
