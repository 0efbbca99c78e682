//! Sends the chunks that holders lack, claims those that they have, and only then tells the volume what is stored.

use std::collections::HashSet;
use std::sync::Arc;

use super::outlook::Outlook;
use super::packer::Packer;
use super::reader::Kind;
use super::remote::Remote;
use super::{BackupError, Result};
use crate::format::ids::{ChunkId, PackId};
use crate::format::tree_writer::TreeSink;
use crate::volume::Volume;
use crate::volume::frozen::{Frozen, Receipt};

const MAX_RECEIPTS: usize = 16 << 10;
/// At most this much is read again after a restart.
const MAX_UNRECEIPTED_BYTES: u64 = 256 << 20;

pub struct Sealer<'a> {
    remote: &'a Arc<Remote>,
    volume: &'a Volume,
    frozen: &'a Frozen<'a>,
    outlook: Outlook,
    packer: Packer<'a>,
    /// False in a round that only makes room, and publishes nothing.
    pub writes_trees: bool,
    /// In a pack that the ledger does not have yet.
    queued: HashSet<ChunkId>,
    /// The older packs in which chunks were found.
    matched: HashSet<PackId>,
    receipts: Vec<Receipt>,
    receipted_bytes: u64,
    pub sealed_bytes: u64,
}

impl<'a> Sealer<'a> {
    pub fn new(
        remote: &'a Arc<Remote>,
        volume: &'a Volume,
        frozen: &'a Frozen<'a>,
        outlook: Outlook,
        writes_trees: bool,
    ) -> Self {
        Self {
            packer: Packer::new(remote, outlook.plan),
            outlook,
            remote,
            volume,
            frozen,
            writes_trees,
            queued: HashSet::new(),
            matched: HashSet::new(),
            receipts: Vec::new(),
            receipted_bytes: 0,
            sealed_bytes: 0,
        }
    }

    pub fn has(&mut self, id: ChunkId) -> Result<bool> {
        Ok(self.queued.contains(&id) || self.relies_on(id, false)?)
    }

    /// Whether a chunk that cannot be uploaded from here is in a released pack, which the snapshot then revives.
    pub fn recalls(&mut self, id: ChunkId) -> Result<bool> {
        self.relies_on(id, true)
    }

    fn relies_on(&mut self, id: ChunkId, is_released: bool) -> Result<bool> {
        let pack = self.remote.pack_with(&self.outlook, id, is_released)?;
        self.matched.extend(pack);
        Ok(pack.is_some())
    }

    pub fn put(&mut self, bytes: &[u8], kind: Kind) -> Result<ChunkId> {
        let id = self.remote.keys.chunk_id(bytes);
        self.sealed_bytes += if kind == Kind::Data { bytes.len() as u64 } else { 0 };
        if (kind == Kind::Tree && !self.writes_trees) || self.has(id)? {
            return Ok(id);
        }
        self.queued.insert(id);
        self.packer.add(id, bytes, kind).map(|()| id)
    }

    /// The volume gets it once every chunk that was put before it is on holders.
    pub fn receipt(&mut self, receipt: Receipt) -> Result<()> {
        if self.writes_trees || !matches!(receipt, Receipt::Saved(..)) {
            self.receipts.push(receipt);
        }
        if self.receipts.len() >= MAX_RECEIPTS || self.sealed_bytes - self.receipted_bytes >= MAX_UNRECEIPTED_BYTES {
            self.settle()?;
        }
        Ok(())
    }

    pub fn settle(&mut self) -> Result<()> {
        let (sent, has_matched) = (self.packer.flush()?, !self.matched.is_empty());
        self.remote.claim(|reliance| reliance.keep_packs(self.matched.drain().chain(sent)))?;
        self.remote.ledger.db.commit()?;
        // After the receipts the local copy may be evicted, so no prune may miss the claim.
        if has_matched {
            self.remote.runtime.block_on(self.remote.push_claim())?;
        }
        self.queued.clear();
        self.receipted_bytes = self.sealed_bytes;
        self.receipts.drain(..).try_for_each(|receipt| self.frozen.accept(receipt))?;
        Ok(self.volume.commit_if_large()?)
    }
}

impl TreeSink for Sealer<'_> {
    type Error = BackupError;

    fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        self.put(bytes, Kind::Tree)
    }
}
