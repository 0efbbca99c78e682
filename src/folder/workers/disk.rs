//! The workers that look after the local disk.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::folder::error::FolderError;
use crate::folder::on_demand::Evictor;
use crate::folder::snapshot::Shelterer;
use crate::format::text::count;
use crate::runtime::{Clock, IDLE_TICK, Listener, Setback, Tasks, Worker, changed};
use crate::volume::Volume;

/// What is written and not fsynced reaches the disk about this soon.
const COMMIT_EVERY: Duration = Duration::from_secs(1);
/// A commit stalls a program that writes without a pause, so it waits this much longer for one.
const LONGEST_COMMIT_DELAY: Duration = Duration::from_secs(4);
const WRITERS_PAUSE: Duration = Duration::from_millis(50);
const EVICTION_REST: Duration = Duration::from_millis(250);

const CHECK_CONTENT_EVERY: Duration = Duration::from_secs(86_400);

/// Returns at the first tick after `is_met` holds. It is asked again at each change of the volume and each commit.
pub async fn volume_until(volume: &Volume, clock: &Clock, mut is_met: impl FnMut() -> bool) {
    let mut changes = volume.changes();
    while !is_met() {
        changed(&mut changes).await;
    }
    sleep(clock.next_tick(COMMIT_EVERY)).await;
}

#[derive(new)]
pub struct Committing {
    volume: Arc<Volume>,
    clock: Clock,
    tasks: Tasks,
}

impl Committing {
    /// Returns once nothing is being written, or the changes take much memory.
    async fn await_pause(&self) {
        let mut before = None;
        while !self.volume.has_many_changes() {
            let now = Some((self.volume.totals(), self.volume.activity()));
            if now == before {
                return;
            }
            before = now;
            sleep(WRITERS_PAUSE).await;
        }
    }
}

impl Worker for Committing {
    const NAME: &'static str = "saving to the local disk";

    async fn wait(&mut self) {
        volume_until(&self.volume, &self.clock, || !self.volume.is_committed()).await;
    }

    async fn work(&mut self) -> Result<(), Setback> {
        if self.volume.is_committed() {
            return Ok(());
        }
        if timeout(LONGEST_COMMIT_DELAY, self.await_pause()).await.is_err() {
            tracing::trace!("committing while a program writes");
        }
        let volume = self.volume.clone();
        Ok(self.tasks.blocking(move || volume.commit()).await.map_err(FolderError::from)?)
    }
}

#[derive(new)]
pub struct Reclaiming {
    volume: Arc<Volume>,
    clock: Clock,
    tasks: Tasks,
}

impl Worker for Reclaiming {
    const NAME: &'static str = "freeing disk space";

    async fn wait(&mut self) {
        volume_until(&self.volume, &self.clock, || self.volume.has_garbage()).await;
    }

    async fn work(&mut self) -> Result<(), Setback> {
        // After a failure, someone else may have freed it meanwhile.
        if !self.volume.has_garbage() {
            return Ok(());
        }
        let volume = self.volume.clone();
        Ok(self.tasks.blocking(move || volume.reclaim(None)).await.map_err(FolderError::from)?)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Pressure {
    cached_bytes: u64,
    is_tight: bool,
}

#[derive(new)]
pub struct Evicting {
    volume: Arc<Volume>,
    evictor: Arc<Evictor>,
    volume_changes: watch::Receiver<()>,
    /// Holders that return, or have got more, may now be able to prove what they could not.
    events: Listener,
    clock: Clock,
    tasks: Tasks,
    /// How things stood before the last pass.
    #[new(default)]
    last: Pressure,
}

impl Evicting {
    fn pressure(&self) -> Pressure {
        Pressure {
            cached_bytes: self.volume.totals().cached_bytes,
            is_tight: self.volume.space().is_ok_and(|space| space.is_tight()),
        }
    }
}

impl Worker for Evicting {
    const NAME: &'static str = "evicting";

    async fn work(&mut self) -> Result<(), Setback> {
        self.events.clear();
        self.last = self.pressure();
        let evictor = self.evictor.clone();
        Ok(self.tasks.job(async move || evictor.trim().await).await?)
    }

    async fn wait(&mut self) {
        sleep(EVICTION_REST).await;
        while self.pressure() == self.last {
            // Other programs fill the disk without any event. The volume says nothing more until its next commit, and the
            // cache may grow meanwhile.
            let period = if self.volume.is_committed() { IDLE_TICK } else { COMMIT_EVERY };
            tokio::select! {
                () = self.events.next() => return,
                () = changed(&mut self.volume_changes) => sleep(self.clock.next_tick(COMMIT_EVERY)).await,
                () = sleep(self.clock.next_tick(period)) => {}
            }
        }
    }
}

#[derive(new)]
pub struct CheckingContent {
    volume: Arc<Volume>,
    shelterer: Arc<Shelterer>,
    tasks: Tasks,
}

impl Worker for CheckingContent {
    const NAME: &'static str = "checking the local content";

    async fn work(&mut self) -> Result<(), Setback> {
        let volume = self.volume.clone();
        let shelterer = self.shelterer.clone();
        let check = async move || {
            let lost = volume.find_lost_content()?;
            if lost > 0 {
                tracing::warn!(
                    "the local disk has lost {}; what holders have is fetched again",
                    count(lost, "content file")
                );
            }
            // A home of format version 1 may have ignored files that no claim names yet.
            shelterer.refresh_if_needed().await
        };
        Ok(self.tasks.job(check).await?)
    }

    async fn wait(&mut self) {
        sleep(CHECK_CONTENT_EVERY).await;
    }
}
