//! The workers that move the folder's content: out to the holders, back from them, and in from sources.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::sync::watch;
use tokio::time::sleep;

use super::disk::volume_until;
use crate::folder::error::{FolderError, Result};
use crate::folder::merge::Merger;
use crate::folder::on_demand::{ArrivalCheck, Arrivals, Fetcher};
use crate::folder::snapshot::{LossTracker, Schedule, Snapshotter, UnsavedPaths};
use crate::folder::sources::Sources;
use crate::folder::turn::Turns;
use crate::policy::relearning::Relearning;
use crate::policy::rounds::{self, Changes, Due, Round, RoundFacts};
use crate::repository::Wait;
use crate::repository::history::HealthCheck;
use crate::repository::holders::Placement;
use crate::repository::index::Records;
use crate::runtime::{Clock, LONGEST_BACKOFF_FOR_HOLDERS, Listener, Order, Setback, Task, Tasks, Worker, changed};
use crate::settings::Settings;
use crate::volume::Volume;

#[derive(new)]
pub struct Uploading {
    volume: Arc<Volume>,
    records: Arc<Records>,
    health: Arc<HealthCheck>,
    turns: Arc<Turns>,
    schedule: Arc<Schedule>,
    losses: Arc<LossTracker>,
    unsaved: Arc<UnsavedPaths>,
    snapshotter: Arc<Snapshotter>,
    merger: Arc<Merger>,
    settings: watch::Receiver<Settings>,
    events: Listener,
    tasks: Tasks,
    /// What the last wait found: a round, or why it could not tell.
    #[new(default)]
    next: Option<Result<Round>>,
    #[new(default)]
    has_setback: bool,
}

impl Uploading {
    fn facts(&self) -> Result<RoundFacts> {
        let totals = self.volume.totals();
        let health = self.health.now()?;
        let ages = self.volume.activity().map(|(first, last)| (first.elapsed(), last.elapsed()));
        let has_missing_files = health.missing_files > 0;
        Ok(RoundFacts {
            changes: totals.is_pending().then_some(Changes { ages, are_awaited: self.schedule.is_hurrying() }),
            is_blank: self.volume.is_blank()?,
            has_lost_packs: health.lost_packs > 0,
            has_missing_files,
            is_count_outdated: has_missing_files && !self.losses.is_count_current(),
            // Chunks whose holders have not answered yet would be uploaded again.
            can_finish_relearning: self.records.relearning() == Some(Relearning::Files) && !health.is_unconfirmed(),
            uploadable_bytes: totals.pending_bytes.saturating_sub(self.unsaved.bytes()),
            is_disk_tight: self.volume.space()?.is_tight(),
            is_drain_wanted: self.schedule.take_drain_request() && totals.pending_bytes > 0,
        })
    }

    fn upload(&self, round: Round) -> Task<Result<()>> {
        let turns = self.turns.clone();
        let merger = self.merger.clone();
        let snapshotter = self.snapshotter.clone();
        self.tasks.job(async move || {
            let mut turn = turns.take().await;
            // One line of history is simpler than two.
            let mut merged = merger.merge_in_turn(&mut turn).await;
            if matches!(merged, Err(FolderError::Read(_))) {
                // The holders that the round is about to dial may have what the merge lacked.
                snapshotter.require_ready(&mut turn, round).await?;
                merged = merger.merge_in_turn(&mut turn).await;
            }
            // A merge that fails holds no backup up, and has its own worker.
            if let Err(error) = merged {
                tracing::debug!("the round goes on without a merge: {error}");
            }
            snapshotter.take_round(&mut turn, round).await
        })
    }

    /// It gives no round if none is due any more after a setback, so that the worker's state is cleared of that.
    async fn until_due(&mut self) -> Result<Option<Round>> {
        let mut has_explained = false;
        loop {
            self.events.clear();
            let facts = self.facts()?;
            let Settings { quiet, max_delay, .. } = *self.settings.borrow_and_update();
            let wait = match rounds::due(&facts, quiet, max_delay) {
                Due::Now(round) => {
                    if facts.is_drain_wanted && round != Round::Drain {
                        self.schedule.keep_drain_request();
                    }
                    return Ok(Some(round));
                }
                Due::Later(wait) => wait,
            };
            if facts.changes.is_some() && !has_explained {
                has_explained = true;
                tracing::debug!("the snapshot waits for {quiet:?} without a change, and at most for {max_delay:?}");
            }
            self.schedule.clear_problem();
            if self.has_setback {
                return Ok(None);
            }
            tokio::select! {
                () = sleep(wait) => {}
                () = self.schedule.urged() => {}
                () = self.volume.first_change.notified() => {}
                () = self.events.next() => {}
                () = changed(&mut self.settings) => {}
            }
        }
    }
}

