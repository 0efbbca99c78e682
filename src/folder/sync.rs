//! The folder's part in `sync`: snapshots what was written, and waits until it is as safe as it can get.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::time::{Instant, sleep, timeout};

use super::error::Result;
use super::merge::Merger;
use super::on_demand::Evictor;
use super::snapshot::{LossTracker, Schedule, UnsavedPaths};
use crate::circle::Peers;
use crate::format::ids::OwnerId;
use crate::format::wire::Purpose;
use crate::heads::Heads;
use crate::net::Dialer;
use crate::net::lanes::Lanes;
use crate::repository::history::{Health, HealthCheck, History, IndexReader, TipSelector};
use crate::repository::holders::{HolderStatus, Surveyor};
use crate::repository::write::{TopUp, Urgency};
use crate::runtime::{Events, Meter, Tasks, report};
use crate::volume::Volume;
use crate::volume::inode::Generation;

const STALL_LIMIT: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Why a sync stopped waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GaveUp {
    #[error("nothing moved for {} s", STALL_LIMIT.as_secs())]
    Stalled,
    #[error("the time ran out; the daemon goes on with it")]
    TimedOut,
}

/// How far a sync has come. Whether that is safe is for the verdict to say.
pub struct Attempt {
    /// The last generation that it had to publish.
    pub generation: Generation,
    pub health: Health,
    pub gave_up: Option<GaveUp>,
}

#[derive(new)]
pub struct Syncer {
    owner: OwnerId,
    volume: Arc<Volume>,
    peers: Arc<Peers>,
    dialer: Arc<Dialer>,
    lanes: Arc<Lanes>,
    heads: Heads,
    holders: Arc<HolderStatus>,
    surveyor: Arc<Surveyor>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    health: Arc<HealthCheck>,
    index_reader: Arc<IndexReader>,
    top_up: Arc<TopUp>,
    evictor: Arc<Evictor>,
    schedule: Arc<Schedule>,
    losses: Arc<LossTracker>,
    unsaved: Arc<UnsavedPaths>,
    merger: Arc<Merger>,
    tasks: Tasks,
    events: Events,
}

impl Syncer {
    pub async fn sync(&self, limit: Duration, meter: &Meter) -> Result<Attempt> {
        // What could not be read last time may be back.
        if self.unsaved.get().count > 0 {
            self.volume.request_snapshot()?;
        }
        let generation = self.volume.totals().changed;
        let gave_up = tokio::select! {
            health = self.catch_up(generation, meter) => return Ok(Attempt { generation, health: health?, gave_up: None }),
            () = self.stalled() => GaveUp::Stalled,
            () = sleep(limit) => GaveUp::TimedOut,
        };
        let health = self.health.now()?;
        self.schedule.hurry(generation);
        Ok(Attempt { generation, health, gave_up: Some(gave_up) })
    }

    /// Returns the health as it was then. By now, a later snapshot may be on its way.
    async fn catch_up(&self, generation: Generation, meter: &Meter) -> Result<Health> {
        if self.peers.own_holders().is_empty() || self.peers.exclusion().is_some() {
            return Ok(self.health.now()?);
        }
        report(meter, "asking the holders", 0, 0);
        // Nothing can be uploaded during a pause, but the answer must not rest on old news.
        if self.lanes.hold().is_some() {
            self.surveyor.survey_all().await;
            return Ok(self.health.now()?);
        }
        self.dialer.reach(Duration::ZERO).await;
        if self.peers.own_holders().iter().any(|peer| peer.is_online) {
            self.events.until(|| !self.holders.outlook().witnesses.awaits_history).await;
        }
        self.surveyor.survey_all().await;
        self.index_reader.try_read().await;

        let was_behind = self.tips.is_behind()?;
        report(meter, "taking in the changes of other machines", 0, 0);
        // A merge that fails leaves this device's own changes to be backed up, and shows in the status.
        if let Err(error) = self.merger.merge().await {
            tracing::debug!("the sync goes on without a merge: {error}");
        }
        let wanted = if was_behind { self.volume.totals().changed } else { generation };
        self.schedule.hurry(wanted);
        self.follow_rounds(wanted, meter).await
    }

    async fn follow_rounds(&self, wanted: Generation, meter: &Meter) -> Result<Health> {
        let mut changes = self.schedule.watch_rounds();
        let mut total_bytes = 0;
        loop {
            let health = self.health.now()?;
            let totals = self.volume.totals();
            let rounds = changes.borrow_and_update().clone();
            let is_counting = health.missing_files > 0 && (rounds.is_running || !self.losses.is_count_current());
            let is_rechecking = health.lost_packs > 0 || health.is_relearning || is_counting;
            let has_quick_round_to_come = self.schedule.is_hurrying() && totals.pending_bytes == 0;
            if totals.published >= wanted
                && !is_rechecking
                && !has_quick_round_to_come
                && let Some(health) = self.top_up(meter).await?
            {
                self.trim().await;
                return Ok(health);
            }
            total_bytes = totals.pending_bytes.max(total_bytes);
            let doing = rounds.problem.map_or_else(|| "uploading".into(), |problem| format!("waiting: {problem}"));
            report(meter, &doing, total_bytes - totals.pending_bytes, total_bytes);
            // Either way it is time to look again.
            drop(timeout(LOOK_EVERY, changes.changed()).await);
        }
    }

    /// Returns the health, unless more waiting could improve it.
    async fn top_up(&self, meter: &Meter) -> Result<Option<Health>> {
        report(meter, "adding the fragments that are missing", 0, 0);
        let tips = self.history.tips()?;
        self.top_up.run(Urgency::Awaited).await?;
        let health = self.health.now()?;
        let is_spreading_newer_head = health.lacks_head_copies() && self.history.tips()? != tips;
        // Waiting does not bring back holders that have been silent for weeks.
        let is_settled = health.is_head_stored() || health.unheard_packs > 0;
        Ok((is_settled && health.lost_packs == 0 && !is_spreading_newer_head).then_some(health))
    }

    /// Imported content leaves the local disk before the command returns.
    async fn trim(&self) {
        let evictor = self.evictor.clone();
        let volume = self.volume.clone();
        let trim = async move || {
            evictor.trim().await?;
            Result::Ok(volume.commit()?)
        };
        if let Err(error) = self.tasks.job(trim).await {
            tracing::debug!("nothing was evicted after the sync: {error}");
        }
    }

    /// Returns once neither bytes, nor receipts, nor the history have moved for a while.
    async fn stalled(&self) {
        let progress = || {
            let bytes = [
                self.lanes.sent(Purpose::Backup),
                self.lanes.sent(Purpose::Repair),
                self.lanes.received(Purpose::Repair),
            ];
            (bytes, self.volume.receipts(), self.heads.missing(&[self.owner].into()).ok())
        };
        let mut last = progress();
        let mut moved_at = Instant::now();
        while moved_at.elapsed() < STALL_LIMIT {
            sleep(LOOK_EVERY).await;
            let now = progress();
            if now != last {
                last = now;
                moved_at = Instant::now();
            }
        }
    }
}
