//! The two steps of a prune: the long one, during which snapshots go on, and the short one that writes the head.

use std::collections::BTreeSet;
use std::sync::Arc;

use derive_new::new;
use serde::{Deserialize, Serialize};

use super::lost_tips::LostTips;
use super::planner::{Plan, Planner};
use super::repacker::Repacker;
use super::roots::devices_of;
use super::sweeper::Sweeper;
use crate::circle::Circle;
use crate::format::head::Pruning;
use crate::format::ids::{OwnerId, PackId, SnapshotId};
use crate::format::text::names;
use crate::heads::Heads;
use crate::policy::room::Admission;
use crate::repository::census::Counted;
use crate::repository::error::{RepositoryError, Result};
use crate::repository::history::IntakeStopped;
use crate::repository::index::{Database, Index, Listed, Packs, Records};
use crate::repository::tree::Marks;
use crate::repository::write::{HeadWriter, IndexWriter, Listing, NewHead, Written};
use crate::runtime::{Clock, Meter};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Pruned {
    pub forgotten: Vec<Listed>,
    pub released_packs: usize,
    pub repacked_packs: usize,
    /// This is before coding, and less what was written in their place.
    pub freed_bytes: u64,
    pub lagging: BTreeSet<String>,
    /// The snapshots that stay, although the holders have lost part of them.
    pub incomplete: Vec<SnapshotId>,
    /// The machines whose last snapshot was given up for lost.
    pub abandoned: Vec<String>,
}

/// What the first step leaves for the second.
pub struct Prepared {
    marks: Marks,
    written: BTreeSet<PackId>,
    repacked_packs: usize,
}

#[derive(new)]
pub struct Pruner {
    owner: OwnerId,
    circle: Arc<Circle>,
    database: Database,
    heads: Heads,
    packs: Arc<Packs>,
    index: Arc<Index>,
    records: Arc<Records>,
    index_writer: Arc<IndexWriter>,
    head_writer: Arc<HeadWriter>,
    planner: Arc<Planner>,
    repacker: Arc<Repacker>,
    lost_tips: Arc<LostTips>,
    sweeper: Arc<Sweeper>,
    clock: Clock,
}

impl Pruner {
    /// What a prune is expected to do. Nothing is written.
    pub async fn preview(&self) -> Result<Pruned> {
        let plan = self.planner.plan(&mut Marks::default(), &self.index.unindexed_packs()?).await?;
        let repacked = self.repacker.choose(&plan).packs;
        let waste_bytes: u64 = repacked.iter().map(|counted| u64::from(counted.pack.length) - counted.live_bytes).sum();
        let mut expected = self.summary(&plan, &BTreeSet::new(), repacked.len());
        expected.released_packs += repacked.len();
        expected.freed_bytes += waste_bytes;
        Ok(expected)
    }

    /// Marks what is needed, and repacks. It releases nothing.
    pub async fn prepare(&self, meter: &Meter) -> Result<Prepared> {
        let mut marks = Marks::default();
        let plan = self.planner.plan(&mut marks, &self.index.unindexed_packs()?).await?;
        let repacking = self.repacker.choose(&plan);
        let written = match self.repacker.repack(&repacking, &mut marks, meter).await {
            // Holders that are full get room from what is released anyway.
            Err(RepositoryError::Waiting(_)) => BTreeSet::new(),
            written => written?.into_iter().collect(),
        };
        self.database.commit().await?;
        let repacked_packs = if written.is_empty() { 0 } else { repacking.packs.len() };
        Ok(Prepared { marks, written, repacked_packs })
    }

