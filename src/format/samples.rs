//! Valid keys and records for tests and the fuzzer to start from.

use super::head::{Head, Pruning};
use super::ids::{ChunkId, PackId, SnapshotId};
use super::index::Link;
use super::keys::Keys;
use super::manifest::PackRef;
use super::membership::Admission;
use super::pack::{BlockRef, Position};
use super::record::Signed;

#[cfg(test)]
impl Keys {
    /// Makes a new device of the test owner numbered `owner`. Its device id differs from call to call.
    pub fn sample(owner: u8, name: &str) -> std::sync::Arc<Self> {
        let phrase = super::phrase::Phrase::from_entropy(&[owner; 32]);
        Self::new(super::keys::Identity::new(&phrase, name)).unwrap()
    }
}

impl Admission {
    /// Admits the owner of `newcomer` into the founder's cluster.
    pub fn sample(founder: &Keys, by: &Keys, newcomer: &Keys) -> Self {
        Self {
            circle: founder.owner,
            owner: newcomer.owner,
            by: by.device,
            cluster: founder.owner,
            consent: newcomer.consent(by.device),
        }
    }
}

impl Head {
    pub fn sample(keys: &Keys, counter: u64, parents: &[&Signed<Self>]) -> Self {
        let pack = PackRef { id: PackId::default(), length: 1, needed: 1, total: 1, epoch: 0 };
        let block = BlockRef { offset: 8, stored_length: 1, plain_length: 1 };
        let position = Position { block, offset: 0, length: 1 };
        Self {
            owner: keys.owner,
            device: keys.device,
            counter,
            parents: parents.iter().map(|parent| parent.id()).collect(),
            snapshot: SnapshotId::default(),
            index: Link { chunk: ChunkId::default(), pack, position },
            pruning: Pruning::default(),
        }
    }
}
