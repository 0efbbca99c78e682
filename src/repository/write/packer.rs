//! Fills packs with chunks, and sends each as it becomes full.

use std::collections::VecDeque;
use std::sync::Arc;

use derive_new::new;

use super::pack_uploader::PackUploader;
use crate::format::ids::{ChunkId, PackId};
use crate::format::keys::Keys;
use crate::format::pack::{PackWriter, SealedPack};
use crate::policy::redundancy::Plan;
use crate::policy::room::Admission;
use crate::repository::error::Result;
use crate::repository::index::PreparedPack;
use crate::repository::read::PackCache;
use crate::repository::tree::Kind;
use crate::runtime::{Task, Tasks};

const DATA_BLOCK_BYTES: usize = 1 << 20;
const TREE_BLOCK_BYTES: usize = 64 << 10;
/// A tree pack is fetched whole to list one directory, so it is kept small.
const TREE_PACK_BYTES: usize = 2 << 20;
const PACKS_IN_FLIGHT: usize = 3;

/// Starts [`Packer`]s.
#[derive(Clone, new)]
pub struct Packing {
    keys: Arc<Keys>,
    uploader: Arc<PackUploader>,
    pack_cache: Arc<PackCache>,
    tasks: Tasks,
}

impl Packing {
    pub fn begin(&self, plan: Plan, admission: Admission) -> Packer<'_> {
        Packer::new(self, plan, admission)
    }
}

/// It compresses and encrypts on the caller's thread, so it belongs in a job. The caller must `close` it.
#[derive(new)]
pub struct Packer<'a> {
    packing: &'a Packing,
    plan: Plan,
    admission: Admission,
    #[new(default)]
    data: Option<PackWriter>,
    #[new(default)]
    trees: Option<PackWriter>,
    #[new(default)]
    tree_bytes: usize,
    #[new(default)]
    full: VecDeque<(SealedPack, Kind)>,
    #[new(default)]
    in_flight: VecDeque<Task<Result<()>>>,
    #[new(default)]
    sent: Vec<PackId>,
}

impl Packer<'_> {
    /// This never waits for a holder. A pack that becomes full stays in memory until `send_full`.
    pub fn add(&mut self, id: ChunkId, bytes: &[u8], kind: Kind) -> Result<()> {
        let (slot, block_bytes) = match kind {
            Kind::Data | Kind::Bulk => (&mut self.data, DATA_BLOCK_BYTES),
            Kind::Tree => (&mut self.trees, TREE_BLOCK_BYTES),
        };
        let writer = match slot {
            Some(writer) => writer,
            None => slot.insert(PackWriter::new(&self.packing.keys, block_bytes)?),
        };
        writer.add(id, bytes)?;
        if kind == Kind::Tree {
            self.tree_bytes += bytes.len();
        }
        if writer.is_full() || self.tree_bytes >= TREE_PACK_BYTES { self.seal(kind) } else { Ok(()) }
    }

    fn seal(&mut self, kind: Kind) -> Result<()> {
        let writer = match kind {
            Kind::Data | Kind::Bulk => self.data.take(),
            Kind::Tree => {
                self.tree_bytes = 0;
                self.trees.take()
            }
        };
        if let Some(writer) = writer {
            self.full.push_back((writer.finish()?, kind));
        }
        Ok(())
    }

    /// Starts uploading the packs that are full. It waits while too many are on their way.
    pub async fn send_full(&mut self) -> Result<()> {
        let Packing { uploader, pack_cache, tasks, .. } = self.packing;
        while let Some((sealed, kind)) = self.full.pop_front() {
            self.wait_until_left(PACKS_IN_FLIGHT - 1).await?;
            let code = if kind == Kind::Tree { self.plan.trees() } else { self.plan.data };
            let prepared = PreparedPack::new(sealed, code, self.admission);
            if kind == Kind::Tree {
                pack_cache.keep(prepared.pack.id, &prepared.bytes);
            }
            self.sent.push(prepared.pack.id);
            let uploader = uploader.clone();
            self.in_flight.push_back(tasks.spawn(async move { uploader.upload(prepared).await }));
        }
        Ok(())
    }

    /// Returns once every chunk is on holders and in the index, with the packs that were sent since the last time.
    pub async fn flush(&mut self) -> Result<Vec<PackId>> {
        for kind in [Kind::Data, Kind::Tree] {
            self.seal(kind)?;
            self.send_full().await?;
        }
        self.wait_until_left(0).await?;
        Ok(std::mem::take(&mut self.sent))
    }

    /// Waits for the uploads that a failure has left running, so that the next round knows of every pack.
    pub async fn close(mut self) {
        while let Err(error) = self.wait_until_left(0).await {
            tracing::debug!("a pack waits for the next round: {error}");
        }
    }

    async fn wait_until_left(&mut self, left: usize) -> Result<()> {
        while self.in_flight.len() > left
            && let Some(upload) = self.in_flight.pop_front()
        {
            upload.await?;
        }
        Ok(())
    }
}