    /// Plans again and writes the head, which the caller pushes. `current` stands for all the bases. The index must
    /// list nothing from a head that the new one does not descend from, which is why its intake is stopped.
    pub async fn finish(&self, prepared: Prepared, current: SnapshotId, _: &IntakeStopped<'_>) -> Result<Pruned> {
        let Prepared { mut marks, written, repacked_packs } = prepared;
        let unindexed = self.index.unindexed_packs()?;
        let plan = self.planner.plan(&mut marks, &(&written | &unindexed)).await?;
        let (abandoned, writers): (Vec<_>, BTreeSet<_>) = self.lost_tips.find()?.into_iter().unzip();
        let pruned =
            Pruned { abandoned: writers.into_iter().collect(), ..self.summary(&plan, &written, repacked_packs) };
        let mut pruning = Pruning {
            released: plan.released.iter().copied().collect(),
            revived: plan.revived.clone(),
            forgotten: plan.roots.forgotten.iter().map(|(id, _)| *id).collect(),
            remembered: Vec::new(),
            honoured: Some(plan.roots.honoured.clone()),
        };
        let has_news = pruning.count() > 0 || plan.old_indexes.is_some() || !abandoned.is_empty();
        if has_news || self.has_opposed_release()? {
            let index = self.write_index(&plan, &mut pruning).await?;
            keep_what_is_not_replaced(&plan, &(&unindexed - &index.packs), &mut pruning);
            self.head_writer.write(NewHead { abandoned, ..NewHead::amending(current, index, pruning) }).await?;
            if !pruned.abandoned.is_empty() {
                let note = (self.clock.time(), names(&pruned.abandoned));
                self.records.losses.update(|losses| losses.abandoned_tip = Some(note));
            }
        }
        self.sweeper.sweep(&plan.roots)?;
        self.database.commit().await?;
        Ok(pruned)
    }

    /// A release that a later claim holds up needs a new head that honours that claim, even with nothing else to say.
    fn has_opposed_release(&self) -> Result<bool> {
        let devices = devices_of(&self.circle, self.owner);
        let mut own = self.heads.releases()?.into_iter().filter(|(owner, ..)| *owner == self.owner);
        Ok(own.any(|(owner, release, _)| matches!(self.heads.is_unopposed(owner, release, &devices), Ok(false))))
    }

    /// If it writes the index whole, it releases the old files too.
    async fn write_index(&self, plan: &Plan, pruning: &mut Pruning) -> Result<Written> {
        let mut news = self.index_writer.news(&plan.revived, Vec::new())?;
        news.packs.retain(|id| !plan.released.contains(id));
        if let Some(old_indexes) = &plan.old_indexes {
            match self.index_writer.write(self.whole_listing(plan), Admission::Ordinary).await {
                Ok(index) => {
                    pruning.released.extend(old_indexes);
                    return Ok(index);
                }
                Err(RepositoryError::Waiting(wait)) => tracing::debug!("the index is not written whole: {wait}"),
                Err(error) => return Err(error),
            }
        }
        self.index_writer.write_if_possible(news).await
    }

    fn whole_listing(&self, plan: &Plan) -> Listing {
        let stays = |id: &PackId| {
            !plan.released.contains(id) && (!self.packs.get(*id).is_released || plan.revived.contains(id))
        };
        let packs = plan.census.iter().map(|counted| counted.pack.id).filter(stays).collect();
        Listing { packs, snapshots: plan.roots.snapshots.values().cloned().collect(), previous: Vec::new() }
    }

    fn summary(&self, plan: &Plan, written: &BTreeSet<PackId>, repacked_packs: usize) -> Pruned {
        let bytes = |ids: &BTreeSet<PackId>| -> u64 {
            ids.iter().filter_map(|&id| self.packs.get(id).pack).map(|pack| u64::from(pack.length)).sum()
        };
        Pruned {
            forgotten: plan.roots.forgotten.clone(),
            released_packs: plan.released.len(),
            repacked_packs,
            freed_bytes: bytes(&plan.released).saturating_sub(bytes(written)),
            lagging: plan.roots.lagging.clone(),
            incomplete: plan.roots.incomplete.clone(),
            abandoned: Vec::new(),
        }
    }
}

/// A pack that no index file lists cannot stand in for one that is released.
fn keep_what_is_not_replaced(plan: &Plan, unlisted: &BTreeSet<PackId>, pruning: &mut Pruning) {
    let is_unlisted_home = |counted: &Counted| counted.is_needed() && unlisted.contains(&counted.pack.id);
    if plan.census.iter().any(is_unlisted_home) {
        let with_live_chunks = plan.census.iter().filter(|counted| counted.has_marked);
        let replaced: BTreeSet<_> = with_live_chunks.map(|counted| counted.pack.id).collect();
        pruning.released.retain(|id| !replaced.contains(id));
    }
}
