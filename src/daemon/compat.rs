//! The steps of the folder, the repository and the cluster that are not workers yet, with their supervisor.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::anyhow;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::backup::folder::Folder;
use crate::backup::orphans::{Orphans, Search};
use crate::backup::sources::Sources;
use crate::backup::uploader::Uploader;
use crate::backup::{BackupError, Result, blocking, shelter};
use crate::cluster::Cluster;
use crate::control::WorkerStates;
use crate::format::text::count;
use crate::net::surroundings::next_tick;
use crate::runtime::{Order, Runtime, Setback, Worker, WorkerState, Workers};
use crate::volume::Volume;

/// What is written and not fsynced reaches the disk about this soon.
const COMMIT_EVERY: Duration = Duration::from_secs(1);
/// A commit stalls a program that writes without a pause, so it waits this much longer for one.
const LONGEST_COMMIT_DELAY: Duration = Duration::from_secs(4);
const WRITERS_PAUSE: Duration = Duration::from_millis(50);
const SHORTEST_BACKOFF: Duration = Duration::from_millis(200);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
const SURVEY_EVERY: Duration = Duration::from_secs(3600);
const SURVEY_EVERY_WHILE_SHORT: Duration = Duration::from_secs(60);
const RELOAD_EVERY: Duration = Duration::from_secs(5);

const CHECK_CONTENT_EVERY: Duration = Duration::from_secs(86_400);
const UPLOADING: &str = "uploading";

/// A step does its own waiting, so it is never reported as working.
#[derive(Clone)]
pub struct Steps {
    runtime: Runtime,
    states: Arc<Mutex<WorkerStates>>,
    /// A step is not written to be dropped halfway, so one that has begun goes on.
    is_stopped: Arc<AtomicBool>,
}

impl Steps {
    pub fn new(runtime: &Runtime) -> Self {
        Self { runtime: runtime.clone(), states: Arc::default(), is_stopped: Arc::default() }
    }

    pub fn start(&self, workers: &Workers, cluster: &Arc<Cluster>, uploader: &Arc<Uploader>, sources: &Arc<Sources>) {
        workers.start(VolumeSaver(uploader.folder.clone()));
        start(self, cluster, uploader, sources);
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }

    pub fn states(&self) -> WorkerStates {
        self.states.lock().clone()
    }

    fn record(&self, job: &'static str, outcome: &Result<()>) {
        let mut state = WorkerState::default();
        match outcome {
            Ok(()) => {}
            // Waiting for holders is part of normal life, and `status` says it in its first sentence.
            Err(BackupError::Waiting(cause)) => state.obstacle = Some(cause.clone()),
            Err(error) => state.failure = Some(error.to_string()),
        }
        let before = self.states.lock().insert(job, state.clone()).unwrap_or_default();
        if let Some(cause) = &state.failure
            && state.failure != before.failure
        {
            tracing::warn!("{job} failed: {cause}");
        }
    }

    /// A change in the circle, or someone waiting for an upload, ends the back-off early.
    fn spawn<F: Future<Output = Result<()>> + Send>(
        &self,
        uploader: &Arc<Uploader>,
        job: &'static str,
        mut step: impl FnMut() -> F + Send + 'static,
    ) {
        let steps = self.clone();
        let uploader = uploader.clone();
        self.record(job, &Ok(()));
        self.runtime.tasks.spawn(async move {
            let mut backoff = SHORTEST_BACKOFF;
            while !steps.is_stopped.load(Ordering::Relaxed) {
                let mut changes = steps.runtime.events.listen();
                let outcome = step().await;
                steps.record(job, &outcome);
                match outcome {
                    Ok(()) => {
                        backoff = SHORTEST_BACKOFF;
                        continue;
                    }
                    Err(BackupError::Waiting(_)) => changes.clear(),
                    Err(_) => {}
                }
                tokio::select! {
                    () = sleep(backoff) => {}
                    () = uploader.urged.notified(), if job == UPLOADING => {}
                    () = changes.next() => sleep(SHORTEST_BACKOFF).await,
                }
                backoff = (backoff * 2).min(LONGEST_BACKOFF);
            }
        });
    }
}

/// This one is a worker already, because the watchdog has to know whether it is working.
pub struct VolumeSaver(Arc<Folder>);

