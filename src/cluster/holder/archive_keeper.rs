//! The worker that copies new heads and claims into the store's logs.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::archive::Archive;
use crate::runtime::{Clock, Listener, Setback, Tasks, Worker};

/// A burst of news is saved at most this often.
const SAVE_EVERY: Duration = Duration::from_secs(1);

pub struct ArchiveKeeper {
    pub(super) archive: Arc<Archive>,

    pub(super) events: Listener,
    pub(super) clock: Clock,
    pub(super) tasks: Tasks,
}

impl Worker for ArchiveKeeper {
    const NAME: &'static str = "keeping the list of snapshots in the store";

    async fn work(&mut self) -> Result<(), Setback> {
        self.events.clear();
        let archive = self.archive.clone();
        Ok(self.tasks.blocking(move || archive.save_all()).await?)
    }

    async fn wait(&mut self) {
        sleep(self.clock.next_tick(SAVE_EVERY)).await;
        self.events.next().await;
    }
}
