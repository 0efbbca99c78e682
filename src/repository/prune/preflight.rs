//! What a device must have heard and read before it may prune.

use std::sync::Arc;

use derive_new::new;

use crate::circle::{Circle, Peers};
use crate::format::ids::DeviceId;
use crate::format::index::Link;
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::policy::reliance::has_quorum;
use crate::repository::error::{Result, Wait};
use crate::repository::history::{Adopter, History, IndexReader, Orphans, Search};
use crate::repository::holders::HolderStatus;
use crate::repository::index::Packs;

/// Whether a device will publish nothing more of what it has uploaded, as far as a prune with the turn can know.
pub fn has_finished(keys: &Keys, circle: &Circle, writer: DeviceId) -> bool {
    writer == keys.device || circle.roster().is_removed(writer)
}

#[derive(new)]
pub struct Preflight {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    heads: Heads,
    packs: Arc<Packs>,
    holders: Arc<HolderStatus>,
    history: Arc<History>,
    index_reader: Arc<IndexReader>,
    orphans: Arc<Orphans>,
    adopter: Arc<Adopter>,
}

impl Preflight {
    /// A device that hears few of the others may lack heads and claims.
    pub fn require_quorum(&self) -> Result<()> {
        let outlook = self.holders.outlook();
        let holders = outlook.holders.len();
        let online = outlook.online_holders().count();
        if !has_quorum(online, holders) {
            return Err(Wait::Quorum { online, holders }.into());
        }
        // Heads that no holder has are lost for good, and so is whatever they released.
        let may_lack_heads = outlook.witnesses.awaits_history || online < holders;
        if may_lack_heads && !self.heads.is_complete(self.keys.owner)? {
            return Err(Wait::History.into());
        }
        if self.history.has_unreadable_head(self.keys.owner) {
            return Err(Wait::LaterRelease.into());
        }
        Ok(())
    }

    /// A released index file that cannot be read is no failure.
    pub async fn read_indexes(&self) -> Result<()> {
        match self.index_reader.read_with_released().await {
            Err(error) if !self.history.has_read_indexes()? => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// No pack is released unread: it may be all that is left of a snapshot whose head was lost.
    pub async fn read_orphans(&self) -> Result<()> {
        // An index file that a member may yet bring back would list some of them, and say that a snapshot needs them.
        let may_return = |link: &Link| {
            let holdings = self.packs.get(link.pack.id).holdings;
            holdings.iter().any(|holding| self.circle.roster().is_member(holding.device))
        };
        let outlook = self.holders.outlook();
        let has_absent =
            self.peers.own_holders().iter().any(|peer| outlook.may_hold(peer) && !outlook.counts(peer.device));
        let is_in_doubt = has_absent || self.history.unread_indexes()?.iter().any(may_return);
        let search = if is_in_doubt { Search::Snapshots } else { Search::Everything };
        self.orphans.search(search, |writer| has_finished(&self.keys, &self.circle, writer)).await?;
        Ok(self.adopter.adopt().await?)
    }
}