impl Worker for VolumeSaver {
    const NAME: &'static str = "saving to the local disk";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> std::result::Result<(), Setback> {
        let folder = self.0.clone();
        if folder.volume.is_committed() {
            return Ok(());
        }
        // The commit goes ahead whether the pause came or not.
        _ = timeout(LONGEST_COMMIT_DELAY, await_pause(&folder.volume)).await;
        blocking(move || folder.volume.commit()).await.map_err(|error| Setback::Failed(anyhow!("{error}")))
    }

    async fn wait(&mut self) {
        sleep(next_tick(COMMIT_EVERY)).await;
    }
}

/// Makes a closure that runs `$body` with its own clones of the named values.
macro_rules! step {
    ($($name:ident),* => $body:block) => {{
        $(let $name = $name.clone();)*
        move || {
            $(let $name = $name.clone();)*
            async move { $body }
        }
    }};
}

/// Returns once nothing is being written, or the changes take much memory.
async fn await_pause(volume: &Volume) {
    let mut before = None;
    while !volume.has_many_changes() && before.replace((volume.totals(), volume.activity())) != before {
        sleep(WRITERS_PAUSE).await;
    }
}

/// A holder that returns may have snapshots whose heads were lost with a machine that is gone.
async fn look_for_orphans(uploader: &Uploader) -> Result<()> {
    let remote = &uploader.folder.remote;
    let mut changes = remote.net.runtime.events.listen();
    let outlook = remote.outlook();
    let has_had_sibling = remote.net.circle.roster().devices_of(remote.keys.owner).len() > 1;
    let is_informed = !outlook.witnesses.awaits_history && remote.ledger.lineage.get().relearning.is_none();
    if has_had_sibling && is_informed && remote.net.lanes.hold().is_none() && !uploader.rounds.borrow().is_running {
        let orphans = Orphans(remote);
        let has_missing_files = remote.ledger.losses.get().missing_files > 0;
        let search = if has_missing_files { Search::Everything } else { Search::Snapshots };
        let before = orphans.listed().len();
        orphans.search(search, |writer| writer != remote.keys.device && !outlook.counts(writer)).await?;
        if has_missing_files && orphans.listed().len() < before {
            uploader.recount();
        }
        let adopting = remote.clone();
        blocking(move || Orphans(&adopting).adopt()).await?;
    }
    sleep(next_tick(RELOAD_EVERY)).await;
    changes.next().await;
    Ok(())
}

async fn check_content(folder: Arc<Folder>) -> Result<()> {
    let lost = blocking(move || -> Result<usize> {
        let lost = folder.volume.find_lost_content()?;
        // A home of format version 1 may have ignored files that no claim names yet.
        if shelter::may_be_needed(&folder) {
            shelter::refresh(&folder)?;
        }
        Ok(lost)
    });
    match lost.await? {
        0 => {}
        lost => tracing::warn!(
            "the local disk has lost {}; what holders have is fetched again",
            count(lost, "content file")
        ),
    }
    sleep(CHECK_CONTENT_EVERY).await;
    Ok(())
}

