//! `verify`: challenges the holders, never the cache.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::survivors::Survivors;
use crate::circle::{Circle, Peers};
use crate::format::ids::{DeviceId, PackId, SnapshotId};
use crate::format::keys::Keys;
use crate::format::manifest::PackRef;
use crate::format::pack;
use crate::format::wire::Purpose;
use crate::fragments::{Finding, Judge, Rebuilt};
use crate::repository::error::Result;
use crate::repository::history::{IndexReader, Snapshots};
use crate::repository::holders::{HolderStatus, Outlook, Placement, Surveyor};
use crate::repository::index::{Database, HolderRecords, Packs, Records};
use crate::repository::tree::VolumePath;
use crate::runtime::{Meter, Tasks, report};

const MAX_LISTED_PATHS: usize = 10_000;
const CHALLENGES_AT_ONCE: usize = 8;

/// It crosses the control socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Depth {
    /// Each holder proves a random range of each fragment.
    Sample,
    /// Every fragment is fetched, and every pack decrypted.
    Full,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verified {
    pub packs: u64,
    pub good_fragments: u64,
    /// They are readable, with fewer proven fragments than their target.
    pub short_packs: u64,
    pub unreadable_packs: u64,
    /// Each holder's name, with its damaged or missing fragments since the last `verify`.
    pub damaged: Vec<(String, u64)>,
    /// The holders that could not be asked.
    pub silent: Vec<String>,
    /// The paths in the newest snapshot, up to a limit.
    pub lost_paths: Vec<String>,
    pub lost_path_count: u64,
    /// The older snapshots that cannot be restored in full.
    pub incomplete_snapshots: Vec<SnapshotId>,
}

impl Verified {
    fn add_lost(&mut self, path: &VolumePath) {
        self.lost_path_count += 1;
        if self.lost_paths.len() < MAX_LISTED_PATHS {
            self.lost_paths.push(path.to_string());
        }
    }
}

struct Checked {
    pack: PackRef,
    good: usize,
    is_readable: bool,
    silent: Vec<DeviceId>,
}

#[derive(new)]
pub struct Verifier {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    database: Database,
    packs: Arc<Packs>,
    records: Arc<Records>,
    holder_records: Arc<HolderRecords>,
    holders: Arc<HolderStatus>,
    placement: Arc<Placement>,
    surveyor: Arc<Surveyor>,
    snapshots: Arc<Snapshots>,
    index_reader: Arc<IndexReader>,
    survivors: Arc<Survivors>,
    tasks: Tasks,
}

impl Verifier {
    /// It stops when the caller drops it, except while it walks the snapshots.
    pub async fn verify(self: &Arc<Self>, depth: Depth, meter: &Meter) -> Result<Verified> {
        self.placement.require_unheld()?;
        report(meter, "asking the holders", 0, 0);
        self.surveyor.dial_and_survey(Duration::ZERO).await;
        // An index file that cannot be read shows below, as its pack.
        self.index_reader.try_read().await;

        let (mut verified, unreadable) = self.check_packs(depth, meter).await;
        let damage = self.holder_records.take_damage();
        verified.damaged = damage.into_iter().map(|(device, count)| (self.circle.name_of(device), count)).collect();
        self.records.losses.update(|losses| losses.has_lost_history &= !unreadable.is_empty());
        self.database.commit().await?;
        // Content that was lost before any index listed it has no pack to challenge.
        if unreadable.is_empty() && self.records.losses.get().missing_files == 0 {
            return Ok(verified);
        }
        report(meter, "finding the files that are affected", 0, 0);
        let this = self.clone();
        self.tasks.job(async move || this.find_affected(verified, unreadable).await).await
    }

    /// Returns the packs that cannot be read too.
    async fn check_packs(&self, depth: Depth, meter: &Meter) -> (Verified, HashSet<PackId>) {
        let outlook = self.holders.outlook();
        let mut packs = Vec::new();
        let mut unreadable = HashSet::new();
        self.packs.each_in_use(|pack, state| {
            if state.is_written_off {
                unreadable.insert(pack.id);
            } else {
                packs.push(pack);
            }
        });

        let total_bytes = packs.iter().map(|pack| u64::from(pack.length)).sum();
        let mut done_bytes = 0;
        let mut verified = Verified { packs: packs.len() as u64, ..Verified::default() };
        let mut silent = BTreeSet::new();
        let at_once = if depth == Depth::Full { 1 } else { CHALLENGES_AT_ONCE };
        let checks = futures::stream::iter(packs).map(|pack| self.check_pack(&outlook, pack, depth));
        let mut checks = checks.buffer_unordered(at_once);
        while let Some(checked) = checks.next().await {
            verified.good_fragments += checked.good as u64;
            if !checked.is_readable {
                unreadable.insert(checked.pack.id);
                verified.unreadable_packs += 1;
            } else if checked.good < outlook.target(checked.pack) {
                verified.short_packs += 1;
            }
            silent.extend(checked.silent);
            done_bytes += u64::from(checked.pack.length);
            report(meter, "verifying", done_bytes, total_bytes);
        }
        verified.silent = silent.into_iter().map(|device| self.circle.name_of(device)).collect();
        (verified, unreadable)
    }

    async fn check_pack(&self, outlook: &Outlook, pack: PackRef, depth: Depth) -> Checked {
        let mut holdings = self.packs.get(pack.id).holdings;
        holdings.retain(|holding| outlook.counts(holding.device) || holding.device == self.keys.device);
        holdings.sort_by_key(|holding| (!holding.is_good(), holding.index));
        let (rebuilt, findings) = match depth {
            Depth::Full => self.surveyor.rebuild(pack, &holdings, Purpose::Audit, Judge::All).await,
            Depth::Sample => (None, self.surveyor.challenge(pack, &holdings).await),
        };

        let good = findings.with(Finding::Good).filter(|source| source.device != self.keys.device).count();
        let indexes: HashSet<_> = findings.with(Finding::Good).map(|source| source.index).collect();
        let is_enough = indexes.len() >= pack.needed.into();
        // Without a rebuilt pack, the fragments of holders that did answer cannot be judged either.
        let is_silent = |&device: &DeviceId| is_enough || depth == Depth::Sample || !self.peers.is_online(device);
        let silent = findings.with(Finding::Silent).map(|source| source.device).filter(is_silent).collect();
        let is_readable = is_enough && (depth == Depth::Sample || self.decrypts(pack, rebuilt).await);
        Checked { pack, good, is_readable, silent }
    }

    async fn decrypts(&self, pack: PackRef, rebuilt: Option<Rebuilt>) -> bool {
        let Some(rebuilt) = rebuilt else { return false };
        let keys = self.keys.clone();
        self.tasks.blocking(move || pack::check(&keys, pack.epoch, &rebuilt.bytes).is_ok()).await
    }

    async fn find_affected(&self, mut verified: Verified, unreadable: HashSet<PackId>) -> Result<Verified> {
        let mut inspection = self.survivors.inspect(unreadable);
        let newest = self.snapshots.newest().unwrap_or_else(|_| {
            verified.add_lost(&VolumePath::default());
            None
        });
        if let Some(newest) = &newest {
            inspection.is_whole(newest, &mut |path| verified.add_lost(path)).await;
        }
        for (id, snapshot) in self.snapshots.kept()? {
            if Some(&snapshot) != newest.as_ref() && !inspection.is_whole(&snapshot, &mut |_| {}).await {
                verified.incomplete_snapshots.push(id);
            }
        }
        self.records.losses.update(|losses| losses.has_lost_history = !verified.incomplete_snapshots.is_empty());
        Ok(verified)
    }
}
