//! Packs that are sealed, and that too few holders have taken so far.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::format::erasure::Parts;
use crate::format::ids::PackId;
use crate::format::manifest::PackRef;
use crate::format::pack::{SealedPack, Table};
use crate::policy::redundancy::Code;
use crate::policy::room::Admission;

/// A sealed pack with its name.
pub struct PreparedPack {
    pub pack: PackRef,
    pub bytes: Bytes,
    pub table: Table,
    pub admission: Admission,
    pub parts: Parts,
}

impl PreparedPack {
    /// This hashes the whole pack.
    pub fn new(sealed: SealedPack, code: Code, admission: Admission) -> Arc<Self> {
        let SealedPack { bytes, table, epoch } = sealed;
        let parts = Parts::of(&bytes, code.needed);
        let pack =
            PackRef { id: parts.id(), length: bytes.len() as u32, needed: code.needed, total: code.total, epoch };
        Arc::new(Self { pack, bytes, table, admission, parts })
    }
}

/// Some holders have fragments of these already. Sealing their chunks again would waste those.
#[derive(Default)]
pub struct UnplacedPacks(Mutex<Vec<Arc<PreparedPack>>>);

impl UnplacedPacks {
    pub fn push(&self, prepared: Arc<PreparedPack>) {
        self.0.lock().push(prepared);
    }

    pub fn pop(&self) -> Option<Arc<PreparedPack>> {
        self.0.lock().pop()
    }

    pub fn contains(&self, id: PackId) -> bool {
        self.0.lock().iter().any(|prepared| prepared.pack.id == id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}
