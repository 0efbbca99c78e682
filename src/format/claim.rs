//! What a device relies on beyond the newest snapshot, so that no other device prunes it away.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::ids::{DeviceId, HeadId, PackId};
use super::record::{Record, Signable};

pub const MAX_CLAIMED: usize = 1024;

/// Of a device's claims, the one with the highest counter is current.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub device: DeviceId,
    pub counter: u64,
    /// The heads that its folder descends from.
    pub heads: BTreeSet<HeadId>,
    /// The packs that its next snapshot will refer to. `None` claims every pack, when there are too many to list.
    pub packs: Option<BTreeSet<PackId>>,
}

impl Record for Claim {
    const KIND: &'static str = "claim";
    const MAX_BYTES: usize = 65 << 10;

    fn is_valid(&self) -> bool {
        self.heads.len() <= MAX_CLAIMED && self.packs.as_ref().is_none_or(|packs| packs.len() <= MAX_CLAIMED)
    }
}

impl Signable for Claim {
    fn signer(&self) -> [u8; 32] {
        self.device.0
    }
}
