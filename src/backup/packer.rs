//! Fills packs with chunks, and sends each as it becomes full.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::task::JoinHandle;

use super::place::Prepared;
use super::reader::Kind;
use super::remote::Remote;
use super::{Result, blocking, joined};
use crate::format::ids::{ChunkId, PackId};
use crate::format::pack::PackWriter;
use crate::policy::redundancy::Plan;
use crate::policy::room::Admission;

const DATA_BLOCK_BYTES: usize = 1 << 20;
const TREE_BLOCK_BYTES: usize = 64 << 10;
/// A tree pack is fetched whole to list one directory, so it is kept small.
const TREE_PACK_BYTES: usize = 2 << 20;
const PACKS_IN_FLIGHT: usize = 3;

pub struct Packer<'a> {
    remote: &'a Arc<Remote>,
    plan: Plan,
    admission: Admission,
    data: Option<PackWriter>,
    trees: Option<PackWriter>,
    tree_bytes: usize,
    in_flight: VecDeque<JoinHandle<Result<()>>>,
    sent: Vec<PackId>,
}

impl<'a> Packer<'a> {
    pub fn new(remote: &'a Arc<Remote>, plan: Plan, admission: Admission) -> Self {
        Self {
            remote,
            plan,
            admission,
            data: None,
            trees: None,
            tree_bytes: 0,
            in_flight: VecDeque::new(),
            sent: Vec::new(),
        }
    }

    pub fn add(&mut self, id: ChunkId, bytes: &[u8], kind: Kind) -> Result<()> {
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
        if writer.is_full() || self.tree_bytes >= TREE_PACK_BYTES { self.send(kind) } else { Ok(()) }
    }

    /// Returns once every chunk is on holders and in the ledger, with the packs that were sent since the last time.
    pub fn flush(&mut self) -> Result<Vec<PackId>> {
        self.send(Kind::Data)?;
        self.send(Kind::Tree)?;
        self.wait(0).map(|()| std::mem::take(&mut self.sent))
    }

    fn send(&mut self, kind: Kind) -> Result<()> {
        let (slot, code) = match kind {
            Kind::Data | Kind::Bulk => (&mut self.data, self.plan.data),
            Kind::Tree => (&mut self.trees, self.plan.trees()),
        };
        let Some(sealed) = slot.take().map(PackWriter::finish).transpose()? else { return Ok(()) };
        self.wait(PACKS_IN_FLIGHT - 1)?;
        let prepared = self.remote.prepare(sealed, code, self.admission);
        if kind == Kind::Tree {
            self.tree_bytes = 0;
            self.remote.caches.keep_pack(prepared.pack.id, &prepared.bytes);
        }
        self.sent.push(prepared.pack.id);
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
impl Drop for Packer<'_> {
    fn drop(&mut self) {
        while self.wait(0).is_err() {}
    }
}

impl Remote {
    /// Places a pack and makes its chunks known, or keeps it for the next round.
    pub(super) async fn upload(self: Arc<Self>, prepared: Arc<Prepared>) -> Result<()> {
        if let Err(error) = self.place(&prepared).await {
            // An ordinary round must not draw on the reserve, or wait behind a pack that did not fit there.
            if prepared.admission == Admission::Ordinary {
                self.unplaced.lock().push(prepared);
            }
            return Err(error);
        }
        Ok(blocking(move || self.ledger.add_pack(prepared.pack, &prepared.table, true)).await?)
    }
}
