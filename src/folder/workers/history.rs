//! The workers that follow the owner's history, and prune it.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::circle::Circle;
use crate::folder::base_trail::BaseTrail;
use crate::folder::deleting::{Mode, Pruning};
use crate::folder::error::FolderError;
use crate::folder::lineage::Relearner;
use crate::folder::lost_root::LostRoot;
use crate::folder::merge::Merger;
use crate::folder::on_demand::Loader;
use crate::folder::snapshot::{LossTracker, Schedule};
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::net::lanes::Lanes;
use crate::repository::history::{Adopter, HealthCheck, History, IndexReader, Orphans, Search, TipSelector};
use crate::repository::holders::HolderStatus;
use crate::repository::index::Records;
use crate::runtime::{
    Backoff, Clock, LONGEST_BACKOFF_FOR_HOLDERS, Listener, Order, Progress, Setback, Tasks, Worker, changed, pause,
};
use crate::settings::Settings;

const PRUNE_EVERY: Duration = Duration::from_secs(86_400);
const LONGEST_LOOK_AT_PRUNING: Duration = Duration::from_secs(600);
const SEARCH_REST: Duration = Duration::from_secs(5);
/// The choice among tips that cannot be read is cached, so it can change without an event.
const FIRST_LOOK_AT_TIPS: Duration = Duration::from_secs(5);

#[derive(new)]
pub struct ReadingIndex {
    health: Arc<HealthCheck>,
    index_reader: Arc<IndexReader>,
    loader: Arc<Loader>,
    events: Listener,
    tasks: Tasks,
}

impl Worker for ReadingIndex {
    const NAME: &'static str = "reading the index";
    const LONGEST_BACKOFF: Duration = LONGEST_BACKOFF_FOR_HOLDERS;

    async fn work(&mut self) -> Result<(), Setback> {
        self.events.clear();
        let read = self.index_reader.read().await;
        let loader = self.loader.clone();
        self.tasks.blocking(move || loader.refresh_history()).await?;
        match read {
            // An index file that was lost and written again is no failure.
            Err(error) if self.health.now()?.is_unconfirmed() => Err(FolderError::from(error).into()),
            _ => Ok(()),
        }
    }

    async fn wait(&mut self) {
        self.events.next().await;
    }
}

#[derive(new)]
pub struct Merging {
    records: Arc<Records>,
    history: Arc<History>,
    relearner: Arc<Relearner>,
    trail: Arc<BaseTrail>,
    lost_root: Arc<LostRoot>,
    merger: Arc<Merger>,
    /// A write to a file that a merge has replaced brings that file back, which the kernel must be told.
    volume_changes: watch::Receiver<()>,
    events: Listener,
    #[new(default)]
    looks_at_tips: Backoff,
}

impl Worker for Merging {
    const NAME: &'static str = "taking in the changes of other machines";
    const LONGEST_BACKOFF: Duration = LONGEST_BACKOFF_FOR_HOLDERS;

    async fn work(&mut self) -> Result<(), Setback> {
        self.events.clear();
        self.volume_changes.mark_unchanged();
        self.relearner.relearn().await?;
        self.trail.extend()?;
        self.lost_root.begin_again_if_lost().await?;
        Ok(self.merger.merge().await?)
    }

    async fn wait(&mut self) {
        let has_other_tips = !self.history.tips().is_ok_and(|tips| tips == self.records.bases());
        let next_look = self.looks_at_tips.next_pause(FIRST_LOOK_AT_TIPS, Self::LONGEST_BACKOFF);
        tokio::select! {
            () = self.events.next() => self.looks_at_tips.reset(),
            () = changed(&mut self.volume_changes) => self.looks_at_tips.reset(),
            () = sleep(next_look), if has_other_tips => {}
        }
    }
}

/// It goes by the wall clock, because a laptop's own clock stands still while it is off.
#[derive(new)]
pub struct DailyPrune {
    records: Arc<Records>,
    pruning: Arc<Pruning>,
    settings: watch::Receiver<Settings>,
    clock: Clock,
}

