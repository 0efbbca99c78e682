//! The little that a holder takes although it is full, so that an owner can record a deletion and so free its space.

use std::sync::Arc;

use tokio::sync::watch;

use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::format::ids::OwnerId;
use crate::format::wire::Refusal;
use crate::policy::room::DELETION_RESERVE_BYTES;
use crate::settings::Settings;
use crate::store::fragments::Store;

/// Its methods block.
pub struct Reserve {
    pub(super) store: Arc<Store>,
    pub(super) db: Arc<Db<Rows>>,
    pub(super) settings: watch::Receiver<Settings>,
}

impl Reserve {
    /// The most that an owner may have here with the reserve, if that leaves room for `cost` more. It is counted from
    /// the least that the owner has had since the store became full, so using the reserve again and again gains
    /// nothing.
    pub fn ceiling(&self, owner: OwnerId, cost: u64) -> Result<u64, Refusal> {
        let stored = self.store.stored_bytes(Some(owner));
        // A host that offers nothing, or that has nothing of this owner's to be freed, keeps no reserve.
        if self.settings.borrow().offer_bytes == 0 || stored == 0 {
            return Err(Refusal::Full);
        }
        let key = Table::Reserved.key(&[&owner.0]);
        let mut rows = self.db.lock();
        let earlier = rows.get::<u64>(&key).map_err(|_| Refusal::Disk)?;
        let baseline = earlier.map_or(stored, |earlier| earlier.min(stored));
        rows.put(key, &baseline);
        let ceiling = baseline + DELETION_RESERVE_BYTES;
        if stored + cost <= ceiling { Ok(ceiling) } else { Err(Refusal::Full) }
    }

    /// A fragment of this owner's has found room in the ordinary way, so the store is no longer full.
    pub fn reset(&self, owner: OwnerId) {
        let key = Table::Reserved.key(&[&owner.0]);
        let mut rows = self.db.lock();
        if matches!(rows.has(&key), Ok(true)) {
            rows.delete(key);
        }
    }
}
