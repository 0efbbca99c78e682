//! Copies the live chunks of wasteful packs into new ones, so that the old ones can be released.

use std::sync::Arc;

use derive_new::new;
use futures::StreamExt;

use super::planner::Plan;
use crate::format::ids::PackId;
use crate::policy::repack::{Candidate, choose, within_reserve};
use crate::policy::room::Admission;
use crate::repository::census::Counted;
use crate::repository::error::Result;
use crate::repository::holders::{HolderStatus, Outlook, Placement};
use crate::repository::index::Index;
use crate::repository::read::ChunkReader;
use crate::repository::tree::{Kind, Marks};
use crate::repository::write::{Packer, Packing};
use crate::runtime::{Meter, report};

/// The packs that are worth copying, and how their copies get in.
pub struct Repacking<'a> {
    pub packs: Vec<&'a Counted>,
    admission: Admission,
}

#[derive(new)]
pub struct Repacker {
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    placement: Arc<Placement>,
    reader: Arc<ChunkReader>,
    packing: Packing,
}

impl Repacker {
    pub fn choose<'a>(&self, plan: &'a Plan) -> Repacking<'a> {
        let outlook = self.holders.outlook();
        let packs = self.worth_repacking(&outlook, plan);
        if self.placement.full_pack_takers(&outlook) >= outlook.plan.data.total.into() {
            return Repacking { packs, admission: Admission::Ordinary };
        }
        let sizes: Vec<_> = packs.iter().map(|counted| (counted.pack.length.into(), counted.live_bytes)).collect();
        let fitting = within_reserve(&sizes, outlook.plan.data.needed);
        Repacking { packs: fitting.into_iter().map(|at| packs[at]).collect(), admission: Admission::Reserve }
    }

    fn worth_repacking<'a>(&self, outlook: &Outlook, plan: &'a Plan) -> Vec<&'a Counted> {
        // A new pack below its target would not replace the old ones.
        if self.placement.small_pack_takers(outlook, Admission::Reserve) < outlook.plan.data.total.into() {
            return Vec::new();
        }
        let is_movable = |counted: &&Counted| {
            counted.is_needed()
                && self.holders.is_in_reach(counted.pack)
                && !plan.roots.packs.contains(&counted.pack.id)
        };
        let movable: Vec<_> = plan.census.iter().filter(is_movable).collect();
        let candidate = |counted: &&Counted| {
            let Counted { pack, live_bytes, has_trees, .. } = **counted;
            let new_code = if has_trees { outlook.plan.trees() } else { outlook.plan.data };
            Candidate { bytes: pack.length.into(), live_bytes, has_trees, code: pack.code(), new_code }
        };
        let candidates: Vec<_> = movable.iter().map(candidate).collect();
        choose(&candidates).into_iter().map(|at| movable[at]).collect()
    }

    /// Returns the new packs.
    pub async fn repack(&self, repacking: &Repacking<'_>, marks: &mut Marks, meter: &Meter) -> Result<Vec<PackId>> {
        let mut packer = self.packing.begin(self.holders.outlook().plan, repacking.admission);
        let written = self.copy_all(&mut packer, &repacking.packs, marks, meter).await;
        packer.close().await;
        written
    }

    async fn copy_all(
        &self,
        packer: &mut Packer<'_>,
        packs: &[&Counted],
        marks: &mut Marks,
        meter: &Meter,
    ) -> Result<Vec<PackId>> {
        let total_bytes = packs.iter().map(|counted| counted.live_bytes).sum();
        let mut done_bytes = 0;
        for counted in packs {
            if meter.is_closed() {
                break;
            }
            self.copy(packer, counted, marks).await?;
            done_bytes += counted.live_bytes;
            report(meter, "repacking", done_bytes, total_bytes);
        }
        packer.flush().await
    }

    async fn copy(&self, packer: &mut Packer<'_>, counted: &Counted, marks: &mut Marks) -> Result<()> {
        let Some((_, table)) = self.index.contents(counted.pack.id)? else { return Ok(()) };
        let kept = table.positions().zip(&counted.keeps).filter(|(_, keeps)| **keeps);
        let ids: Vec<_> = kept.map(|((id, _), _)| id).collect();
        let read_as = if counted.has_trees { Kind::Tree } else { Kind::Bulk };
        let mut chunks = std::pin::pin!(self.reader.stream(ids.clone(), read_as));
        for id in ids {
            // What cannot be read now stays where it is.
            let Some(Ok(bytes)) = chunks.next().await else { break };
            let kind = if marks.get(id).is_some_and(|mark| mark.is_tree()) { Kind::Tree } else { Kind::Data };
            packer.add(id, &bytes, kind)?;
            packer.send_full().await?;
        }
        Ok(())
    }
}
