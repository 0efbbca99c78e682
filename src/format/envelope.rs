//! The wrapping in which every later kind of roster record or head travels.
//!
//! A release that does not know the kind can still check who signed it, keep the newest, pass it on, and tell its user.

use serde::{Deserialize, Serialize};

use super::ids::{DeviceId, Digest};
use super::membership::is_valid_name;
use super::record::{Record, Signable};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topic {
    /// Every member keeps it.
    Roster,
    /// Those who hold for the signer's owner keep it.
    Head,
}

/// A signer has one envelope for each kind and key. The one with the highest counter is current.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    pub device: DeviceId,
    pub topic: Topic,
    /// The name of the feature that it takes to read the content.
    pub kind: String,
    pub key: Digest,
    pub counter: u64,
    #[serde(with = "serde_bytes")]
    pub content: Vec<u8>,
}

/// A signer, and the hash of a kind and a key.
pub type Slot = (DeviceId, Digest);

impl Envelope {
    pub fn slot(&self) -> Slot {
        (self.device, Digest::of(&[&self.key.0, self.kind.as_bytes()].concat()))
    }
}

impl Record for Envelope {
    const KIND: &'static str = "envelope";
    const MAX_BYTES: usize = 256 << 10;

    fn is_valid(&self) -> bool {
        is_valid_name(&self.kind)
    }
}

impl Signable for Envelope {
    fn signer(&self) -> [u8; 32] {
        self.device.0
    }
}
