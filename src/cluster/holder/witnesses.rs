//! Finds out what the other holders really have of a pack, before this one gives up its own fragment.

use std::sync::Arc;

use futures::future::join_all;
use tokio::time::timeout;

use super::inquirer::{Held, Inquirer};
use crate::circle::{Peer, Peers};
use crate::format::ids::DeviceId;
use crate::format::inventory::{FragmentName, Rank};
use crate::format::manifest::PackRef;
use crate::format::wire::{FragmentSource, Purpose};
use crate::fragments::{Examiner, Finding, PATIENCE};
use crate::policy::repair_plan::hand_over::{Proven, Witness};

pub struct Testimony {
    /// Every holder that answered. A fragment that it could not prove counts as none.
    pub witnesses: Vec<Witness<DeviceId>>,
    /// The fragments that they say they have.
    pub claimed: Vec<FragmentSource>,
}

pub struct Witnesses {
    pub(super) this_device: DeviceId,
    pub(super) peers: Arc<Peers>,
    pub(super) inquirer: Arc<Inquirer>,
    pub(super) examiner: Arc<Examiner>,
}

impl Witnesses {
    pub async fn hear(&self, own: FragmentName, pack: PackRef) -> Testimony {
        let ask = async |peer: Peer| {
            let held = timeout(PATIENCE, self.inquirer.ask(peer.device, own.owner, pack.id)).await.ok()?.ok()?;
            Some((peer, held))
        };
        let answers = join_all(self.peers.holders_of(own.owner).into_iter().map(ask)).await;
        let answers: Vec<_> = answers.into_iter().flatten().collect();
        let claim =
            |(peer, held): &(Peer, Held)| held.fragment.map(|(index, _)| FragmentSource { device: peer.device, index });
        let claimed: Vec<_> = answers.iter().filter_map(claim).collect();
        let proven = self.proven(own, pack, claimed.clone()).await;
        let mut witnesses = Vec::new();
        for (peer, held) in answers {
            let fragment = match held
                .fragment
                .filter(|&(index, _)| proven.contains(&FragmentSource { device: peer.device, index }))
            {
                Some((index, Rank::Core)) => Some(Proven::Core(index)),
                Some((index, Rank::Spare)) => Some(Proven::Spare(index)),
                Some((_, Rank::Damaged)) | None => None,
            };
            witnesses.push(Witness {
                id: peer.device,
                is_owners: peer.owner == own.owner,
                is_staying: held.is_staying,
                fragment,
                site: peer.card.and_then(|card| card.site.clone()),
                core_bytes: held.room.core_bytes,
            });
        }
        Testimony { witnesses, claimed }
    }

    /// The fragments that pass a challenge. This device's own takes part, so that minted ones are compared with it.
    pub async fn proven(
        &self,
        own: FragmentName,
        pack: PackRef,
        mut others: Vec<FragmentSource>,
    ) -> Vec<FragmentSource> {
        others.push(FragmentSource { device: self.this_device, index: own.index });
        let findings = self.examiner.examine(own.owner, pack, Purpose::Audit).challenge(&others).await;
        findings.with(Finding::Good).collect()
    }
}
