//! The daemon's background work. Every worker is a step that is repeated, with back-off after a failure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Running;
use super::node::Node;
use crate::backup::folder::Folder;
use crate::backup::orphans::{Orphans, Search};
use crate::backup::uploader::Uploader;
use crate::backup::{BackupError, Result, blocking, shelter};
use crate::cluster::look_interval;
use crate::format::text::count;
use crate::net::surroundings::next_tick;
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
const GIVE_BACK_EVERY: Duration = Duration::from_secs(5);

const CHECK_CONTENT_EVERY: Duration = Duration::from_secs(86_400);
const UPLOADING: &str = "uploading";
/// Each comes round within a minute, and between them they take the disks and the locks that all others need.
const VITAL: [&str; 3] = ["saving to the local disk", "watching the circle", "looking at the status"];

#[derive(Clone, Default)]
pub struct Workers {
    /// The last one of each worker that has not succeeded since.
    failures: Arc<Mutex<BTreeMap<&'static str, String>>>,
    /// Those that have ended a step since the watchdog last heard.
    moved: Arc<Mutex<BTreeSet<&'static str>>>,
}

impl Workers {
    pub fn failures(&self) -> Vec<String> {
        self.failures.lock().iter().map(|(job, cause)| format!("{job} is failing: {cause}")).collect()
    }

    /// Runs for ever. A worker that hangs starves systemd's watchdog, which then restarts the daemon.
    pub async fn feed_watchdog(self) {
        loop {
            sleep(next_tick(COMMIT_EVERY)).await;
            let mut moved = self.moved.lock();
            if VITAL.iter().all(|job| moved.contains(job)) {
                moved.clear();
                _ = sd_notify::notify(&[sd_notify::NotifyState::Watchdog]);
            }
        }
    }

