//! Fills packs with the chunks that holders lack, sends them, and only then tells the volume what is stored.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use tokio::task::JoinHandle;

use super::outlook::Outlook;
use super::place::Prepared;
use super::reader::Kind;
use super::remote::Remote;
use super::{BackupError, Result, blocking, joined};
use crate::format::ids::ChunkId;
use crate::format::pack::PackWriter;
use crate::format::tree_writer::TreeSink;
use crate::volume::Volume;
use crate::volume::frozen::{Frozen, Receipt};

const DATA_BLOCK_BYTES: usize = 1 << 20;
const TREE_BLOCK_BYTES: usize = 64 << 10;
/// A tree pack is fetched whole to list one directory, so it is kept small.
const TREE_PACK_BYTES: usize = 2 << 20;
const PACKS_IN_FLIGHT: usize = 2;
const MAX_RECEIPTS: usize = 16 << 10;
/// At most this much is read again after a restart.
const MAX_UNRECEIPTED_BYTES: u64 = 256 << 20;

pub struct Sealer<'a> {
    remote: &'a Arc<Remote>,
    volume: &'a Volume,
    frozen: &'a Frozen<'a>,
    outlook: Outlook,
    /// False in a round that only makes room, and publishes nothing.
    pub writes_trees: bool,
    data: Option<PackWriter>,
    trees: Option<PackWriter>,
    tree_bytes: usize,
    /// In a pack that the ledger does not have yet.
    queued: HashSet<ChunkId>,
    in_flight: VecDeque<JoinHandle<Result<()>>>,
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
            outlook,
            remote,
            volume,
            frozen,
            writes_trees,
            data: None,
            trees: None,
            tree_bytes: 0,
            queued: HashSet::new(),
            in_flight: VecDeque::new(),
            receipts: Vec::new(),
            receipted_bytes: 0,
            sealed_bytes: 0,
        }
    }

    pub fn has(&self, id: ChunkId) -> Result<bool> {
        Ok(self.queued.contains(&id) || self.remote.has_chunk(&self.outlook, id)?)
    }

    pub fn put(&mut self, bytes: &[u8], kind: Kind) -> Result<ChunkId> {
        let id = self.remote.keys.chunk_id(bytes);
        self.sealed_bytes += if kind == Kind::Data { bytes.len() as u64 } else { 0 };
        if (kind == Kind::Tree && !self.writes_trees) || self.has(id)? {
            return Ok(id);
        }
        self.queued.insert(id);
        let (slot, block_bytes) = match kind {
            Kind::Data | Kind::Bulk => (&mut self.data, DATA_BLOCK_BYTES),
            Kind::Tree => (&mut self.trees, TREE_BLOCK_BYTES),
        };
        let writer = match slot {
            Some(writer) => writer,
            None => slot.insert(PackWriter::new(&self.remote.keys, block_bytes)?),
        };
        writer.add(id, bytes)?;
        self.tree_bytes += if kind == Kind::Tree { bytes.len() } else { 0 };
        if writer.is_full() || self.tree_bytes >= TREE_PACK_BYTES {
            self.send(kind)?;
        }
        Ok(id)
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
        self.send(Kind::Data)?;
        self.send(Kind::Tree)?;
        self.wait(0)?;
        self.remote.ledger.db.commit()?;
        self.queued.clear();
        self.receipted_bytes = self.sealed_bytes;
        self.receipts.drain(..).try_for_each(|receipt| self.frozen.accept(receipt))?;
        Ok(self.volume.commit_if_large()?)
    }

    fn send(&mut self, kind: Kind) -> Result<()> {
        let (slot, code) = match kind {
            Kind::Data | Kind::Bulk => (&mut self.data, self.outlook.plan.data),
            Kind::Tree => (&mut self.trees, self.outlook.plan.trees()),
        };
        let Some(sealed) = slot.take().map(PackWriter::finish).transpose()? else { return Ok(()) };
        self.wait(PACKS_IN_FLIGHT - 1)?;
        let prepared = self.remote.prepare(sealed, code);
        if kind == Kind::Tree {
            self.tree_bytes = 0;
            self.remote.caches.keep_pack(prepared.pack.id, &prepared.bytes);
        }
        self.in_flight.push_back(self.remote.runtime.spawn(self.remote.clone().upload(prepared)));
        Ok(())
    }

    fn wait(&mut self, left: usize) -> Result<()> {
        while self.in_flight.len() > left {
            self.in_flight.pop_front().map(|task| self.remote.runtime.block_on(joined(task))).transpose()?;
        }
        Ok(())
    }
}

/// No upload outlives its round, so the next round knows of every pack.
impl Drop for Sealer<'_> {
    fn drop(&mut self) {
        while self.wait(0).is_err() {}
    }
}

impl TreeSink for Sealer<'_> {
    type Error = BackupError;

    fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        self.put(bytes, Kind::Tree)
    }
}

impl Remote {
    /// Places a pack and makes its chunks known, or keeps it for the next round.
    pub(super) async fn upload(self: Arc<Self>, prepared: Arc<Prepared>) -> Result<()> {
        self.place(&prepared).await.inspect_err(|_| self.unplaced.lock().push(prepared.clone()))?;
        Ok(blocking(move || self.ledger.add_pack(prepared.pack, &prepared.table, true)).await?)
    }
}
