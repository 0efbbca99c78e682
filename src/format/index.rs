//! Snapshots, and the index files that say which pack holds each chunk.

use serde::{Deserialize, Serialize};

use super::ids::{ChunkId, DeviceId, SnapshotId};
use super::keys::Keys;
use super::manifest::PackRef;
use super::membership::is_valid_name;
use super::pack::{MAX_CHUNK, Position, Table};
use super::record::Record;
use super::tree::{Directory, Node, Time};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// The counter is higher than that of every head the device knew. It orders history; `time` is only for people.
    pub counter: u64,
    pub parents: Vec<SnapshotId>,
    pub time: Time,
    pub device: DeviceId,
    pub device_name: String,
    /// A checkpoint is made amid a long upload, so unfinished files are missing or in their previous version.
    pub is_checkpoint: bool,
    pub root: Node,
    /// The nodes with hard links, under the names of their link ids.
    pub links: Directory,
}

impl Record for Snapshot {
    const KIND: &'static str = "snapshot";
    const MAX_BYTES: usize = 256 << 10;

    fn is_valid(&self) -> bool {
        self.root.is_valid() && self.root.directory().is_some() && is_valid_name(&self.device_name)
    }
}

impl Snapshot {
    pub fn id(&self, keys: &Keys) -> SnapshotId {
        SnapshotId(keys.chunk_id(&self.encode()).0)
    }

    pub fn has_tree_of(&self, other: &Self) -> bool {
        self.root == other.root && self.links == other.links
    }

    pub fn files(&self) -> u64 {
        self.root.files().saturating_add(self.links.files)
    }

    pub fn bytes(&self) -> u64 {
        self.root.size().saturating_add(self.links.bytes)
    }
}

/// A chunk that can be read without an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub chunk: ChunkId,
    pub pack: PackRef,
    pub position: Position,
}

impl Link {
    pub fn is_valid(&self) -> bool {
        self.pack.is_valid() && self.position.block.is_valid()
    }
}

/// What one publication added. The whole index is the union of all the files reachable from a head.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexFile {
    pub packs: Vec<(PackRef, Table)>,
    pub snapshots: Vec<Snapshot>,
    pub previous: Vec<Link>,
}

impl Record for IndexFile {
    const KIND: &'static str = "index file";
    const MAX_BYTES: usize = MAX_CHUNK;

    fn is_valid(&self) -> bool {
        self.packs.iter().all(|(pack, table)| pack.is_valid() && table.is_valid())
            && self.snapshots.iter().all(Snapshot::is_valid)
            && self.previous.iter().all(Link::is_valid)
    }
}