impl Worker for DailyPrune {
    const NAME: &'static str = "pruning";
    const LONGEST_BACKOFF: Duration = LONGEST_BACKOFF_FOR_HOLDERS;
    const ORDER: Order = Order::WaitFirst;

    async fn wait(&mut self) {
        pause(&self.settings, |settings| settings.heartbeat.min(LONGEST_LOOK_AT_PRUNING)).await;
    }

    async fn work(&mut self) -> Result<(), Setback> {
        let now = self.clock.time();
        let last = self.records.pruning.update(|record| *record.pruned_at.get_or_insert(now));
        if self.clock.age_of(last) < PRUNE_EVERY {
            return Ok(());
        }
        // A prune stops repacking once nobody listens to its meter.
        let (meter, _listener) = watch::channel(Progress::default());
        if let Err(error) = self.pruning.prune(Mode::Apply, meter).await {
            self.records.pruning.update(|record| record.obstacle = Some(error.to_string()));
            return Err(error.into());
        }
        self.records.pruning.update(|record| record.pruned_at = Some(now));
        Ok(())
    }
}

/// A holder that returns may have snapshots whose heads were lost with a machine that is gone, or missing files in packs
/// that no index names.
#[derive(new)]
pub struct SeekingLostSnapshots {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    lanes: Arc<Lanes>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    tips: Arc<TipSelector>,
    orphans: Arc<Orphans>,
    adopter: Arc<Adopter>,
    schedule: Arc<Schedule>,
    losses: Arc<LossTracker>,
    events: Listener,
    clock: Clock,
    /// A round was running. Its end may bring no event.
    #[new(default)]
    is_put_off: bool,
}

impl SeekingLostSnapshots {
    /// It finds lost snapshots too, since it reads all that the devices which are gone have left.
    async fn seek_missing_files(&self, is_gone: impl Fn(DeviceId) -> bool) -> Result<(), FolderError> {
        let before = self.orphans.count();
        self.orphans.search(Search::Everything, is_gone).await?;
        // A prune's copy may be what is lost, and holders keep the original only until their grace ends.
        self.orphans.search(Search::Released, |_| true).await?;
        if self.orphans.count() < before {
            self.losses.outdate_count();
            self.schedule.urge();
        }
        Ok(())
    }
}

impl Worker for SeekingLostSnapshots {
    const NAME: &'static str = "looking for lost snapshots";
    const LONGEST_BACKOFF: Duration = LONGEST_BACKOFF_FOR_HOLDERS;

    async fn work(&mut self) -> Result<(), Setback> {
        self.events.clear();
        let outlook = self.holders.outlook();
        let has_had_sibling = self.circle.roster().devices_of(self.keys.owner).len() > 1;
        let has_missing_files = self.records.losses.get().missing_files > 0;
        let is_informed = !outlook.witnesses.awaits_history && self.records.relearning().is_none();
        if !(has_had_sibling || has_missing_files) || !is_informed || self.lanes.hold().is_some() {
            return Ok(());
        }
        if self.schedule.rounds().is_running {
            self.is_put_off = true;
            return Ok(());
        }
        let is_gone = |writer| writer != self.keys.device && !outlook.counts(writer);
        if has_missing_files || self.tips.may_lack_only_an_index()? {
            self.seek_missing_files(is_gone).await?;
        } else {
            self.orphans.search(Search::Snapshots, is_gone).await.map_err(FolderError::from)?;
        }
        Ok(self.adopter.adopt().await?)
    }

    async fn wait(&mut self) {
        sleep(self.clock.next_tick(SEARCH_REST)).await;
        if std::mem::take(&mut self.is_put_off) {
            self.schedule.watch_rounds().wait_for(|rounds| !rounds.is_running).await.ok();
        } else {
            self.events.next().await;
        }
    }
}
