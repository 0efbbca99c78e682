//! The holders at one moment, and what follows from that for a pack.

use std::collections::BTreeSet;

use crate::circle::Peer;
use crate::format::ids::DeviceId;
use crate::format::index::Link;
use crate::format::inventory::Rank;
use crate::format::manifest::PackRef;
use crate::policy::copies::{Condition, Fragment, Holders, Pack};
use crate::policy::redundancy::Plan;
use crate::repository::index::PackState;

pub struct Outlook {
    pub plan: Plan,
    /// The members that offer space and are not gone, online or not.
    pub holders: Vec<Peer>,
    /// The members that have said in this run that they have nothing of this owner's.
    pub empty: BTreeSet<DeviceId>,
    /// The members whose fragments count, as the policy sees them.
    pub witnesses: Holders<DeviceId>,
    /// A prune on another device could release what this one relies on.
    pub is_claim_unheard: bool,
}

impl Outlook {
    pub fn counts(&self, device: DeviceId) -> bool {
        self.witnesses.counts(device)
    }

    pub fn online_holders(&self) -> impl Iterator<Item = &Peer> {
        self.holders.iter().filter(|peer| peer.is_online)
    }

    /// Whether every one of some members that may have fragments is online and has its store.
    pub fn has_heard_all(&self, members: &[Peer]) -> bool {
        members.iter().all(|peer| self.witnesses.is_online(peer.device) || !self.may_hold(peer))
    }

    /// A member that offers no space any more keeps what nobody has taken from it.
    pub fn may_hold(&self, member: &Peer) -> bool {
        member.offers_space() || !self.empty.contains(&member.device)
    }

    /// A pack as the policy sees it.
    pub fn pack(&self, pack: PackRef, state: &PackState) -> Pack<DeviceId> {
        let good = state.holdings.iter().filter(|holding| holding.is_good());
        let fragments =
            good.map(|good| Fragment { holder: good.device, index: good.index, is_core: good.rank == Rank::Core });
        Pack {
            code: pack.code(),
            target: self.target(pack),
            is_own: state.is_own,
            unasked: state.unasked.iter().filter(|&&device| self.counts(device)).count(),
            fragments: fragments.collect(),
        }
    }

    /// The good core fragments that are distinct and on distinct holders, this device aside.
    pub fn fragments(&self, pack: PackRef, state: &PackState) -> Vec<(DeviceId, u8)> {
        self.pack(pack, state).cores(|device| self.counts(device))
    }

    pub fn target(&self, pack: PackRef) -> usize {
        self.plan.target(pack.code()).into()
    }

    pub fn condition(&self, pack: PackRef, state: &PackState) -> Condition {
        self.witnesses.condition(&self.pack(pack, state))
    }

    pub fn is_readable(&self, pack: PackRef, state: &PackState) -> bool {
        matches!(self.condition(pack, state), Condition::Whole | Condition::Short)
    }

    /// Whether a chunk is lost in every one of its places. So is one that has none.
    pub fn are_all_lost(&self, places: &[(Link, PackState)]) -> bool {
        places.iter().all(|(link, state)| self.is_lost(link.pack, state))
    }

    /// Whether waiting for holders is of no use. Nobody keeps a released pack for long.
    fn is_lost(&self, pack: PackRef, state: &PackState) -> bool {
        match self.condition(pack, state) {
            Condition::Whole | Condition::Short => false,
            Condition::Unconfirmed => state.is_released,
            Condition::Lost => true,
        }
    }

    pub fn is_readable_now(&self, pack: PackRef, state: &PackState) -> bool {
        self.pack(pack, state).lacking(|device| self.witnesses.is_online(device)) == 0
    }
}
