//! Decides which packs a prune releases, takes back or writes again, and does the writing.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::StreamExt;

use super::census::Counted;
use super::marks::Marks;
use super::roots::Roots;
use crate::backup::ledger::PackState;
use crate::backup::orphans::{Orphan, Orphans};
use crate::backup::outlook::Outlook;
use crate::backup::packer::Packer;
use crate::backup::reader::Kind;
use crate::backup::remote::Remote;
use crate::backup::{Meter, Result, report};
use crate::format::ids::{DeviceId, PackId};
use crate::net::Peer;
use crate::policy::repack::{Candidate, choose, is_index_due, within_reserve};
use crate::policy::room::Admission;

pub struct Plan {
    pub roots: Roots,
    pub census: Vec<Counted>,
    pub released: BTreeSet<PackId>,
    pub revived: Vec<PackId>,
    /// The index files to release, if the index is to be written whole.
    pub old_indexes: Option<Vec<PackId>>,
    /// Positions in the census.
    pub repacked: Vec<usize>,
    pub admission: Admission,
}

/// Whether a member may have fragments. One that has never offered space has none.
pub(super) fn may_hold(peer: &Peer) -> bool {
    peer.card.as_ref().is_some_and(|card| card.offer_bytes > 0)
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
        let unread: BTreeSet<_> = self.unread_indexes()?.iter().map(|link| link.pack.id).collect();
        let is_all_listed = marks.each().all(|mark| mark.is_counted) && unread.is_empty();
        let (listed, mut indexes) = (census.iter().map(|it| it.pack.id).collect::<BTreeSet<_>>(), Vec::new());
        for (id, state) in self.ledger.all_packs() {
            if listed.contains(&id) || roots.packs.contains(&id) || unread.contains(&id) || is_released(id, &state) {
                continue;
            } else if state.pack.is_some() {
                indexes.push(id);
            } else if is_all_listed && self.is_abandoned(&outlook, id, &state) {
                released.insert(id);
            }
        }
        let dead_chunks = census.iter().filter(|it| released.contains(&it.pack.id)).map(|it| it.keeps.len()).sum();
        let old_indexes = is_index_due(indexes.len(), marks.each().len(), dead_chunks).then_some(indexes);
        let holders = usize::from(outlook.plan.data.total);
        let is_roomy =
            self.takers(&outlook, &PackState::default(), outlook.plan.full_fragment_bytes()).len() >= holders;
        let admission = if is_roomy { Admission::Ordinary } else { Admission::Reserve };
        let mut repacked = self.worth_repacking(&outlook, &census, &roots);
        if !is_roomy {
            let sizes: Vec<_> =
                repacked.iter().map(|&at| (census[at].pack.length.into(), census[at].live_bytes)).collect();
            repacked = within_reserve(&sizes, outlook.plan.data.needed).into_iter().map(|at| repacked[at]).collect();
        }
        Ok(Plan { roots, census, released, revived, old_indexes, repacked, admission })
    }

    /// Holders keep what a removed device released, until another device releases it. That waits for one grace, in
    /// which `revoke` and `unforget` can take it back.
    fn is_release_void(&self, id: PackId, state: &PackState) -> bool {
        let fate = self.heads.fate(self.keys.owner, id.0).ok().flatten().filter(|_| !state.holdings.is_empty());
        let has_waited =
            |release| self.heads.releases().is_ok_and(|open| open.iter().all(|(_, head, _)| *head != release));
        fate.is_some_and(|fate| self.net.circle.roster().is_removed(fate.device) && has_waited(fate.head))
    }

    /// Whether a pack that no index names is a stub of an upload that will never be published. One that can be read has
    /// been read by now, and then it has a name. So only one that all members together cannot rebuild goes unread.
    fn is_abandoned(self: &Arc<Self>, outlook: &Outlook, id: PackId, state: &PackState) -> bool {
        let has_heard_all =
            self.net.peers().iter().all(|peer| outlook.witnesses.is_online(peer.device) || !may_hold(peer));
        let is_stub =
            |Orphan { pack, writer }| self.has_finished(writer) && outlook.pack(pack, state).lacking(|_| true) > 0;
        has_heard_all
            && self.unplaced.lock().iter().all(|prepared| prepared.pack.id != id)
            && self.runtime.block_on(Orphans(self).describe(id)).is_some_and(is_stub)
    }

    /// Whether a device will publish nothing more of what it has uploaded, as far as a prune with the turn can know.
    pub(super) fn has_finished(&self, writer: DeviceId) -> bool {
        writer == self.keys.device || self.net.circle.roster().is_removed(writer)
    }

    fn worth_repacking(&self, outlook: &Outlook, census: &[Counted], roots: &Roots) -> Vec<usize> {
        // A new pack below its target would not replace the old ones.
        if self.takers_with_reserve(outlook, &PackState::default(), 0).len() < outlook.plan.data.total.into() {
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
        let mut packer = Packer::new(self, self.outlook().plan, plan.admission);
        let mut done = 0;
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
