//! Keeps count of what the holders have lost: the packs to upload again, and the files that are nowhere.

use std::collections::HashSet;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use crate::circle::Peers;
use crate::folder::error::Result;
use crate::format::ids::{Digest, PackId};
use crate::policy::copies::Condition;
use crate::repository::holders::{HolderStatus, Outlook};
use crate::repository::index::{Database, Index, Packs, Records};
use crate::repository::write::Shipper;

/// When this changes, a missing file may have become readable again.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Circumstances {
    /// A digest of the packs that are known and not written off.
    packs: Digest,
    online_members: usize,
}

#[derive(new)]
pub struct LossTracker {
    peers: Arc<Peers>,
    database: Database,
    packs: Arc<Packs>,
    index: Arc<Index>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    shipper: Arc<Shipper>,
    /// How things stood when the missing files were last counted.
    #[new(default)]
    counted_under: Mutex<Option<Circumstances>>,
}

impl LossTracker {
    fn circumstances(&self) -> Circumstances {
        let mut packs = Digest::default();
        self.packs.each_in_use(|pack, state| {
            if !state.is_written_off {
                packs.toggle(&pack.id.0);
            }
        });
        let online_members = self.peers.own_holders().iter().filter(|peer| peer.is_online).count();
        Circumstances { packs, online_members }
    }

    pub fn is_count_current(&self) -> bool {
        let now = self.circumstances();
        *self.counted_under.lock() == Some(now)
    }

    /// Makes the next look at the missing files count them again.
    pub fn outdate_count(&self) {
        *self.counted_under.lock() = None;
    }

    /// An ordinary round has met missing files. Only a recheck can say how many there are.
    pub fn suspect_missing(&self, files: u64) {
        self.outdate_count();
        self.records.losses.update(|losses| losses.missing_files = losses.missing_files.max(files));
    }

    /// The packs that are lost, and not written off yet.
    pub fn lost_packs(&self, outlook: &Outlook) -> HashSet<PackId> {
        let mut lost = HashSet::new();
        self.packs.each_in_use(|pack, state| {
            if !state.is_written_off && outlook.condition(pack, state) == Condition::Lost {
                lost.insert(pack.id);
            }
        });
        lost
    }

    /// Ends a recheck, which has uploaded again all that it could of the `lost` packs.
    pub async fn write_off(&self, lost: &HashSet<PackId>, missing_files: u64) -> Result<()> {
        let has_lost_history = self.has_chunks_found_nowhere_else(lost)?;
        // The files are counted before the packs are written off, so that the backup never looks safer than it is.
        self.records.losses.update(|losses| {
            losses.has_lost_history |= has_lost_history;
            losses.missing_files = missing_files;
        });
        self.records.lineage.update(|lineage| lineage.relearning = None);
        for &id in lost {
            self.packs.change(id, |state| state.is_written_off = true);
        }
        let now = self.circumstances();
        *self.counted_under.lock() = Some(now);
        Ok(self.database.commit().await?)
    }

    fn has_chunks_found_nowhere_else(&self, packs: &HashSet<PackId>) -> Result<bool> {
        let outlook = self.holders.outlook();
        for &id in packs {
            let Some((_, table)) = self.index.contents(id)? else { continue };
            for (chunk, _) in table.positions() {
                if !self.shipper.is_stored(&outlook, chunk)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
