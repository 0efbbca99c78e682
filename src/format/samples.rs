//! Valid keys and records for tests and the fuzzer to start from.

use std::sync::Arc;

use super::head::{Head, Pruning};
use super::ids::{ChunkId, PackId, SnapshotId};
use super::index::Link;
use super::keys::{Identity, Keys};
use super::manifest::PackRef;
use super::membership::Admission;
use super::pack::{BlockRef, Position};
use super::phrase::Phrase;
use super::record::Signed;

impl Keys {
    /// Makes a new device of the test owner numbered `owner`. Its device id differs from call to call.
    #[cfg(test)]
    pub fn sample(owner: u8, name: &str) -> Arc<Self> {
        Self::new(Identity::new(&Phrase::from_entropy(&[owner; 32]), name)).unwrap()
    }

    /// Makes the same device whenever it is given the same owner and name, so that a seeded test can be replayed.
    pub fn repeatable_sample(owner: u8, name: &str) -> Arc<Self> {
        let device_secret = blake3::keyed_hash(&[owner; 32], name.as_bytes()).into();
        let phrase = Phrase::from_entropy(&[owner; 32]);
        Self::new(Identity::with_device_secret(&phrase, name, device_secret)).unwrap()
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