impl Worker for Uploading {
    const NAME: &'static str = "uploading";
    const LONGEST_BACKOFF: Duration = LONGEST_BACKOFF_FOR_HOLDERS;
    const ORDER: Order = Order::WaitFirst;

    async fn wait(&mut self) {
        self.next = self.until_due().await.transpose();
    }

    async fn work(&mut self) -> std::result::Result<(), Setback> {
        let outcome = match self.next.take() {
            None => Ok(()),
            Some(Ok(round)) => self.upload(round).await,
            Some(Err(error)) => Err(error),
        };
        self.has_setback = outcome.is_err();
        Ok(outcome?)
    }

    async fn urged(&mut self) {
        self.schedule.urged().await;
    }
}

#[derive(new)]
pub struct Fetching {
    volume: Arc<Volume>,
    placement: Arc<Placement>,
    fetcher: Arc<Fetcher>,
    arrival_check: Arc<ArrivalCheck>,
    health: Arc<HealthCheck>,
    losses: Arc<LossTracker>,
    schedule: Arc<Schedule>,
    clock: Clock,
    tasks: Tasks,
    /// One recheck is asked for on their account, however often their fetching fails.
    #[new(default)]
    suspected: Option<Arrivals>,
}

impl Fetching {
    /// It fails if it cannot tell yet.
    async fn check(&mut self, arrivals: &Arrivals) -> Result<()> {
        let tops = arrivals.tops();
        let health = self.health.now()?;
        // While a file is missing, every round looks at all of them.
        if tops.is_empty() || self.suspected.as_ref() == Some(arrivals) || health.missing_files > 0 {
            return Ok(());
        }
        if health.has_unread_index || health.is_relearning {
            return Err(Wait::History.into());
        }
        let check = self.arrival_check.clone();
        if self.tasks.job(async move || check.finds_lost_content(&tops).await).await? {
            self.suspected = Some(arrivals.clone());
            self.losses.suspect_missing(1);
            self.schedule.urge();
        }
        Ok(())
    }

    async fn check_and_fetch(&mut self) -> Result<()> {
        self.placement.require_unheld()?;
        let arrivals = self.fetcher.arrivals()?;
        let checked = self.check(&arrivals).await;
        let fetcher = self.fetcher.clone();
        let pinned = self.tasks.job(async move || fetcher.fetch_pinned().await).await;
        let fetcher = self.fetcher.clone();
        let wanted = arrivals.clone();
        self.tasks.job(async move || fetcher.fetch_arrivals(&wanted).await).await?;
        // Fetching dials holders and reads index files, so a check that could not tell may be able to now. The arrivals
        // stay on the list until it has, even if nothing more of them fits.
        if checked.is_err() {
            self.check(&arrivals).await?;
        }
        self.fetcher.strike_off(&arrivals);
        pinned
    }
}

impl Worker for Fetching {
    const NAME: &'static str = "fetching";
    const LONGEST_BACKOFF: Duration = LONGEST_BACKOFF_FOR_HOLDERS;

    async fn work(&mut self) -> std::result::Result<(), Setback> {
        while self.fetcher.has_work()? {
            self.check_and_fetch().await?;
        }
        self.suspected = None;
        Ok(())
    }

    async fn wait(&mut self) {
        volume_until(&self.volume, &self.clock, || !matches!(self.fetcher.has_work(), Ok(false))).await;
    }
}

#[derive(new)]
pub struct Importing {
    sources: Arc<Sources>,
    endings: watch::Receiver<()>,
    settings: watch::Receiver<Settings>,
    #[new(default)]
    next_due_in: Duration,
}

impl Worker for Importing {
    const NAME: &'static str = "importing";

    async fn work(&mut self) -> std::result::Result<(), Setback> {
        self.endings.mark_unchanged();
        let interval = self.settings.borrow_and_update().import_interval;
        self.next_due_in = self.sources.start_due(interval)?;
        Ok(())
    }

    async fn wait(&mut self) {
        tokio::select! {
            () = sleep(self.next_due_in) => {}
            () = changed(&mut self.endings) => {}
            () = changed(&mut self.settings) => {}
        }
    }
}
