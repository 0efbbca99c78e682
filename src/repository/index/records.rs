//! The repository's small records. Each is a row of its own, so a change to one needs a migration of that one only.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::disk::cached_row::CachedRow;
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::format::ids::{DeviceId, Digest, HeadId, PackId, SnapshotId};
use crate::format::index::Link;
use crate::format::tree::Time;
use crate::policy::relearning::Relearning;
use crate::repository::error::Wait;

pub struct Records {
    pub lineage: CachedRow<Lineage>,
    pub losses: CachedRow<Losses>,
    pub pruning: CachedRow<PruneRecord>,
    pub shelter: CachedRow<Shelter>,
    /// The snapshots that this device has begun to publish since the last one that got a head, oldest first.
    pub attempts: CachedRow<Vec<SnapshotId>>,
}

impl Records {
    pub fn open(db: &Arc<Db<Rows>>) -> io::Result<Self> {
        Ok(Self {
            lineage: CachedRow::open(db, Table::Lineage)?,
            losses: CachedRow::open(db, Table::Losses)?,
            pruning: CachedRow::open(db, Table::Pruning)?,
            shelter: CachedRow::open(db, Table::Shelter)?,
            attempts: CachedRow::open(db, Table::Attempts)?,
        })
    }

    /// Marks a database that begins again, before it is opened. The caller commits.
    pub fn begin_relearning(db: &Db<Rows>) {
        let lineage = Lineage { relearning: Some(Relearning::Base), ..Lineage::default() };
        db.lock().put(Table::Lineage.key(&[]), &lineage);
    }

    /// The heads that the folder descends from.
    pub fn bases(&self) -> BTreeSet<HeadId> {
        self.lineage.read(|lineage| lineage.bases.clone())
    }

    pub fn relearning(&self) -> Option<Relearning> {
        self.lineage.read(|lineage| lineage.relearning)
    }

    /// Until the bases are known, nothing is claimed, merged or published.
    pub fn require_bases(&self) -> Result<(), Wait> {
        match self.relearning() {
            None | Some(Relearning::Files) => Ok(()),
            Some(Relearning::Base | Relearning::Heads) => Err(Wait::Relearning),
        }
    }
}

/// Where the folder stands in the owner's history.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    /// The heads that the folder descends from.
    pub bases: BTreeSet<HeadId>,
    /// The heads that are only partly taken in.
    pub merging: Option<BTreeSet<HeadId>>,
    /// A prune on another device could miss this one's claim.
    pub is_claim_unheard: bool,
    /// This device took in a release that was made without knowing all that it has.
    pub needs_audit: bool,
    /// The last index files, oldest first.
    pub recent_indexes: Vec<Link>,
    pub relearning: Option<Relearning>,
}

/// What is known to be lost.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Losses {
    /// Files and directories with content that neither this machine nor the holders have.
    pub missing_files: u64,
    /// Packs were lost with chunks that could not be uploaded again, and that older snapshots may need.
    pub has_lost_history: bool,
    /// When a prune last gave up a tip that was lost for good, and which machine had made it.
    pub abandoned_tip: Option<(Time, String)>,
}

/// What ignored files need from the holders.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shelter {
    pub packs: BTreeSet<PackId>,
    /// Whole snapshots stay while an ignored directory cannot be listed.
    pub heads: BTreeSet<HeadId>,
    pub bytes: u64,
}

/// How the daily prune is faring.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PruneRecord {
    pub pruned_at: Option<Time>,
    /// Why the last attempt failed, if it did.
    pub obstacle: Option<String>,
}

/// What this owner remembers of one holder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct HolderRecord {
    /// Its whole inventory has been seen.
    pub is_surveyed: bool,
    /// When it last said what it has, by this device's wall clock.
    pub confirmed_at: Option<Time>,
    /// Its store was not there when it last answered.
    pub is_storeless: bool,
    /// The digest of the tips that it is known to have.
    pub tips: Option<Digest>,
    /// Damaged fragments found on it since the last `verify`.
    pub damaged_fragments: u64,
}

pub struct HolderRecords(CachedRow<BTreeMap<DeviceId, HolderRecord>>);

impl HolderRecords {
    pub fn open(db: &Arc<Db<Rows>>) -> io::Result<Self> {
        CachedRow::open(db, Table::Holders).map(Self)
    }

    pub fn all(&self) -> BTreeMap<DeviceId, HolderRecord> {
        self.0.get()
    }

    pub fn get(&self, device: DeviceId) -> HolderRecord {
        self.0.read(|all| all.get(&device).copied()).unwrap_or_default()
    }

    pub fn update<R>(&self, device: DeviceId, change: impl FnOnce(&mut HolderRecord) -> R) -> R {
        self.0.update(|all| change(all.entry(device).or_default()))
    }

    /// Returns the counts of damaged fragments, and starts them again.
    pub fn take_damage(&self) -> Vec<(DeviceId, u64)> {
        self.0.update(|all| {
            let damaged = all.iter_mut().filter(|(_, record)| record.damaged_fragments > 0);
            damaged.map(|(&device, record)| (device, std::mem::take(&mut record.damaged_fragments))).collect()
        })
    }
}
