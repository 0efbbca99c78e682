//! The signed record that names a newest snapshot. Holders can read it; it reveals no name or content.

use serde::{Deserialize, Serialize};

use super::ids::{DeviceId, Digest, HeadId, OwnerId, PackId, SnapshotId};
use super::index::Link;
use super::record::{Record, Signable, Signed};

pub const MAX_PARENTS: usize = 256;
/// One head's pruning names at most this many packs and snapshots.
pub const MAX_PRUNED: usize = 4096;
pub const MAX_HONOURED: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub owner: OwnerId,
    pub device: DeviceId,
    /// The counter is higher than that of every head the device knew.
    pub counter: u64,
    /// The heads that this one supersedes.
    pub parents: Vec<HeadId>,
    /// A head that only prunes names its parent's snapshot.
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

    /// Takes as much as fits in one head. What takes something back comes first, so that any start of a chain is safe.
    pub fn take_front(&mut self) -> Self {
        fn take<T>(all: &mut Vec<T>, room: &mut usize) -> Vec<T> {
            let count = all.len().min(*room);
            *room -= count;
            all.drain(..count).collect()
        }
        let mut room = MAX_PRUNED;
        let revived = take(&mut self.revived, &mut room);
        let remembered = take(&mut self.remembered, &mut room);
        let forgotten = take(&mut self.forgotten, &mut room);
        let released = take(&mut self.released, &mut room);
        let honoured = if self.count() == 0 { self.honoured.take() } else { None };
        Self { released, revived, forgotten, remembered, honoured }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_pruning_takes_back_before_it_releases_and_honours_last() {
        let packs = vec![PackId::default(); MAX_PRUNED + 1];
        let mut all =
            Pruning { released: packs.clone(), revived: packs, honoured: Some(Vec::new()), ..Pruning::default() };
        let parts = [all.take_front(), all.take_front(), all.take_front()];
        let shapes = parts.map(|part| (part.revived.len(), part.released.len(), part.honoured.is_some()));
        assert_eq!(shapes, [(MAX_PRUNED, 0, false), (1, MAX_PRUNED - 1, false), (0, 2, true)]);
    }
}
