//! The signed record that names a newest snapshot. Holders can read it; it reveals no name or content.

use serde::{Deserialize, Serialize};

use super::ids::{DeviceId, Digest, HeadId, OwnerId, SnapshotId};
use super::index::Link;
use super::record::{Record, Signable, Signed};

const MAX_PARENTS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub owner: OwnerId,
    pub device: DeviceId,
    /// The same as its snapshot's.
    pub counter: u64,
    /// The heads that this one supersedes.
    pub parents: Vec<HeadId>,
    pub snapshot: SnapshotId,
    /// The index file that lists the snapshot.
    pub index: Link,
}

impl Record for Head {
    const KIND: &'static str = "head";
    const MAX_BYTES: usize = 3 << 10;

    fn is_valid(&self) -> bool {
        self.parents.len() <= MAX_PARENTS && self.index.is_valid()
    }
}

impl Signable for Head {
    fn signer(&self) -> [u8; 32] {
        self.device.0
    }
}

impl Signed<Head> {
    pub fn id(&self) -> HeadId {
        HeadId(Digest::of(self.body()).0)
    }
}
