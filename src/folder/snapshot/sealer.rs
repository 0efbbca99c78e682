//! Ships a round's chunks, and only then tells the volume what is stored.

use derive_new::new;

use crate::folder::error::{FolderError, Result};
use crate::format::ids::ChunkId;
use crate::format::keys::Keys;
use crate::format::tree_writer::TreeSink;
use crate::policy::rounds::Round;
use crate::repository::write::{MAX_UNSETTLED_ITEMS, Shipment};
use crate::volume::Volume;
use crate::volume::frozen::{Frozen, Receipt};

/// At most this much is read again after a restart.
const MAX_UNSETTLED_BYTES: u64 = 256 << 20;

#[derive(new)]
pub struct Sealer<'a> {
    keys: &'a Keys,
    volume: &'a Volume,
    frozen: &'a Frozen<'a>,
    pub shipment: Shipment<'a>,
    round: Round,
    #[new(default)]
    receipts: Vec<Receipt>,
    #[new(default)]
    settled_bytes: u64,
    #[new(default)]
    pub sealed_bytes: u64,
}

impl Sealer<'_> {
    pub async fn put_data(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        self.sealed_bytes += bytes.len() as u64;
        Ok(self.shipment.put_data(bytes).await?)
    }

    /// The volume gets a receipt once every chunk that was put before it is on holders.
    pub async fn add_receipt(&mut self, receipt: Receipt) -> Result<()> {
        // A round that publishes nothing stores no trees, so nothing may count as saved.
        if self.round.publishes() || !matches!(receipt, Receipt::Saved(..)) {
            self.receipts.push(receipt);
        }
        if self.receipts.len() >= MAX_UNSETTLED_ITEMS || self.sealed_bytes - self.settled_bytes >= MAX_UNSETTLED_BYTES {
            Box::pin(self.settle()).await?;
        }
        Ok(())
    }

    pub async fn settle(&mut self) -> Result<()> {
        self.shipment.settle().await?;
        self.settled_bytes = self.sealed_bytes;
        for receipt in self.receipts.drain(..) {
            self.frozen.accept(receipt)?;
        }
        Ok(self.volume.commit_if_large()?)
    }
}

impl TreeSink for Sealer<'_> {
    type Error = FolderError;

    fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        if self.round.publishes() { Ok(self.shipment.put_tree(bytes)?) } else { Ok(self.keys.chunk_id(bytes)) }
    }
}
