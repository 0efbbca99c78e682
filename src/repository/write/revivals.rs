//! Finds the released packs that a new head must take back, because its snapshots need them.

use std::collections::BTreeSet;
use std::sync::Arc;

use derive_new::new;

use crate::format::ids::{OwnerId, PackId};
use crate::format::index::Snapshot;
use crate::heads::Heads;
use crate::repository::census::{self, Counted};
use crate::repository::error::Result;
use crate::repository::history::{Claims, History, IndexReader, Snapshots};
use crate::repository::holders::HolderStatus;
use crate::repository::index::{Index, Packs, Records};
use crate::repository::read::ChunkReader;
use crate::repository::tree::Marks;

/// Whether to read the snapshots' trees. Without that, only what this device has claimed is looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audit {
    /// Only if a release may have been made without knowing all that this device has.
    IfNeeded,
    Always,
}

pub struct Revivals {
    pub packs: Vec<PackId>,
    /// The snapshots are whole once those packs are back.
    pub is_intact: bool,
}

#[derive(new)]
pub struct Reviver {
    owner: OwnerId,
    heads: Heads,
    packs: Arc<Packs>,
    index: Arc<Index>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    reader: Arc<ChunkReader>,
    history: Arc<History>,
    snapshots: Arc<Snapshots>,
    claims: Arc<Claims>,
    index_reader: Arc<IndexReader>,
}

impl Reviver {
    pub async fn revivals(&self, snapshots: &[Snapshot], audit: Audit) -> Result<Revivals> {
        let reliance = self.claims.of_changes();
        let mut revived = reliance.packs;
        revived.retain(|&id| self.history.may_be_released(id));

        let has_released = || self.packs.all().iter().any(|(id, _)| self.history.may_be_released(*id));
        let needs_audit =
            self.records.lineage.read(|lineage| lineage.needs_audit) || (reliance.is_open && has_released());
        let is_intact =
            if audit == Audit::Always || needs_audit { self.audit(snapshots, &mut revived).await? } else { true };
        Ok(Revivals { packs: revived.into_iter().collect(), is_intact })
    }

    /// Adds what these and all the kept snapshots need. Returns whether these are whole then.
    async fn audit(&self, snapshots: &[Snapshot], revived: &mut BTreeSet<PackId>) -> Result<bool> {
        let mut is_certain = self.index_reader.read_with_released().await.is_ok();
        let mut marks = Marks::default();
        let mut are_read = true;
        marks.is_vital = true;
        for snapshot in snapshots {
            are_read &= marks.add(&self.reader, snapshot).await.is_empty();
        }
        marks.is_vital = false;
        for (_, snapshot) in self.snapshots.kept()? {
            is_certain &= marks.add(&self.reader, &snapshot).await.is_empty();
        }
        is_certain &= are_read;

        let outlook = self.holders.outlook();
        let census = census::take(&self.index, &self.packs, &outlook, &mut marks, &BTreeSet::new())?;
        let is_wanted = |counted: &&Counted| {
            let is_in_doubt = counted.is_released && !is_certain;
            !counted.is_lost && (is_in_doubt || (counted.is_needed() && self.history.may_be_released(counted.pack.id)))
        };
        revived.extend(census.iter().filter(is_wanted).map(|counted| counted.pack.id));

        // What is missing may be with a holder that has not answered, in any pack that is still in its grace.
        if outlook.witnesses.unsurveyed > 0 && !(is_certain && marks.each().all(|mark| mark.has_home)) {
            for (owner, release, _) in self.heads.releases()? {
                if owner == self.owner
                    && let Some(head) = self.heads.open(release)?
                {
                    revived.extend(head.pruning.released);
                }
            }
        }
        Ok(are_read && marks.each().all(|mark| mark.has_home || !mark.is_vital))
    }
}
