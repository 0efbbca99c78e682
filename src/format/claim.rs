//! What a device relies on beyond the newest snapshot, so that no other device prunes it away.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::ids::{DeviceId, HeadId, PackId};
use super::record::{Record, Signable};

pub const MAX_CLAIMED: usize = 1024;

/// The one with the highest counter is current.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub device: DeviceId,
    pub counter: u64,
    /// The heads that its folder descends from.
    pub heads: BTreeSet<HeadId>,
    /// What its next snapshot will refer to. None if there is more than can be listed: then it claims every pack.
    pub packs: Option<BTreeSet<PackId>>,
}

impl Record for Claim {
    const KIND: &'static str = "claim";
    const MAX_BYTES: usize = 65 << 10;

    fn is_valid(&self) -> bool {
        self.heads.len().max(self.packs.as_ref().map_or(0, BTreeSet::len)) <= MAX_CLAIMED
    }
}

impl Signable for Claim {
    fn signer(&self) -> [u8; 32] {
        self.device.0
    }
}