    /// A change in the circle, or someone waiting for an upload, ends the back-off early.
    fn spawn<F: Future<Output = Result<()>> + Send>(
        &self,
        node: &Arc<Node>,
        job: &'static str,
        mut step: impl FnMut() -> F + Send + 'static,
    ) {
        let (Self { failures, moved }, node) = (self.clone(), node.clone());
        tokio::spawn(async move {
            let mut backoff = SHORTEST_BACKOFF;
            loop {
                let mut changes = node.remote.net.runtime.events.listen();
                let outcome = step().await;
                moved.lock().insert(job);
                let Err(error) = outcome else {
                    failures.lock().remove(job);
                    backoff = SHORTEST_BACKOFF;
                    continue;
                };
                let cause = error.to_string();
                // Waiting for holders is part of normal life, and `status` says it in its first sentence.
                if matches!(error, BackupError::Waiting(_)) {
                    failures.lock().remove(job);
                    changes.clear();
                } else if failures.lock().insert(job, cause.clone()) != Some(cause) {
                    tracing::warn!("{job} failed: {error}");
                }
                let urged = async {
                    match node.running.get().filter(|_| job == UPLOADING) {
                        Some(running) => running.uploader.urged.notified().await,
                        None => std::future::pending().await,
                    }
                };
                tokio::select! {
                    () = sleep(backoff) => {}
                    () = urged => {}
                    _ = changes.next() => sleep(SHORTEST_BACKOFF).await,
                }
                backoff = (backoff * 2).min(LONGEST_BACKOFF);
            }
        });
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

pub fn start(node: &Arc<Node>, Running { uploader, sources, workers, .. }: &Running) {
    let (folder, remote) = (&uploader.folder, &node.remote);
    workers.spawn(node, UPLOADING, step!(uploader => { uploader.step().await }));

    workers.spawn(
        node,
        VITAL[0],
        step!(folder => {
            sleep(next_tick(COMMIT_EVERY)).await;
            if folder.volume.is_committed() {
                return Ok(());
            }
            _ = timeout(LONGEST_COMMIT_DELAY, await_pause(&folder.volume)).await;
            blocking(move || Ok(folder.volume.commit()?)).await
        }),
    );

    workers.spawn(node, "evicting", step!(folder, remote => {
        let circumstances = || (folder.volume.totals().cached_bytes, folder.volume.space().is_ok_and(|it| it.is_tight()));
        let (mut changes, trimming) = (remote.net.runtime.events.listen(), folder.clone());
        let before = circumstances();
        blocking(move || trimming.trim()).await?;
        sleep(COMMIT_EVERY / 4).await;
        while before == circumstances() && timeout(next_tick(COMMIT_EVERY), changes.next()).await.is_err() {}
        Ok(())
    }));

    workers.spawn(
        node,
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
        node,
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
        node,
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
        node,
        "pruning",
        step!(uploader, remote => {
            sleep(remote.settings().heartbeat.min(SURVEY_EVERY / 6)).await;
            uploader.prune_if_due().await
        }),
    );

    workers.spawn(node, "looking for lost snapshots", step!(uploader => { look_for_orphans(&uploader).await }));
    workers.spawn(node, "checking the local content", step!(folder => { check_content(folder).await }));
    workers.spawn(
        node,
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

    workers.spawn(
        node,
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

    workers.spawn(
        node,
        VITAL[1],
        step!(node => {
            let mut settings = node.remote.settings.clone();
            let interval = look_interval(&settings.borrow_and_update());
            _ = timeout(interval, settings.changed()).await;
            node.look();
            node.announce();
            Ok(())
        }),
    );

    // Apart from the looks, because a slow disk would pass there for a suspend.
    workers.spawn(
        node,
        "saving what is known of the circle",
        step!(node, remote => {
            let roster = || remote.net.circle.roster().digest;
            let before = roster();
            node.save().await?;
            sleep(RELOAD_EVERY).await;
            // A small circle's roster is cheap to copy, and each member may be the only way back to the rest.
            let is_urgent = || roster() != before && remote.net.member_count() < 16;
            _ = timeout(LONGEST_BACKOFF, remote.net.until(is_urgent)).await;
            Ok(())
        }),
    );

    workers.spawn(
        node,
        "following the settings",
        step!(node => {
            let mut whereabouts = node.remote.net.whereabouts.clone();
            whereabouts.mark_unchanged();
            // `status` shows a broken file.
            _ = node.reload();
            node.announce();
            _ = timeout(next_tick(RELOAD_EVERY), whereabouts.changed()).await;
            Ok(())
        }),
    );

    workers.spawn(node, "importing", step!(sources => { Ok(sources.step().await?) }));

    workers.spawn(
        node,
        "freeing disk space",
        step!(folder => {
            sleep(next_tick(COMMIT_EVERY)).await;
            if folder.volume.has_garbage() { blocking(move || Ok(folder.volume.reclaim(None)?)).await } else { Ok(()) }
        }),
    );

    workers.spawn(node, "giving memory back", || async {
        sleep(next_tick(GIVE_BACK_EVERY)).await;
        super::memory::give_back();
        Ok(())
    });

    workers.spawn(
        node,
        VITAL[2],
        step!(node => {
            super::alerts::look(&node).await.map_err(|error| BackupError::Refused(format!("{error:#}")))
        }),
    );

    let cluster = &node.cluster;
    workers.spawn(
        node,
        "keeping the list of snapshots in the store",
        step!(cluster, remote => {
            let mut changes = remote.net.runtime.events.listen();
            blocking(move || cluster.archive.save_all()).await?;
            sleep(next_tick(COMMIT_EVERY)).await;
            changes.next().await;
            Ok(())
        }),
    );
    workers.spawn(node, "sending heartbeats", step!(cluster => { cluster.beat().await }));
    workers.spawn(node, "keeping the map", step!(cluster => { cluster.keep_map().await }));
    workers.spawn(node, "repairing", step!(cluster => { cluster.repair().await }));
    workers.spawn(node, "watching the master", step!(cluster => { cluster.oversee().await }));
    workers.spawn(node, "calling on other clusters", step!(cluster => { cluster.call_around().await }));
    workers.spawn(node, "adding spare fragments", step!(cluster => { cluster.add_spares().await }));
    workers.spawn(node, "auditing", step!(cluster => { cluster.audit().await }));
    workers.spawn(node, "ending what was released", step!(cluster => { cluster.expire().await }));
    workers.spawn(node, "scrubbing", step!(cluster => { cluster.scrub().await }));
    workers.spawn(node, "keeping within the offer", step!(cluster => { cluster.keep_within_offer().await }));
}
