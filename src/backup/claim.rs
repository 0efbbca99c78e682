//! Keeps this device's claim in step with what its folder relies on.

use std::collections::BTreeSet;
use std::io;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::remote::{PATIENCE, Remote};
use crate::disk::rows::Table;
use crate::format::claim::{Claim, MAX_CLAIMED};
use crate::format::head::MAX_PARENTS;
use crate::format::ids::{HeadId, PackId};
use crate::format::wire::Request;

/// What the changes that are in no snapshot yet may be made of.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Reliance {
    /// Besides the bases.
    pub heads: BTreeSet<HeadId>,
    pub packs: BTreeSet<PackId>,
    /// There are more packs than a claim can list.
    pub is_open: bool,
}

impl Reliance {
    /// Adds heads, unless it has more than `enough` already. The oldest matter most.
    pub fn keep_heads(&mut self, heads: &BTreeSet<HeadId>, enough: usize) {
        if self.heads.len() <= enough.min(MAX_PARENTS) {
            self.heads.extend(heads);
        }
    }

    pub fn keep_packs(&mut self, packs: impl IntoIterator<Item = PackId>) {
        self.packs.extend(packs);
        self.is_open |= self.packs.len() > MAX_CLAIMED;
        self.packs.retain(|_| !self.is_open);
    }
}

impl Remote {
    pub(super) fn reliance(&self) -> io::Result<Reliance> {
        Ok(self.ledger.db.lock().get(&Table::Reliance.key(&[]))?.unwrap_or_default())
    }

    /// All that the folder relies on: its changes, its bases and its ignored files. The packs may be too many for a claim.
    pub(super) fn with_shelter(&self, reliance: Reliance) -> Reliance {
        let shelter = self.ledger.shelter.get();
        let heads = &(&reliance.heads | &shelter.heads) | &self.ledger.lineage.get().bases;
        Reliance { heads, packs: &reliance.packs | &shelter.packs, is_open: reliance.is_open }
    }

    /// Changes what this device relies on, and signs a new claim if the current one says otherwise. Returns whether
    /// it did; the caller commits.
    pub fn claim(&self, change: impl FnOnce(&mut Reliance)) -> io::Result<bool> {
        let _claiming = self.claiming.lock();
        let before = self.reliance()?;
        let mut reliance = before.clone();
        change(&mut reliance);
        if reliance != before {
            self.ledger.db.lock().put(Table::Reliance.key(&[]), &reliance);
        }
        let (device, known) = (self.keys.device, self.heads.claim(self.keys.device)?);
        let Reliance { heads, packs, is_open } = self.with_shelter(reliance);
        let mut claim = Claim {
            device,
            counter: known.as_ref().map_or(0, |known| known.counter),
            heads,
            packs: (!is_open && packs.len() <= MAX_CLAIMED).then_some(packs),
        };
        let is_empty = claim.heads.is_empty() && claim.packs.as_ref().is_some_and(BTreeSet::is_empty);
        if !self.knows_bases() || known.map_or(is_empty, |known| known == claim) {
            return Ok(false);
        }
        claim.counter = claim.counter.saturating_add(1);
        self.heads.add_claim(&self.keys.sign(&claim), &claim)
    }

    /// Returns once the holders that are online have the claim. If no other device could prune, gossip is enough.
    pub(super) async fn push_claim(&self) -> io::Result<()> {
        let mut is_unheard = false;
        if self.net.circle.roster().has_sibling(self.keys.device) {
            let (claim, holders) = (self.heads.signed_claim(self.keys.device)?, self.outlook().holders);
            let request = Request::Publish { records: self.credentials(), heads: Vec::new(), claim };
            let prompt = holders.iter().filter(|peer| !self.is_stalling(peer.device));
            let tell = prompt.filter_map(|peer| Some(timeout(PATIENCE, peer.connection.as_ref()?.tell(&request))));
            let answers = join_all(tell.collect::<Vec<_>>()).await;
            // A prune hears more than half of them.
            is_unheard = 2 * answers.iter().flatten().flatten().count() < holders.len();
        }
        let has_changed =
            self.ledger.lineage.update(|lineage| std::mem::replace(&mut lineage.is_claim_unheard, is_unheard))
                != is_unheard;
        if has_changed { self.commit().await } else { Ok(()) }
    }
}
