//! Clears this device's index of the packs whose release has ended, and of the snapshots that went with them.

use std::io;
use std::sync::Arc;

use derive_new::new;

use super::roots::Roots;
use crate::circle::Peers;
use crate::format::ids::{OwnerId, PackId};
use crate::heads::Heads;
use crate::heads::fates::Stage;
use crate::repository::history::Snapshots;
use crate::repository::holders::{HolderStatus, Outlook};
use crate::repository::index::{Index, Packs};

#[derive(new)]
pub struct Sweeper {
    owner: OwnerId,
    peers: Arc<Peers>,
    heads: Heads,
    packs: Arc<Packs>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    snapshots: Arc<Snapshots>,
}

impl Sweeper {
    /// It blocks, and the caller commits.
    pub fn sweep(&self, roots: &Roots) -> io::Result<()> {
        let outlook = self.holders.outlook();
        for (id, state) in self.packs.all() {
            if state.is_released && self.has_ended(&outlook, id) {
                self.index.drop_pack(id)?;
            }
        }
        for link in self.index.queued_files()? {
            if self.has_ended(&outlook, link.pack.id) || self.is_beyond_recall(&outlook, link.pack.id) {
                self.index.unqueue_file(link);
            }
        }
        for (id, snapshot) in self.snapshots.forgotten()? {
            if !roots.snapshots.contains_key(&id)
                && let Some(page) = snapshot.root.directory().and_then(|root| root.page)
                && self.index.locate(page)?.is_empty()
            {
                self.index.drop_snapshot(id);
            }
        }
        Ok(())
    }

    fn has_ended(&self, outlook: &Outlook, id: PackId) -> bool {
        let is_ended = matches!(self.heads.fate(self.owner, id.0), Ok(Some(fate)) if fate.stage == Stage::Ended);
        is_ended && self.packs.get(id).holdings.iter().all(|holding| !outlook.counts(holding.device))
    }

    /// Whether a pack is lost, and no member that counts as gone could bring it back.
    fn is_beyond_recall(&self, outlook: &Outlook, id: PackId) -> bool {
        let has_none_absent =
            || self.peers.own_holders().iter().all(|peer| outlook.counts(peer.device) || !outlook.may_hold(peer));
        self.packs.get(id).is_written_off && has_none_absent()
    }
}
