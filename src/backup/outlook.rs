//! How safe the backup is, given who is in the circle now.

use std::collections::HashSet;
use std::io;

use super::ledger::{Holding, PackState};
use super::remote::{Remote, tips_digest};
use crate::format::ids::{ChunkId, DeviceId, PackId};
use crate::format::index::Link;
use crate::format::inventory::Rank;
use crate::format::manifest::PackRef;
use crate::format::wire::Refusal;
use crate::net::Peer;
use crate::policy::Probability;
use crate::policy::redundancy::Plan;

pub struct Outlook {
    pub plan: Plan,
    /// The members that offer space and are not gone, online or not.
    pub holders: Vec<Peer>,
    /// The members whose fragments count. One that is away counts; one that is gone, or has lost its store, does not.
    counted: HashSet<DeviceId>,
    this_device: DeviceId,
    /// About to be written off, so no new snapshot may rely on them, even if they reappear.
    pub abandoned: HashSet<PackId>,
    /// Holders that have never said what they have.
    pub unsurveyed: usize,
    is_claim_unheard: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Whole,
    /// Readable, with fewer fragments than its target.
    Short,
    /// Too few fragments are known, but holders that have not answered yet may have them.
    Unconfirmed,
    Lost,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    pub short_packs: usize,
    pub unconfirmed_packs: usize,
    pub lost_packs: usize,
    pub missing_files: u64,
    pub is_relearning: bool,
    /// On how many other devices the newest head is, and should be. None before the first snapshot.
    pub head_copies: Option<(usize, usize)>,
    pub survives: usize,
    pub packs: usize,
    /// Of the pack that has the least to spare.
    pub weakest_fragments: usize,
    /// Among the short packs.
    pub largest_target: usize,
    /// The other devices that have fragments.
    pub holders: usize,
}

impl Health {
    pub fn is_at_risk(&self) -> bool {
        self.lost_packs + self.unconfirmed_packs > 0 || self.missing_files > 0 || self.is_relearning
    }

    pub fn is_head_stored(&self) -> bool {
        self.head_copies.is_none_or(|(copies, _)| copies > 0)
    }

    pub fn lacks_head_copies(&self) -> bool {
        self.head_copies.is_some_and(|(copies, target)| copies < target)
    }

    pub fn is_short(&self) -> bool {
        self.short_packs > 0 || self.lacks_head_copies()
    }
}

impl Outlook {
    pub fn counts(&self, device: DeviceId) -> bool {
        self.counted.contains(&device)
    }

    /// Good core fragments, distinct and on distinct holders, this device aside. Whole copies are all distinct.
    pub fn fragments(&self, pack: PackRef, state: &PackState) -> Vec<(DeviceId, u8)> {
        self.distinct(pack, state.holdings.iter().filter(|holding| holding.rank == Rank::Core))
    }

    fn distinct<'a>(&self, pack: PackRef, holdings: impl Iterator<Item = &'a Holding>) -> Vec<(DeviceId, u8)> {
        let mut found: Vec<(DeviceId, u8)> = Vec::new();
        for holding in holdings.filter(|holding| holding.is_good() && self.counts(holding.device)) {
            if found
                .iter()
                .all(|&(device, index)| device != holding.device && (index != holding.index || pack.needed == 1))
            {
                found.push((holding.device, holding.index));
            }
        }
        found
    }

    pub fn target(&self, pack: PackRef) -> usize {
        self.plan.target(pack.code()).into()
    }

    pub fn condition(&self, pack: PackRef, state: &PackState) -> Condition {
        // Beyond what a pack was written with, the master may judge its target otherwise, and make a fragment spare.
        let (core, target) = (self.fragments(pack, state).len(), self.target(pack));
        if core >= target || (core >= pack.total.into() && self.distinct(pack, state.holdings.iter()).len() >= target) {
            return Condition::Whole;
        }
        let usable = state
            .holdings
            .iter()
            .filter(|it| it.is_good() && (self.counts(it.device) || it.device == self.this_device));
        let readable = usable.map(|holding| holding.index).collect::<HashSet<_>>().len();
        match usize::from(pack.needed).saturating_sub(readable) {
            0 => Condition::Short,
            lacking if !state.is_own && lacking <= self.unsurveyed => Condition::Unconfirmed,
            _ => Condition::Lost,
        }
    }

    pub fn is_readable(&self, pack: PackRef, state: &PackState) -> bool {
        matches!(self.condition(pack, state), Condition::Whole | Condition::Short)
    }
}

