//! The signed record that names a newest snapshot. Holders can read it; it reveals no name or content.

use serde::{Deserialize, Serialize};

use super::ids::{DeviceId, Digest, HeadId, OwnerId, PackId, SnapshotId};
use super::index::Link;
use super::record::{Record, Signable, Signed};

pub const MAX_PARENTS: usize = 256;
/// Packs and snapshots in one head's pruning.
pub const MAX_PRUNED: usize = 4096;
pub const MAX_HONOURED: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub owner: OwnerId,
    pub device: DeviceId,
    /// Higher than that of every head the device knew.
    pub counter: u64,
    /// The heads that this one supersedes.
    pub parents: Vec<HeadId>,
    /// A head that only prunes names its parent's.
    pub snapshot: SnapshotId,
    /// The index file from which all the others can be reached.
    pub index: Link,
    pub pruning: Pruning,
}

/// What a head drops or takes back. For each pack and snapshot, the head with the highest counter decides.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pruning {
    pub released: Vec<PackId>,
    pub revived: Vec<PackId>,
    pub forgotten: Vec<SnapshotId>,
    pub remembered: Vec<SnapshotId>,
    /// The claims, by counter, for which nothing that is released so far is needed. Only a prune says this.
    pub honoured: Option<Vec<(DeviceId, u64)>>,
}

impl Pruning {
    pub fn count(&self) -> usize {
        self.released.len() + self.revived.len() + self.forgotten.len() + self.remembered.len()
    }

    /// As much as fits in one head. What takes something back comes first, so that any start of a chain is safe.
    pub fn take_front(&mut self) -> Self {
        fn take<T>(all: &mut Vec<T>, room: &mut usize) -> Vec<T> {
            let count = all.len().min(*room);
            *room -= count;
            all.drain(..count).collect()
        }
        let room = &mut { MAX_PRUNED };
        Self {
            revived: take(&mut self.revived, room),
            remembered: take(&mut self.remembered, room),
            forgotten: take(&mut self.forgotten, room),
            released: take(&mut self.released, room),
            honoured: if self.count() == 0 { self.honoured.take() } else { None },
        }
    }
}

impl Record for Head {
    const KIND: &'static str = "head";
    const MAX_BYTES: usize = 192 << 10;

    fn is_valid(&self) -> bool {
        let honoured = self.pruning.honoured.as_ref().map_or(0, Vec::len);
        self.parents.len() <= MAX_PARENTS
            && self.pruning.count() <= MAX_PRUNED
            && honoured <= MAX_HONOURED
            && self.index.is_valid()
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

#[cfg(any(test, feature = "fuzz"))]
impl Head {
    pub fn sample(keys: &super::keys::Keys, counter: u64, parents: &[&Signed<Self>]) -> Self {
        use super::pack::{BlockRef, Position};
        let pack = super::manifest::PackRef { id: PackId::default(), length: 1, needed: 1, total: 1, epoch: 0 };
        let position =
            Position { block: BlockRef { offset: 8, stored_length: 1, plain_length: 1 }, offset: 0, length: 1 };
        Self {
            owner: keys.owner,
            device: keys.device,
            counter,
            parents: parents.iter().map(|parent| parent.id()).collect(),
            snapshot: SnapshotId::default(),
            index: Link { chunk: Default::default(), pack, position },
            pruning: Pruning::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_pruning_takes_back_before_it_releases_and_honours_last() {
        let packs = vec![PackId::default(); MAX_PRUNED + 1];
        let mut all =
            Pruning { released: packs.clone(), revived: packs, honoured: Some(Vec::new()), ..Pruning::default() };
        let parts = [(); 3].map(|()| all.take_front());
        let shapes = parts.map(|part| (part.revived.len(), part.released.len(), part.honoured.is_some()));
        assert_eq!(shapes, [(MAX_PRUNED, 0, false), (1, MAX_PRUNED - 1, false), (0, 2, true)]);
    }
}
