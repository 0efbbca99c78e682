//! Sends the chunks that holders lack, and claims those that they have.

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::sync::Arc;

use derive_new::new;

use super::head_sender::HeadSender;
use super::packer::{Packer, Packing};
use crate::format::ids::{ChunkId, PackId};
use crate::format::keys::Keys;
use crate::policy::room::Admission;
use crate::repository::error::Result;
use crate::repository::history::Claims;
use crate::repository::holders::Outlook;
use crate::repository::index::{Database, Index};
use crate::repository::tree::Kind;

pub const MAX_UNSETTLED_ITEMS: usize = 16 << 10;

/// Starts [`Shipment`]s.
#[derive(new)]
pub struct Shipper {
    keys: Arc<Keys>,
    database: Database,
    index: Arc<Index>,
    claims: Arc<Claims>,
    packing: Packing,
    head_sender: Arc<HeadSender>,
}

impl Shipper {
    /// The `abandoned` packs are about to be written off, so nothing may rely on them, even if they reappear.
    pub fn begin(&self, outlook: Outlook, admission: Admission, abandoned: HashSet<PackId>) -> Shipment<'_> {
        Shipment::new(self, self.packing.begin(outlook.plan, admission), outlook, abandoned)
    }

    /// Whether a new snapshot could refer to a chunk without uploading it.
    pub fn is_stored(&self, outlook: &Outlook, chunk: ChunkId) -> io::Result<bool> {
        Ok(self.pack_with(outlook, chunk, |_, is_released| !is_released)?.is_some())
    }

    /// A readable pack that has a chunk. `is_wanted` gets each pack's id, and whether it is released.
    fn pack_with(
        &self,
        outlook: &Outlook,
        chunk: ChunkId,
        is_wanted: impl Fn(PackId, bool) -> bool,
    ) -> io::Result<Option<PackId>> {
        let mut places = self.index.locate(chunk)?.into_iter();
        let found = places.find(|(link, state)| {
            is_wanted(link.pack.id, state.is_released) && !state.is_written_off && outlook.is_readable(link.pack, state)
        });
        Ok(found.map(|(link, _)| link.pack.id))
    }
}

/// It belongs in a job that holds the folder's turn. The caller must `close` it.
#[derive(new)]
pub struct Shipment<'a> {
    shipper: &'a Shipper,
    packer: Packer<'a>,
    outlook: Outlook,
    abandoned: HashSet<PackId>,
    /// The chunks in packs that the index does not have yet.
    #[new(default)]
    queued: HashSet<ChunkId>,
    /// The older packs in which chunks were found, and which are not claimed yet.
    #[new(default)]
    matched: HashSet<PackId>,
    #[new(default)]
    claimed: BTreeSet<PackId>,
}

impl Shipment<'_> {
    /// Whether holders have a chunk, or are about to. If so, this shipment relies on it from now on.
    pub fn has(&mut self, id: ChunkId) -> Result<bool> {
        Ok(self.queued.contains(&id) || self.rely_on(id, |is_released| !is_released)?)
    }

    /// As `has`, for a chunk that cannot be uploaded from here. A released pack will do, which the snapshot revives.
    pub fn has_or_revives(&mut self, id: ChunkId) -> Result<bool> {
        Ok(self.has(id)? || self.rely_on(id, |is_released| is_released)?)
    }

    fn rely_on(&mut self, chunk: ChunkId, is_wanted: impl Fn(bool) -> bool) -> Result<bool> {
        let is_usable = |pack, is_released| is_wanted(is_released) && !self.abandoned.contains(&pack);
        let pack = self.shipper.pack_with(&self.outlook, chunk, is_usable)?;
        self.matched.extend(pack);
        Ok(pack.is_some())
    }

    pub async fn put_data(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        let id = self.put(bytes, Kind::Data)?;
        self.send_full().await?;
        Ok(id)
    }

    /// This never waits, so that a tree writer can call it. The caller calls `send_full` now and then.
    pub fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId> {
        self.put(bytes, Kind::Tree)
    }

    fn put(&mut self, bytes: &[u8], kind: Kind) -> Result<ChunkId> {
        let id = self.shipper.keys.chunk_id(bytes);
        if !self.has(id)? {
            self.queued.insert(id);
            self.packer.add(id, bytes, kind)?;
        }
        Ok(id)
    }

    pub async fn send_full(&mut self) -> Result<()> {
        self.packer.send_full().await
    }

    /// Returns once every chunk so far is on holders, and claimed.
    pub async fn settle(&mut self) -> Result<()> {
        let Shipper { database, claims, head_sender, .. } = self.shipper;
        let sent = self.packer.flush().await?;
        let has_matched = !self.matched.is_empty();
        let packs: Vec<_> = self.matched.drain().chain(sent).collect();
        self.claimed.extend(&packs);
        claims.change(|reliance| reliance.keep_packs(packs))?;
        database.commit().await?;
        // After this the local copy may go, so no prune may miss the claim.
        if has_matched {
            head_sender.push_claim().await?;
        }
        self.queued.clear();
        Ok(())
    }

    /// Returns all the packs that it has claimed.
    pub async fn close(self) -> BTreeSet<PackId> {
        self.packer.close().await;
        self.claimed
    }
}
