//! Ships a round's chunks, and only then tells the volume what is stored.

use std::sync::Arc;

use super::outlook::Outlook;
use super::reader::Kind;
use super::remote::Remote;
use super::shipment::{MAX_UNSETTLED_ITEMS, Shipment};
use super::{BackupError, Result};
use crate::format::ids::ChunkId;
use crate::format::tree_writer::TreeSink;
use crate::volume::Volume;
use crate::volume::frozen::{Frozen, Receipt};

/// At most this much is read again after a restart.
const MAX_UNSETTLED_BYTES: u64 = 256 << 20;

pub struct Sealer<'a> {
    remote: &'a Arc<Remote>,
    volume: &'a Volume,
    frozen: &'a Frozen<'a>,
    pub shipment: Shipment<'a>,
    /// False in a round that only makes room, and publishes nothing.
    writes_trees: bool,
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
        let (shipment, receipts) = (Shipment::new(remote, outlook), Vec::new());
        Self { remote, volume, frozen, shipment, writes_trees, receipts, receipted_bytes: 0, sealed_bytes: 0 }
    }

    pub fn put_data(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        self.sealed_bytes += bytes.len() as u64;
        self.shipment.put(bytes, Kind::Data)
    }

    /// The volume gets it once every chunk that was put before it is on holders.
    pub fn receipt(&mut self, receipt: Receipt) -> Result<()> {
        if self.writes_trees || !matches!(receipt, Receipt::Saved(..)) {
            self.receipts.push(receipt);
        }
        if self.receipts.len() >= MAX_UNSETTLED_ITEMS || self.sealed_bytes - self.receipted_bytes >= MAX_UNSETTLED_BYTES
        {
            self.settle()?;
        }
        Ok(())
    }

    pub fn settle(&mut self) -> Result<()> {
        self.shipment.settle()?;
        self.receipted_bytes = self.sealed_bytes;
        self.receipts.drain(..).try_for_each(|receipt| self.frozen.accept(receipt))?;
        Ok(self.volume.commit_if_large()?)
    }
}

impl TreeSink for Sealer<'_> {
    type Error = BackupError;

    fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        if self.writes_trees { self.shipment.put(bytes, Kind::Tree) } else { Ok(self.remote.keys.chunk_id(bytes)) }
    }
}
