//! What a holder knows about a pack.

use serde::{Deserialize, Serialize};

use super::epoch::Epoch;
use super::erasure::{MAX_NEEDED, fragment_length};
use super::ids::{DeviceId, Digest, OwnerId, PackId};
use super::pack::MAX_PACK;
use super::record::{Record, Signable, Signed};
use crate::policy::redundancy::Code;

/// All that it takes to find, rebuild and decrypt a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PackRef {
    pub id: PackId,
    pub length: u32,
    pub needed: u8,
    /// The target number of fragments when the pack was written.
    pub total: u8,
    pub epoch: Epoch,
}

impl PackRef {
    pub fn code(&self) -> Code {
        Code { needed: self.needed, total: self.total }
    }

    pub fn fragment_length(&self) -> u32 {
        fragment_length(self.length, self.needed)
    }

    pub fn is_valid(&self) -> bool {
        (1..=MAX_PACK).contains(&(self.length as usize)) && (1..=MAX_NEEDED.min(self.total)).contains(&self.needed)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub owner: OwnerId,
    pub device: DeviceId,
    pub pack: PackRef,
    /// BLAKE3 of the first fragments, by index.
    pub hashes: Vec<Digest>,
}

impl Record for Manifest {
    const KIND: &'static str = "manifest";
    const MAX_BYTES: usize = 9 << 10;

    fn is_valid(&self) -> bool {
        self.pack.is_valid() && self.hashes.len() <= 256
    }
}

impl Signable for Manifest {
    fn signer(&self) -> [u8; 32] {
        self.device.0
    }
}

/// A label travels with its fragment, and stands at the start of the fragment's file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FragmentLabel {
    pub manifest: Signed<Manifest>,
    pub index: u8,
    pub hash: Digest,
}

impl Record for FragmentLabel {
    const KIND: &'static str = "fragment label";
    const MAX_BYTES: usize = 10 << 10;
}

impl FragmentLabel {
    /// Whether the owner's manifest vouches for this fragment's hash.
    pub fn is_listed_in(&self, manifest: &Manifest) -> bool {
        manifest.hashes.get(usize::from(self.index)) == Some(&self.hash)
    }

    pub fn contradicts(&self, manifest: &Manifest) -> bool {
        usize::from(self.index) < manifest.hashes.len() && !self.is_listed_in(manifest)
    }

    /// Whether its hash is known to be right. A whole copy has the pack's own.
    pub fn is_vouched_for(&self, manifest: &Manifest) -> bool {
        self.is_listed_in(manifest) || (manifest.pack.needed == 1 && self.hash.0 == manifest.pack.id.0)
    }
}
