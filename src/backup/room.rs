//! Keeps the local disk from filling: evicts what is safe, and slows writers while uploads drain.

use std::sync::Arc;

use super::evictor::Evictor;
use super::folder::Folder;
use super::uploader::Uploader;
use super::{Result, blocking};
use crate::policy::local_copy::Reason;
use crate::volume::VolumeError;

/// A writer that had to wait goes on once there is this much, so that it does not wait at every write.
const HEADROOM_BYTES: u64 = 8 << 20;

impl Folder {
    /// Evicts what is over the limit. The space returns when it is reclaimed. It blocks.
    pub fn trim(&self) -> Result<()> {
        // What is on its way out already must not push out more.
        let space = self.volume.space()?;
        space.is_tight().then(|| self.volume.reclaim(Some(space.floor()))).transpose()?;
        let space = self.volume.space()?;
        let reason = |with_room| if space.is_tight() { Reason::TightDisk } else { with_room };
        let excess = space.excess(self.volume.totals().cached_bytes, self.remote.settings().cache_limit);
        let mut evicted = Evictor::new(self, reason(Reason::Unasked)).evict_unread()?;
        if evicted < excess {
            evicted += Evictor::new(self, reason(Reason::Asked)).evict_least_used(excess - evicted)?;
        }
        self.remote.caches.trim_packs(!space.admits(HEADROOM_BYTES));
        Ok(if evicted > 0 || space.is_tight() { self.volume.commit() } else { Ok(()) }?)
    }
}

impl Uploader {
    /// Returns once `bytes` can be written. Fails as soon as uploading cannot help.
    pub async fn make_room(self: &Arc<Self>, bytes: u64) -> Result<()> {
        let _making_room = self.making_room.lock().await;
        let volume = &self.folder.volume;
        let mut is_helping = true;
        while !volume.space()?.admits(bytes + HEADROOM_BYTES) {
            let was_running = self.rounds.borrow().is_running;
            let folder = self.folder.clone();
            blocking(move || folder.trim().and_then(|()| Ok(folder.volume.reclaim(Some(bytes + HEADROOM_BYTES))?)))
                .await?;
            if volume.space()?.admits(bytes + HEADROOM_BYTES)
                || !is_helping
                || !(was_running || volume.totals().pending_bytes > 0)
            {
                break;
            }
            is_helping = self.drain_once().await;
        }
        if volume.space()?.admits(bytes) { Ok(()) } else { Err(VolumeError::Crowded.into()) }
    }

    /// Waits for the end of a round. Returns whether waiting for another could be of use.
    pub(super) async fn drain_once(&self) -> bool {
        let mut rounds = self.rounds.subscribe();
        let before = rounds.borrow().clone();
        if !before.is_running && self.folder.volume.totals().pending_bytes == 0 {
            return true;
        }
        self.drain();
        let ended = rounds.wait_for(|now| now.finished > before.finished);
        // What was pending may be deleted meanwhile, and then no round starts.
        match tokio::time::timeout(std::time::Duration::from_secs(1), ended).await {
            Ok(Ok(now)) => now.problem.is_none() && (before.is_running || now.sealed_bytes > before.sealed_bytes),
            _ => true,
        }
    }
}
