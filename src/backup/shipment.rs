//! Sends the chunks that holders lack, and claims those that they have. Whoever has one holds the uploader's turn.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::Result;
use super::outlook::Outlook;
use super::packer::Packer;
use super::reader::Kind;
use super::remote::Remote;
use crate::format::ids::{ChunkId, PackId};

pub const MAX_UNSETTLED_ITEMS: usize = 16 << 10;

pub struct Shipment<'a> {
    remote: &'a Arc<Remote>,
    outlook: Outlook,
    packer: Packer<'a>,
    /// In a pack that the ledger does not have yet.
    queued: HashSet<ChunkId>,
    /// The older packs in which chunks were found.
    matched: HashSet<PackId>,
    /// All that it has claimed so far.
    pub settled: BTreeSet<PackId>,
}

impl<'a> Shipment<'a> {
    pub fn new(remote: &'a Arc<Remote>, outlook: Outlook) -> Self {
        Self {
            packer: Packer::new(remote, outlook.plan, outlook.admission),
            settled: BTreeSet::new(),
            outlook,
            remote,
            queued: HashSet::new(),
            matched: HashSet::new(),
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
        if !self.has(id)? {
            self.queued.insert(id);
            self.packer.add(id, bytes, kind)?;
        }
        Ok(id)
    }

    /// Returns once every chunk so far is on holders, and claimed.
    pub fn settle(&mut self) -> Result<()> {
        let (sent, has_matched) = (self.packer.flush()?, !self.matched.is_empty());
        let packs: Vec<_> = self.matched.drain().chain(sent).collect();
        self.settled.extend(&packs);
        self.remote.claim(|reliance| reliance.keep_packs(packs))?;
        self.remote.ledger.db.commit()?;
        // After this the local copy may go, so no prune may miss the claim.
        if has_matched {
            self.remote.runtime.block_on(self.remote.push_claim())?;
        }
        self.queued.clear();
        Ok(())
    }
}
