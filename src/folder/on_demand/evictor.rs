//! Drops local content that holders have just proved to have.

use std::sync::Arc;

use derive_new::new;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::loader::Loader;
use super::read_cache::ReadCache;
use crate::folder::error::Result;
use crate::folder::notices::Notices;
use crate::net::Dialer;
use crate::policy::eviction::reason;
use crate::policy::local_copy::Reason;
use crate::repository::check::{Proofs, Prover};
use crate::repository::read::{PackCache, REDIAL_REST};
use crate::settings::Settings;
use crate::volume::inode::{Ino, Inode};
use crate::volume::{Volume, VolumeError};

/// A writer that had to wait goes on once there is this much room, so that it does not wait at every write.
pub const HEADROOM_BYTES: u64 = 8 << 20;
/// Imported content that nobody has read has this as the time of its last use.
const NEVER_USED: u64 = 0;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Eviction {
    pub evicted_bytes: u64,
    pub unsafe_bytes: u64,
    /// They are pinned or ignored.
    pub staying_bytes: u64,
}

/// All of its methods belong in a job.
#[derive(new)]
pub struct Evictor {
    volume: Arc<Volume>,
    notices: Arc<Notices>,
    dialer: Arc<Dialer>,
    pack_cache: Arc<PackCache>,
    prover: Arc<Prover>,
    loader: Arc<Loader>,
    read_cache: Arc<ReadCache>,
    settings: watch::Receiver<Settings>,
}

impl Evictor {
    /// Evicts what is over the limit. The space returns when it is reclaimed.
    pub async fn trim(&self) -> Result<()> {
        // What is on its way out already must not push out more.
        let before = self.volume.space()?;
        if before.is_tight() {
            self.volume.reclaim(Some(before.floor()))?;
        }
        let space = self.volume.space()?;
        let limit = self.settings.borrow().cache_limit;
        let excess = space.excess(self.volume.totals().cached_bytes, limit);
        let mut evicted = self.evict_least_used(reason(&space, Reason::Unasked), u64::MAX, NEVER_USED).await?;
        if evicted < excess {
            evicted += self.evict_least_used(reason(&space, Reason::Asked), excess - evicted, u64::MAX).await?;
        }
        if space.admits(HEADROOM_BYTES) {
            self.pack_cache.trim();
        } else {
            self.pack_cache.clear();
        }
        if evicted > 0 || space.is_tight() {
            self.volume.commit()?;
        }
        Ok(())
    }

    /// Drops about `bytes` of the files that were last used no later than `latest_use`. Returns how many.
    async fn evict_least_used(&self, reason: Reason, bytes: u64, latest_use: u64) -> Result<u64> {
        let mut proofs = self.prover.begin(reason);
        let mut evicted = 0;
        let mut after = None;
        while evicted < bytes && proofs.are_possible() {
            let mut batch = self.volume.least_used(after)?;
            batch.retain(|&(used, _)| used <= latest_use);
            let Some(&last) = batch.last() else { break };
            after = Some(last);
            for (_, ino) in batch {
                match self.evict_file(&mut proofs, ino, bytes.saturating_sub(evicted)).await {
                    Err(error) if error.is_deleted() => {}
                    outcome => evicted += outcome?,
                }
            }
            self.volume.commit_if_large()?;
        }
        Ok(evicted)
    }

    /// Drops about `most` bytes of a file, from its start. Returns how many.
    async fn evict_file(&self, proofs: &mut Proofs<'_>, ino: Ino, most: u64) -> Result<u64> {
        let mut evicted = 0;
        let mut from = 0;
        while evicted < most && proofs.are_possible() {
            let slices = self.volume.evictable(ino, from, most - evicted)?;
            let Some(&(last_offset, last)) = slices.last() else { break };
            let end = last_offset + u64::from(last.length);
            let proven = proofs.droppable(slices.iter().map(|(_, slice)| slice.chunk)).await?;
            evicted += self.volume.evict(ino, from..end, &proven)?;
            from = end;
        }
        Ok(evicted)
    }

    /// Carries out `kithfs evict`.
    pub async fn evict(&self, top: Ino) -> Result<Eviction> {
        if top.is_history() {
            return Err(VolumeError::Refused(libc::EROFS).into());
        }
        self.read_cache.settle().await;
        // A holder that has only just come back can prove its part too.
        self.dialer.reach(REDIAL_REST).await;
        let mut proofs = self.prover.begin(Reason::Asked);
        let mut eviction = Eviction::default();
        let evict = async |ino, inode: &Inode, ()| {
            self.evict_and_count(&mut proofs, ino, inode, &mut eviction).await?;
            Ok(Some(()))
        };
        self.loader.visit(top, (), evict).await?;
        self.volume.commit()?;
        self.volume.reclaim(None)?;
        Ok(eviction)
    }

    async fn evict_and_count(
        &self,
        proofs: &mut Proofs<'_>,
        ino: Ino,
        inode: &Inode,
        eviction: &mut Eviction,
    ) -> Result<()> {
        let Some(file) = inode.file() else { return Ok(()) };
        let evicted = self.evict_file(proofs, ino, u64::MAX).await?;
        let left = (file.pending_bytes + file.cached_bytes).saturating_sub(evicted);
        if left > 0 && (inode.is_local_only() || self.volume.is_pinned(ino)?) {
            eviction.staying_bytes += left;
        } else {
            eviction.unsafe_bytes += left;
        }
        eviction.evicted_bytes += evicted;
        if evicted > 0 {
            self.notices.send(ino, None);
        }
        Ok(self.volume.commit_if_large()?)
    }
}