fn start(workers: &Steps, cluster: &Arc<Cluster>, uploader: &Arc<Uploader>, sources: &Arc<Sources>) {
    let folder = &uploader.folder;
    let remote = &folder.remote;
    workers.spawn(uploader, UPLOADING, step!(uploader => { uploader.step().await }));

    workers.spawn(uploader, "evicting", step!(folder, remote => {
        let circumstances = || (folder.volume.totals().cached_bytes, folder.volume.space().is_ok_and(|it| it.is_tight()));
        let (mut changes, trimming) = (remote.net.runtime.events.listen(), folder.clone());
        let before = circumstances();
        blocking(move || trimming.trim()).await?;
        sleep(COMMIT_EVERY / 4).await;
        while before == circumstances() && timeout(next_tick(COMMIT_EVERY), changes.next()).await.is_err() {}
        Ok(())
    }));

    workers.spawn(
        uploader,
        "fetching",
        step!(folder => {
            let totals = folder.volume.totals();
            if totals.pin_requests == 0 && !totals.lacks_content && folder.volume.arrivals()?.is_empty() {
                sleep(next_tick(COMMIT_EVERY)).await;
                return Ok(());
            }
            folder.remote.require_unheld()?;
            blocking(move || folder.catch_up()).await
        }),
    );

    workers.spawn(
        uploader,
        "reading the index",
        step!(folder, remote => {
            let mut changes = remote.net.runtime.events.listen();
            let read = remote.read_indexes().await;
            let history = folder.clone();
            blocking(move || history.refresh_history()).await?;
            // An index file that was lost and written again is no failure.
            read.or_else(|error| if remote.health(&remote.outlook())?.is_unconfirmed() { Err(error) } else { Ok(()) })?;
            changes.next().await;
            Ok(())
        }),
    );

    workers.spawn(
        uploader,
        "taking in the changes of other machines",
        step!(uploader, remote => {
            let mut changes = remote.net.runtime.events.listen();
            uploader.relearn().await?;
            uploader.merge().await?;
            _ = timeout(next_tick(COMMIT_EVERY), changes.next()).await;
            Ok(())
        }),
    );

    workers.spawn(
        uploader,
        "pruning",
        step!(uploader, remote => {
            sleep(remote.settings().heartbeat.min(SURVEY_EVERY / 6)).await;
            uploader.prune_if_due().await
        }),
    );

    workers.spawn(uploader, "looking for lost snapshots", step!(uploader => { look_for_orphans(&uploader).await }));
    workers.spawn(uploader, "checking the local content", step!(folder => { check_content(folder).await }));
    workers.spawn(
        uploader,
        "topping up",
        step!(remote => {
            let mut changes = remote.net.runtime.events.listen();
            remote.top_up(false).await?;
            let longest = remote.settings().heartbeat.min(SURVEY_EVERY_WHILE_SHORT);
            _ = timeout(longest, changes.next()).await;
            sleep(SHORTEST_BACKOFF).await;
            Ok(())
        }),
    );

    workers.spawn(uploader,
        "asking the holders",
        step!(remote => {
            // A state that was rolled back or cloned hears of a claim in its name that is not its own.
            remote.claim(|_| {})?;
            remote.survey_all().await;
            let surveyed = Instant::now();
            let surveyed_by_wall = SystemTime::now();
            // Only the wall clock goes on while the machine sleeps.
            let is_due = || surveyed.elapsed() >= SURVEY_EVERY || !surveyed_by_wall.elapsed().is_ok_and(|age| age < SURVEY_EVERY);
            sleep(SURVEY_EVERY_WHILE_SHORT).await;
            while !is_due() && !remote.health(&remote.outlook())?.is_short() {
                sleep(SURVEY_EVERY_WHILE_SHORT).await;
            }
            Ok(())
        }),
    );

    workers.spawn(uploader, "importing", step!(sources => { Ok(sources.step().await?) }));

    workers.spawn(
        uploader,
        "freeing disk space",
        step!(folder => {
            sleep(next_tick(COMMIT_EVERY)).await;
            if folder.volume.has_garbage() { blocking(move || Ok(folder.volume.reclaim(None)?)).await } else { Ok(()) }
        }),
    );

    workers.spawn(
        uploader,
        "keeping the list of snapshots in the store",
        step!(cluster, remote => {
            let mut changes = remote.net.runtime.events.listen();
            blocking(move || cluster.archive.save_all()).await?;
            sleep(next_tick(COMMIT_EVERY)).await;
            changes.next().await;
            Ok(())
        }),
    );
    workers.spawn(uploader, "sending heartbeats", step!(cluster => { cluster.beat().await }));
    workers.spawn(uploader, "keeping the map", step!(cluster => { cluster.keep_map().await }));
    workers.spawn(uploader, "repairing", step!(cluster => { cluster.repair().await }));
    workers.spawn(uploader, "watching the master", step!(cluster => { cluster.oversee().await }));
    workers.spawn(uploader, "calling on other clusters", step!(cluster => { cluster.call_around().await }));
    workers.spawn(uploader, "adding spare fragments", step!(cluster => { cluster.add_spares().await }));
    workers.spawn(uploader, "auditing", step!(cluster => { cluster.audit().await }));
    workers.spawn(uploader, "ending what was released", step!(cluster => { cluster.expire().await }));
    workers.spawn(uploader, "scrubbing", step!(cluster => { cluster.scrub().await }));
    workers.spawn(uploader, "keeping within the offer", step!(cluster => { cluster.keep_within_offer().await }));
}
