//! `prune`, `forget` and `unforget`. Each ends in a head, which must descend from all that the folder does.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tracing::Instrument;

use super::error::Result;
use super::merge::Merger;
use super::on_demand::Loader;
use super::snapshot::{Readiness, Shelterer, Snapshotter};
use super::turn::{Turn, Turns};
use crate::format::ids::{DeviceId, OwnerId, SnapshotId};
use crate::heads::Heads;
use crate::net::Dialer;
use crate::policy::rounds::Round;
use crate::repository::Wait;
use crate::repository::check::Survivors;
use crate::repository::history::{Claims, History, IndexReader, TipSelector};
use crate::repository::holders::{Placement, Surveyor};
use crate::repository::index::Records;
use crate::repository::prune::{Preflight, Prepared, Pruned, Pruner};
use crate::repository::write::{HeadSender, Publisher};
use crate::runtime::{Event, Events, Meter, Tasks, report};

/// Other devices may publish faster than this one catches up.
const MAX_ATTEMPTS: usize = 4;

/// It crosses the control socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    Apply,
    /// Only say what would be done.
    DryRun,
}

/// Brings the folder to where a head that changes the history can be written, and spreads that head.
#[derive(new)]
pub struct Amender {
    records: Arc<Records>,
    placement: Arc<Placement>,
    history: Arc<History>,
    claims: Arc<Claims>,
    head_sender: Arc<HeadSender>,
    loader: Arc<Loader>,
    shelterer: Arc<Shelterer>,
    snapshotter: Arc<Snapshotter>,
    merger: Arc<Merger>,
    events: Events,
}

impl Amender {
    /// Takes in the tips, and brings the claim up to date. Returns a snapshot that stands for all the bases.
    async fn catch_up(&self, turn: &mut Turn) -> Result<SnapshotId> {
        self.placement.require_membership()?;
        self.merger.merge_in_turn(turn).await?;
        self.snapshotter.record_deletions(turn).await;
        self.shelterer.refresh_if_needed().await?;
        let current = || self.history.common_snapshot(&self.records.bases());
        // A merge leaves this device claiming its old bases until the next round.
        if current()?.is_none() || !self.claims.of_changes().heads.is_empty() {
            let round = self.snapshotter.take_round(turn, Round::Snapshot).await;
            // The round may fail for lack of the very room that a prune makes, which matters only without a snapshot.
            if current()?.is_none() {
                round?;
            }
        }
        Ok(current()?.ok_or(Wait::OwnUpload)?)
    }

    async fn announce_head(&self) -> Result<()> {
        self.head_sender.push_heads().await?;
        self.events.emit(Event::Heads);
        self.loader.refresh_history()
    }
}

/// Runs prunes. Each is a job, so a command that goes away does not take the turn from under it.
#[derive(new)]
pub struct Pruning {
    dialer: Arc<Dialer>,
    records: Arc<Records>,
    surveyor: Arc<Surveyor>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    index_reader: Arc<IndexReader>,
    preflight: Arc<Preflight>,
    pruner: Arc<Pruner>,
    turns: Arc<Turns>,
    readiness: Arc<Readiness>,
    amender: Arc<Amender>,
    tasks: Tasks,
    /// One prune runs at a time.
    #[new(value = "Semaphore::new(1)")]
    prunes: Semaphore,
}

impl Pruning {
    pub async fn prune(self: &Arc<Self>, mode: Mode, meter: Meter) -> Result<Pruned> {
        let this = self.clone();
        let prune = async move || {
            let pruned = this.run(mode, &meter).instrument(tracing::debug_span!("prune")).await?;
            if mode == Mode::Apply {
                this.records.pruning.update(|record| record.obstacle = None);
            }
            Ok(pruned)
        };
        self.tasks.job(prune).await
    }

