//! Decides which packs a prune releases, takes back or writes again, and does the writing.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::StreamExt;

use super::census::Counted;
use super::marks::Marks;
use super::roots::Roots;
use crate::backup::ledger::PackState;
use crate::backup::outlook::Outlook;
use crate::backup::packer::Packer;
use crate::backup::reader::Kind;
use crate::backup::remote::Remote;
use crate::backup::{Meter, Result, report};
use crate::format::ids::PackId;
use crate::format::inventory::FragmentName;
use crate::format::wire::{Evidence, Purpose};
use crate::policy::repack::{Candidate, choose, is_index_due};

pub struct Plan {
    pub roots: Roots,
    pub census: Vec<Counted>,
    pub released: BTreeSet<PackId>,
    pub revived: Vec<PackId>,
    /// The index files to release, if the index is to be written whole.
    pub old_indexes: Option<Vec<PackId>>,
    /// Positions in the census.
    pub repacked: Vec<usize>,
}

impl Remote {
    /// It blocks.
    pub(super) fn plan(self: &Arc<Self>, marks: &mut Marks, fresh: &BTreeSet<PackId>) -> Result<Plan> {
        let (roots, outlook) = (self.roots(marks)?, self.outlook());
        let census = self.census(&outlook, marks, fresh)?;
        let is_kept = |it: &Counted| it.is_needed() || roots.packs.contains(&it.pack.id);
        let is_released = |id, state: &PackState| state.is_released && !self.is_release_void(id, state);
        let mut released: BTreeSet<_> = census.iter().filter(|it| !is_kept(it)).map(|it| it.pack.id).collect();
        released.retain(|&id| !is_released(id, &self.ledger.pack(id)));
        let revived =
            census.iter().filter(|it| it.is_released && !it.is_lost && is_kept(it)).map(|it| it.pack.id).collect();

        // A chunk that no index lists may be in any pack whose contents are not known.
        let is_all_listed = marks.each().all(|mark| mark.is_counted) && self.unread_indexes()?.is_empty();
        let (listed, mut indexes) = (census.iter().map(|it| it.pack.id).collect::<BTreeSet<_>>(), Vec::new());
        for (id, state) in self.ledger.all_packs() {
            if listed.contains(&id) || roots.packs.contains(&id) || is_released(id, &state) {
                continue;
            } else if state.pack.is_some() {
                indexes.push(id);
            } else if is_all_listed && self.is_abandoned(id, &state) {
                released.insert(id);
            }
        }
        let dead_chunks = census.iter().filter(|it| released.contains(&it.pack.id)).map(|it| it.keeps.len()).sum();
        let old_indexes = is_index_due(indexes.len(), marks.each().len(), dead_chunks).then_some(indexes);
        let repacked = self.worth_repacking(&outlook, &census, &roots);
        Ok(Plan { roots, census, released, revived, old_indexes, repacked })
    }

    /// Holders keep what a removed device released, until another device releases it. That waits for one grace, in
    /// which `revoke` and `unforget` can take it back.
    fn is_release_void(&self, id: PackId, state: &PackState) -> bool {
        let fate = self.heads.fate(self.keys.owner, id.0).ok().flatten().filter(|_| !state.holdings.is_empty());
        let has_waited =
            |release| self.heads.releases().is_ok_and(|open| open.iter().all(|(_, head, _)| *head != release));
        fate.is_some_and(|fate| self.net.circle.roster().is_removed(fate.device) && has_waited(fate.head))
    }

    /// Whether a pack that no index names comes from an upload that will never be published.
    fn is_abandoned(&self, id: PackId, state: &PackState) -> bool {
        let writer = state.holdings.iter().find_map(|holding| {
            let name = FragmentName { owner: self.keys.owner, pack: id, index: holding.index };
            let fetched = self.fetch_range(holding.device, name, 0..1, Evidence::Label, Purpose::Audit);
            let manifest = self.runtime.block_on(fetched).ok()?.0?.manifest.open().ok()?;
            (manifest.pack.id == id).then_some(manifest.device)
        });
        writer.is_some_and(|writer| writer == self.keys.device || self.net.circle.roster().is_removed(writer))
            && self.unplaced.lock().iter().all(|prepared| prepared.pack.id != id)
    }

    fn worth_repacking(&self, outlook: &Outlook, census: &[Counted], roots: &Roots) -> Vec<usize> {
        // A new pack below its target would not replace the old ones.
        if self.takers(outlook, &PackState::default(), 0).len() < outlook.plan.data.total.into() {
            return Vec::new();
        }
        let is_movable = |it: &Counted| {
            let is_in_reach = self.sources(it.pack, None).len() >= it.pack.needed.into();
            it.is_needed() && is_in_reach && !roots.packs.contains(&it.pack.id)
        };
        let movable: Vec<_> = (0..census.len()).filter(|&at| is_movable(&census[at])).collect();
        let candidate = |&at: &usize| {
            let Counted { pack, live_bytes, has_trees, .. } = census[at];
            let new_code = if has_trees { outlook.plan.trees() } else { outlook.plan.data };
            Candidate { bytes: pack.length.into(), live_bytes, has_trees, code: pack.code(), new_code }
        };
        choose(&movable.iter().map(candidate).collect::<Vec<_>>()).into_iter().map(|at| movable[at]).collect()
    }

    /// Returns the new packs. It blocks.
    pub(super) fn repack(self: &Arc<Self>, plan: &Plan, marks: &mut Marks, meter: &Meter) -> Result<Vec<PackId>> {
        let (mut packer, mut done) = (Packer::new(self, self.outlook().plan), 0);
        let total = plan.repacked.iter().map(|&at| plan.census[at].live_bytes).sum();
        for counted in plan.repacked.iter().map(|&at| &plan.census[at]).take_while(|_| !meter.is_closed()) {
            let Some((_, table)) = self.ledger.contents(counted.pack.id)? else { continue };
            let ids: Vec<_> =
                table.positions().zip(&counted.keeps).filter(|(_, keeps)| **keeps).map(|((id, _), _)| id).collect();
            let mut chunks =
                std::pin::pin!(self.stream(ids.clone(), if counted.has_trees { Kind::Tree } else { Kind::Bulk }));
            for id in ids {
                // What cannot be read now stays where it is.
                let Some(Ok(bytes)) = self.runtime.block_on(chunks.next()) else { break };
                packer.add(
                    id,
                    &bytes,
                    if marks.get(id).is_some_and(|it| it.is_tree()) { Kind::Tree } else { Kind::Data },
                )?;
            }
            done += counted.live_bytes;
            report(meter, "repacking", done, total);
        }
        packer.flush()
    }
}
