//! Keeps the local disk from filling: evicts what is safe, and slows writers while uploads drain.

use std::sync::Arc;

use derive_new::new;
use tokio::sync::Semaphore;

use super::error::Result;
use super::on_demand::{Evictor, HEADROOM_BYTES};
use super::snapshot::Schedule;
use crate::runtime::Tasks;
use crate::volume::{Volume, VolumeError};

#[derive(new)]
pub struct RoomMaker {
    volume: Arc<Volume>,
    evictor: Arc<Evictor>,
    schedule: Arc<Schedule>,
    tasks: Tasks,
    /// One writer makes room at a time, and the others then find that there is some.
    #[new(value = "Semaphore::new(1)")]
    writers: Semaphore,
}

impl RoomMaker {
    /// Returns once `bytes` can be written. It fails as soon as uploading cannot help.
    pub async fn make_room(&self, bytes: u64) -> Result<()> {
        let _only_one = self.writers.acquire().await;
        let wanted_bytes = bytes + HEADROOM_BYTES;
        let mut is_upload_helping = true;
        let mut draining = self.schedule.begin_draining();
        while !self.volume.space()?.admits(wanted_bytes) {
            let was_uploading = self.schedule.rounds().is_running;
            self.evict_and_reclaim(wanted_bytes).await?;
            let can_upload_more = is_upload_helping && (was_uploading || self.volume.totals().pending_bytes > 0);
            if self.volume.space()?.admits(wanted_bytes) || !can_upload_more {
                break;
            }
            is_upload_helping = draining.wait().await;
        }
        if self.volume.space()?.admits(bytes) { Ok(()) } else { Err(VolumeError::DiskFull.into()) }
    }

    async fn evict_and_reclaim(&self, bytes: u64) -> Result<()> {
        let evictor = self.evictor.clone();
        let volume = self.volume.clone();
        let work = async move || {
            evictor.trim().await?;
            Ok(volume.reclaim(Some(bytes))?)
        };
        self.tasks.job(work).await
    }
}
