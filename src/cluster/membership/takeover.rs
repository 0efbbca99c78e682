//! Before a machine that is online is shut out, others take over what only it has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;

use super::sole_copies::{Found, SoleCopy, SoleCopyFinder};
use crate::circle::Circle;
use crate::cluster::map::job;
use crate::cluster::master::Orders;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::wire::Purpose;
use crate::policy::repair_plan::takeover::Taker;
use crate::repository::write::HeadSender;
use crate::runtime::{Meter, report};

pub struct Takeover {
    pub(super) circle: Arc<Circle>,
    pub(super) finder: Arc<SoleCopyFinder>,
    pub(super) orders: Arc<Orders>,
    pub(super) head_sender: Arc<HeadSender>,
}

impl Takeover {
    /// Copies what only `leaving` have to other holders, but for the backup of `expelled`. Returns what nobody took.
    pub async fn take_over(
        &self,
        leaving: &BTreeSet<DeviceId>,
        expelled: Option<OwnerId>,
        meter: &Meter,
    ) -> Result<Vec<SoleCopy>> {
        if !self.finder.can_ask_any(leaving) {
            return Ok(Vec::new());
        }
        report(meter, "asking what only that machine has", 0, 0);
        let Found { copies, mut room } = self.find_wanted(leaving, expelled).await?;
        if copies.is_empty() {
            return Ok(copies);
        }
        room.retain(|device, _| !leaving.contains(device));
        let total_bytes = copies.iter().map(|copy| u64::from(copy.pack.length)).sum();
        let mut done_bytes = 0;
        for SoleCopy { owner, pack, fragments } in copies {
            report(meter, "copying it to other machines", done_bytes, total_bytes);
            done_bytes += u64::from(pack.length);
            let rebuild = fragments.rebuild(self.takers(owner, &room), pack.fragment_length());
            match self.orders.repair(self.circle.own_device(), job(owner, pack, Purpose::Repair, rebuild)).await {
                Ok(placed) => {
                    for taker in placed {
                        let left = room.entry(taker.device).or_default();
                        *left = left.saturating_sub(pack.fragment_length().into());
                    }
                }
                Err(error) => tracing::debug!("pack {} was not taken over: {error}", pack.id),
            }
        }
        self.head_sender.push_heads().await?;
        // Only the holders' own lists say that it worked.
        Ok(self.find_wanted(leaving, expelled).await?.copies)
    }

    async fn find_wanted(&self, leaving: &BTreeSet<DeviceId>, expelled: Option<OwnerId>) -> Result<Found> {
        let mut found = self.finder.find(leaving).await?;
        found.copies.retain(|copy| Some(copy.owner) != expelled && self.circle.welcomes(copy.owner));
        Ok(found)
    }

    fn takers(&self, owner: OwnerId, room: &BTreeMap<DeviceId, u64>) -> Vec<Taker<DeviceId>> {
        let roster = self.circle.roster();
        let mut takers = Vec::new();
        for (&id, &core_bytes) in room {
            let Some(host) = roster.owner_of(id) else { continue };
            // A copy on the machine that has the folder is no backup of it.
            let is_writer = id == self.circle.own_device() && owner == self.circle.own_owner();
            if roster.clusters.holds_for(host, owner) && !is_writer {
                takers.push(Taker { id, is_owners: host == owner, core_bytes });
            }
        }
        takers
    }
}
