//! Which holders can take a fragment now, and why too few can.

use std::sync::Arc;

use derive_new::new;

use super::outlook::Outlook;
use super::status::HolderStatus;
use crate::circle::{Peer, Peers};
use crate::format::ids::DeviceId;
use crate::format::inventory::Rank;
use crate::format::release::Feature;
use crate::fragments::Fanout;
use crate::net::Connections;
use crate::net::lanes::Lanes;
use crate::policy::placement::{Candidate, has_room};
use crate::policy::repair_plan::owner::{self, Prospect, Stake};
use crate::policy::room::Admission;
use crate::repository::error::Wait;
use crate::repository::index::{Holding, PackState, Packs};
use crate::runtime::Random;

#[derive(new)]
pub struct Placement {
    peers: Arc<Peers>,
    connections: Arc<Connections>,
    lanes: Arc<Lanes>,
    fanout: Arc<Fanout>,
    packs: Arc<Packs>,
    holders: Arc<HolderStatus>,
    random: Random,
}

impl Placement {
    /// The online holders that can take one more fragment of a pack, best first.
    pub fn takers(
        &self,
        outlook: &Outlook,
        state: &PackState,
        fragment_bytes: u32,
        admission: Admission,
    ) -> Vec<DeviceId> {
        let prospects: Vec<_> = outlook.holders.iter().map(|peer| self.prospect(outlook, state, peer)).collect();
        owner::takers(&prospects, fragment_bytes, admission, &mut self.random.generator())
    }

    fn prospect(&self, outlook: &Outlook, state: &PackState, peer: &Peer) -> Prospect<DeviceId> {
        let device = peer.device;
        let is_its_core =
            |holding: &Holding| holding.device == device && holding.is_good() && holding.rank == Rank::Core;
        let stake = if state.holdings.iter().any(is_its_core) {
            Stake::Core
        } else if state.is_held_by(device) {
            Stake::Replaceable
        } else {
            Stake::Nothing
        };
        let site = peer.card.as_ref().and_then(|card| card.site.clone());
        let connection = self.connections.get(device);
        let keeps_reserve = connection.as_ref().is_some_and(|connection| connection.has(Feature::Reserve));
        Prospect {
            candidate: Candidate { id: device, site, free_bytes: self.free_bytes(device) },
            stake,
            is_connected: connection.is_some(),
            is_stalling: self.fanout.is_stalling(device),
            has_reserve: keeps_reserve && peer.is_online && outlook.counts(device),
        }
    }

    /// How many holders can take a fragment of a new pack that is very small.
    pub fn small_pack_takers(&self, outlook: &Outlook, admission: Admission) -> usize {
        self.takers(outlook, &PackState::default(), 0, admission).len()
    }

    /// How many holders can take a fragment of a new pack that is as large as packs get.
    pub fn full_pack_takers(&self, outlook: &Outlook) -> usize {
        self.takers(outlook, &PackState::default(), outlook.plan.full_fragment_bytes(), Admission::Ordinary).len()
    }

    fn free_bytes(&self, device: DeviceId) -> u64 {
        self.holders.standing(device).free_bytes
    }

    /// Whether some pack stays short because the holders that could take a fragment of it are full.
    pub fn is_out_of_room(&self, outlook: &Outlook) -> bool {
        let rooms: Vec<_> = outlook.online_holders().map(|peer| (peer.device, self.free_bytes(peer.device))).collect();
        let mut is_out = false;
        self.packs.each_in_use(|pack, state| {
            let held = outlook.fragments(pack, state);
            let lacking = outlook.target(pack).saturating_sub(held.len());
            let others = rooms.iter().filter(|(device, _)| held.iter().all(|(holder, _)| holder != device));
            let free_bytes: Vec<_> = others.map(|(_, free_bytes)| *free_bytes).collect();
            is_out |= !state.is_written_off && owner::is_out_of_room(lacking, pack.fragment_length(), &free_bytes);
        });
        is_out
    }

    /// Fails while bulk traffic is paused, or the connection is metered.
    pub fn require_unheld(&self) -> Result<(), Wait> {
        self.lanes.hold().map_or(Ok(()), |hold| Err(Wait::Held(hold)))
    }

    /// Fails if this device is out of the circle.
    pub fn require_membership(&self) -> Result<(), Wait> {
        self.peers.exclusion().map_or(Ok(()), |exclusion| Err(Wait::Excluded(exclusion)))
    }

    /// Says what a backup that needs `needed` holders is waiting for.
    pub fn shortage(&self, needed: u8, fragment_bytes: u32) -> Wait {
        if let Err(exclusion) = self.require_membership() {
            return exclusion;
        }
        let outlook = self.holders.outlook();
        let holders = outlook.holders.len();
        let online = outlook.online_holders().count();
        if self.peers.own_holders().is_empty() {
            Wait::Alone
        } else if holders < needed.into() {
            Wait::TooFewOffers { needed, offering: holders }
        } else if online < needed.into() {
            Wait::TooFewOnline { needed, online, holders }
        } else {
            let full = outlook.online_holders().filter(|peer| !has_room(self.free_bytes(peer.device), fragment_bytes));
            Wait::OutOfRoom { needed, full: full.map(|peer| peer.name.clone()).collect() }
        }
    }
}