impl Remote {
    pub fn outlook(&self) -> Outlook {
        let settings = self.settings();
        let lineage = self.ledger.lineage.get();
        let record = |device| self.ledger.holders.get(device);
        let mut present = self.net.peers();
        present.retain(|peer| {
            peer.connection.is_some()
                || peer.gone <= Probability(0.5)
                || peer.away + peer.unheard <= settings.typical_downtime
        });
        // Another device of this owner that was never seen is most likely the one whose disk died.
        present.retain(|peer| peer.owner != self.keys.owner || peer.was_seen);
        let counted = present.iter().map(|peer| peer.device).filter(|&it| !record(it).is_storeless).collect();
        present.retain(|peer| peer.card.as_ref().is_some_and(|card| card.offer_bytes > 0));
        let availabilities: Vec<_> = present.iter().map(|peer| peer.availability).collect();
        Outlook {
            plan: Plan::new(settings.wish(), &availabilities),
            unsurveyed: present.iter().filter(|peer| !record(peer.device).is_surveyed).count(),
            holders: present,
            counted,
            is_claim_unheard: lineage.is_claim_unheard || lineage.relearning.is_some(),
            abandoned: HashSet::new(),
            this_device: self.keys.device,
        }
    }

    pub fn health(&self, outlook: &Outlook) -> io::Result<Health> {
        let code = outlook.plan.data;
        let losses = usize::from(code.total - code.needed);
        let mut health =
            Health { missing_files: self.ledger.losses.get().missing_files, survives: usize::MAX, ..Health::default() };
        health.is_relearning = self.ledger.lineage.get().relearning.is_some();
        let mut holders = HashSet::new();
        self.ledger.each_pack(|pack, state| {
            match outlook.condition(pack, state) {
                _ if state.is_written_off => return,
                Condition::Whole => {}
                Condition::Short => {
                    health.short_packs += 1;
                    health.largest_target = health.largest_target.max(outlook.target(pack));
                }
                Condition::Unconfirmed => health.unconfirmed_packs += 1,
                Condition::Lost => health.lost_packs += 1,
            }
            let fragments = outlook.fragments(pack, state);
            let spare = fragments.len().saturating_sub(pack.needed.into());
            if spare < health.survives {
                (health.survives, health.weakest_fragments) = (spare, fragments.len());
            }
            health.packs += 1;
            holders.extend(fragments.into_iter().map(|(device, _)| device));
        });
        health.holders = holders.len();
        health.unconfirmed_packs += usize::from(!self.has_read_indexes()?);
        let mut keepers = outlook.holders.len().saturating_sub(usize::from(code.needed) - 1).min(losses + 1);
        let tips = self.tips()?;
        if !tips.is_empty() {
            let tips = tips_digest(&tips);
            keepers = self
                .ledger
                .holders
                .all()
                .iter()
                .filter(|&(&device, it)| it.tips == Some(tips) && outlook.counts(device))
                .count();
            health.head_copies = Some((keepers, outlook.holders.len().min(losses + 1)));
        }
        health.survives = if health.is_at_risk() { 0 } else { health.survives.min(keepers.saturating_sub(1)) };
        Ok(health)
    }

    /// Whether some member has answered that this device was removed.
    pub fn is_refused(&self) -> bool {
        self.net.peers().iter().any(|peer| peer.problem == Some(Refusal::Removed.to_string()))
    }

    /// Why this device can back nothing up, if it is out of the circle. A removed one learns it only from refusals.
    pub fn exclusion(&self) -> Option<&'static str> {
        let is_refused = self.is_refused() && self.net.peers().iter().all(|peer| peer.connection.is_none());
        let roster = self.net.circle.roster();
        if is_refused || roster.is_removed(self.keys.device) {
            Some(
                "this machine has left the circle, or was removed from it. To come back, run `kithfs recover` with a new --home",
            )
        } else {
            roster.is_expelled(self.keys.owner).then_some(
                "this owner was expelled from the circle, and the holders will drop the backup. Run `kithfs pin /` to fetch everything first",
            )
        }
    }

    /// A pack through which a new snapshot may refer to a chunk without uploading it. A released one must be revived.
    pub(super) fn pack_with(&self, outlook: &Outlook, chunk: ChunkId, is_released: bool) -> io::Result<Option<PackId>> {
        let is_usable = |(link, state): &(Link, PackState)| {
            state.is_released == is_released
                && !state.is_written_off
                && !outlook.abandoned.contains(&link.pack.id)
                && outlook.is_readable(link.pack, state)
        };
        Ok(self.ledger.locate(chunk)?.into_iter().find(is_usable).map(|(link, _)| link.pack.id))
    }

    /// Whether the local copy of a chunk may go.
    pub(super) fn is_safe(&self, outlook: &Outlook, chunk: ChunkId) -> bool {
        let places = self.ledger.locate(chunk).ok().filter(|_| !outlook.is_claim_unheard).unwrap_or_default();
        places.iter().any(|(link, state)| !state.is_released && outlook.condition(link.pack, state) == Condition::Whole)
    }
}