    async fn run(&self, mode: Mode, meter: &Meter) -> Result<Pruned> {
        let _only_one = self.prunes.acquire().await;
        if self.history.tips()?.is_empty() {
            return Ok(Pruned::default());
        }
        self.readiness.require_unheld_with_bases()?;
        report(meter, "asking the holders", 0, 0);
        self.dialer.reach(Duration::ZERO).await;
        self.preflight.require_quorum()?;
        self.preflight.read_indexes().await?;
        if mode == Mode::Apply {
            report(meter, "reading what no index lists", 0, 0);
            self.preflight.read_orphans().await?;
        }
        self.amender.catch_up(&mut *self.turns.take().await).await?;

        // This is the long part. It runs without the turn, so snapshots go on.
        report(meter, "finding what is still needed", 0, 0);
        if mode == Mode::DryRun {
            return Ok(self.pruner.preview().await?);
        }
        let prepared = self.pruner.prepare(meter).await?;
        self.finish(prepared).await
    }

    async fn finish(&self, prepared: Prepared) -> Result<Pruned> {
        for _ in 0..MAX_ATTEMPTS {
            let mut turn = self.turns.take().await;
            let current = self.amender.catch_up(&mut turn).await?;
            self.surveyor.survey_all().await;
            let intake = self.index_reader.stop_intake().await;
            if self.tips.is_behind()? || !self.history.has_read_indexes()? {
                continue;
            }
            self.preflight.require_quorum()?;
            let pruned = self.pruner.finish(prepared, current, &intake).await?;
            drop(intake);
            self.amender.announce_head().await?;
            return Ok(pruned);
        }
        Err(Wait::BusySiblings.into())
    }
}

/// Takes snapshots out of the history, and puts them back. Each change is a job, as a prune is.
#[derive(new)]
pub struct Forgetting {
    owner: OwnerId,
    heads: Heads,
    history: Arc<History>,
    survivors: Arc<Survivors>,
    publisher: Arc<Publisher>,
    turns: Arc<Turns>,
    amender: Arc<Amender>,
    tasks: Tasks,
}

impl Forgetting {
    /// Returns the snapshots that it forgot, which are all but the newest.
    pub async fn forget(self: &Arc<Self>, mut ids: Vec<SnapshotId>, mode: Mode) -> Result<Vec<SnapshotId>> {
        let this = self.clone();
        let forget = async move || {
            let mut turn = this.turns.take().await;
            let current = this.amender.catch_up(&mut turn).await?;
            ids.retain(|&id| id != current);
            if mode == Mode::Apply && !ids.is_empty() {
                this.publisher.forget(current, ids.clone()).await?;
                this.amender.announce_head().await?;
            }
            Ok(ids)
        };
        self.tasks.job(forget).await
    }

    /// Returns the snapshots that it brought back, which are all that are whole.
    pub async fn unforget(self: &Arc<Self>, ids: Vec<SnapshotId>, mode: Mode) -> Result<Vec<SnapshotId>> {
        let this = self.clone();
        self.tasks.job(async move || this.remember(|id| ids.contains(&id), mode).await).await
    }

    /// Takes back all that a device has forgotten or released, as far as it still exists.
    pub async fn overrule(self: &Arc<Self>, device: DeviceId) -> Result<Vec<SnapshotId>> {
        let this = self.clone();
        let overrule = async move || {
            let is_its_doing =
                |id: SnapshotId| matches!(this.heads.fate(this.owner, id.0), Ok(Some(fate)) if fate.device == device);
            this.remember(is_its_doing, Mode::Apply).await
        };
        self.tasks.job(overrule).await
    }

    async fn remember(&self, is_wanted: impl Fn(SnapshotId) -> bool, mode: Mode) -> Result<Vec<SnapshotId>> {
        let mut listed = self.survivors.released_snapshots().await?;
        listed.retain(|(id, _)| is_wanted(*id));
        let ids = listed.iter().map(|(id, _)| *id).collect();
        if mode == Mode::Apply && !self.history.tips()?.is_empty() {
            let mut turn = self.turns.take().await;
            let current = self.amender.catch_up(&mut turn).await?;
            self.publisher.remember(current, listed).await?;
            self.amender.announce_head().await?;
        }
        Ok(ids)
    }
}
