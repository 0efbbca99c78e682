//! What the heads and rosters on all devices have said so far.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::format::ids::{DeviceId, HeadId, OwnerId, PackId, SnapshotId};
use crate::repository::Foundation;

/// For how long each device has run.
pub type Uptimes = BTreeMap<DeviceId, Duration>;

#[derive(Default)]
pub struct History {
    /// A device other than its writer has had a head for each of these.
    pub published: BTreeSet<SnapshotId>,
    /// These are published, or were on a device that lost its power before the next look, and may have been kept.
    pub maybe_published: BTreeSet<SnapshotId>,
    pub forgotten: BTreeSet<SnapshotId>,
    /// Each pack that was ever released, with the uptimes at the last look before that.
    pub released: BTreeMap<PackId, Uptimes>,
    /// Some device takes each of these for removed, or did so to its end.
    pub removed: BTreeSet<DeviceId>,
    /// A device that crashes before it has saved or told of a removal forgets it.
    removed_by: BTreeMap<DeviceId, BTreeSet<DeviceId>>,
    /// Each head, with its snapshot and its parents.
    pub heads: BTreeMap<HeadId, (SnapshotId, Vec<HeadId>)>,
    seen: BTreeSet<(DeviceId, HeadId)>,
}

impl History {
    /// The snapshots of the heads that a snapshot's heads descend from. A device that could not read those does not
    /// name them in the snapshot itself.
    pub fn parents_of(&self, id: SnapshotId) -> impl Iterator<Item = SnapshotId> {
        let parents = self.heads.values().filter(move |(snapshot, _)| *snapshot == id).flat_map(|(_, parents)| parents);
        parents.filter_map(|parent| Some(self.heads.get(parent)?.0))
    }

    pub fn knows_of_removal(&self, device: DeviceId, removed: DeviceId) -> bool {
        self.removed_by.get(&device).is_some_and(|known| known.contains(&removed))
    }

    pub fn observe_at_power_cut(&mut self, device: &Foundation, owners: impl Iterator<Item = OwnerId>) {
        let mut next: Vec<_> = owners.flat_map(|owner| device.heads.tip_ids(owner).unwrap()).collect();
        while let Some(id) = next.pop() {
            let head = device.heads.open(id).unwrap().filter(|_| !self.seen.contains(&(device.keys.device, id)));
            let Some(head) = head else { continue };
            if head.device != device.keys.device {
                self.maybe_published.insert(head.snapshot);
            }
            next.extend(head.parents);
        }
    }

    pub fn observe(&mut self, device: &Foundation, owners: impl Iterator<Item = OwnerId>, uptimes: &Uptimes) {
        let mut next: Vec<_> = owners.flat_map(|owner| device.heads.tip_ids(owner).unwrap()).collect();
        while let Some(id) = next.pop() {
            if self.seen.contains(&(device.keys.device, id)) {
                continue;
            }
            let Some(head) = device.heads.open(id).unwrap() else { continue };
            self.seen.insert((device.keys.device, id));
            self.heads.insert(id, (head.snapshot, head.parents.clone()));
            if head.device != device.keys.device {
                self.published.insert(head.snapshot);
                self.maybe_published.insert(head.snapshot);
            }
            for pack in head.pruning.released {
                self.released.entry(pack).or_insert_with(|| uptimes.clone());
            }
            self.forgotten.extend(head.pruning.forgotten);
            next.extend(head.parents);
        }
        let roster = device.circle.roster();
        let removed = roster.devices().map(|known| known.device).filter(|&known| roster.is_removed(known));
        self.removed_by.insert(device.keys.device, removed.collect());
        self.removed = self.removed_by.values().flatten().copied().collect();
    }
}
