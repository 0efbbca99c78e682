//! Runs one round: freeze, walk, publish, and then let go of what no longer needs a claim.

use std::collections::HashSet;
use std::sync::Arc;

use derive_new::new;
use tokio::sync::watch;
use tracing::Instrument;

use super::losses::LossTracker;
use super::readiness::Readiness;
use super::schedule::Schedule;
use super::shelter::Shelterer;
use super::unsaved::UnsavedPaths;
use super::walk::{Findings, Walked, Walker};
use crate::folder::error::{FolderError, Result};
use crate::folder::on_demand::Loader;
use crate::folder::turn::Turn;
use crate::format::ids::PackId;
use crate::format::index::Snapshot;
use crate::policy::cadence::{Pace, checkpoint_interval};
use crate::policy::rounds::Round;
use crate::repository::history::{Claims, History, Reliance};
use crate::repository::holders::HolderStatus;
use crate::repository::index::Records;
use crate::repository::write::{HeadSender, Indexing, Publisher};
use crate::runtime::{Event, Events};
use crate::settings::Settings;
use crate::volume::frozen::Frozen;
use crate::volume::inode::Ino;
use crate::volume::{Volume, VolumeError};

#[derive(new)]
pub struct Snapshotter {
    volume: Arc<Volume>,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    history: Arc<History>,
    claims: Arc<Claims>,
    publisher: Arc<Publisher>,
    head_sender: Arc<HeadSender>,
    loader: Arc<Loader>,
    schedule: Arc<Schedule>,
    readiness: Arc<Readiness>,
    walker: Arc<Walker>,
    losses: Arc<LossTracker>,
    shelterer: Arc<Shelterer>,
    unsaved: Arc<UnsavedPaths>,
    settings: watch::Receiver<Settings>,
    events: Events,
}

fn span_of(round: Round) -> tracing::Span {
    tracing::debug_span!("round", kind = ?round)
}

impl Snapshotter {
    pub async fn take_round(&self, turn: &mut Turn, round: Round) -> Result<()> {
        self.schedule.begin_round();
        let outcome = self.prepare_and_run(turn, round).instrument(span_of(round)).await;
        self.end_round(turn, round, outcome).instrument(span_of(round)).await
    }

    /// Asks the holders as a round would. If they cannot take one, the round ends there.
    pub async fn require_ready(&self, turn: &mut Turn, round: Round) -> Result<()> {
        let Err(error) = self.readiness.prepare(round).await else { return Ok(()) };
        self.schedule.begin_round();
        self.end_round(turn, round, Err(error)).instrument(span_of(round)).await
    }

    async fn prepare_and_run(&self, turn: &mut Turn, round: Round) -> Result<u64> {
        tracing::debug!(pending_bytes = self.volume.totals().pending_bytes, "beginning");
        self.readiness.prepare(round).await?;
        self.run(turn, round).await
    }

    /// A round that has to wait may still record deletions, and those may be all that it had to do.
    async fn end_round(&self, turn: &mut Turn, round: Round, mut outcome: Result<u64>) -> Result<()> {
        match &outcome {
            Ok(sealed_bytes) => tracing::debug!(sealed_bytes, "ended"),
            Err(FolderError::Waiting(wait)) if round != Round::Drain => {
                tracing::debug!("waiting: {wait}");
                self.record_deletions(turn).await;
                if round == Round::Snapshot && !self.volume.totals().is_pending() {
                    outcome = Ok(0);
                }
            }
            Err(error) => tracing::debug!("stopped: {error}"),
        }
        self.schedule.end_round(&outcome);
        outcome.map(drop)
    }

    /// If the circle is too full for an ordinary round and the folder has shrunk, publishes what is left of it without
    /// the new content. A prune can then free the space.
    pub async fn record_deletions(&self, turn: &mut Turn) {
        if !self.readiness.has_only_reserve() || !self.volume.totals().is_pending() {
            return;
        }
        let recorded = match self.has_shrunk().await {
            Ok(true) => self.run(turn, Round::Shrink).await.map(drop),
            other => other.map(drop),
        };
        if let Err(error) = recorded {
            tracing::warn!("the circle is full, and a deletion could not be recorded: {error}");
        }
    }

    async fn has_shrunk(&self) -> Result<bool> {
        let Some((.., base)) = self.history.last_of(&self.records.bases())? else { return Ok(false) };
        let budget = Pace::default().begin(0, self.settings.borrow().max_delay);
        let outlook = self.holders.outlook();
        let frozen = self.volume.freeze();
        let Walked { tree, .. } = self.walker.walk(&frozen, Round::Measure, outlook, HashSet::new(), budget).await?;
        let left = Snapshot { root: tree.root, links: tree.links, ..base.clone() };
        Ok(left.bytes() < base.bytes() || left.files() < base.files())
    }

    /// Returns how many bytes it sealed.
    async fn run(&self, turn: &mut Turn, round: Round) -> Result<u64> {
        if round == Round::Recheck {
            self.loader.load_all().await?;
        }
        let outlook = self.holders.outlook();
        let lost = if round == Round::Recheck { self.losses.lost_packs(&outlook) } else { HashSet::new() };
        let backlog_bytes = self.volume.totals().pending_bytes;
        let max_delay = self.settings.borrow().max_delay;
        let mut pace = if round == Round::Drain { Pace::default() } else { std::mem::take(&mut turn.pace) };

        let frozen = self.volume.freeze();
        // A snapshot is never ahead of the local disk.
        self.commit_if_there_is_room()?;
        let walked =
            self.walker.walk(&frozen, round, outlook, lost.clone(), pace.begin(backlog_bytes, max_delay)).await?;
        let is_finished = !walked.tree.is_checkpoint;
        if round == Round::Drain {
            return Ok(walked.sealed_bytes);
        }
        let is_early = frozen.age().is_some_and(|age| age < checkpoint_interval(max_delay));
        if !is_finished && round != Round::Shrink && is_early {
            self.schedule.hurry(frozen.generation);
            return Ok(walked.sealed_bytes);
        }
        pace.end(backlog_bytes, walked.sealed_bytes, is_finished);
        turn.pace = pace;

        // If the volume forgot in a crash what the snapshot has, and then lost its content, the next snapshot would leave
        // that out.
        self.commit_if_there_is_room()?;
        self.publish(turn, round, &frozen, &walked, self.indexing_after(&lost)?).await?;
        if !is_finished {
            if round != Round::Shrink {
                self.schedule.hurry(frozen.generation);
            }
            frozen.checkpointed();
            return Ok(walked.sealed_bytes);
        }
        if round == Round::Recheck {
            self.losses.write_off(&lost, walked.found.missing_files).await?;
        }
        if walked.found.has_flagged {
            // Flagging counts as a change. It is nearly always none, which the next round finds at once.
            self.schedule.hurry(frozen.generation + 1);
        }
        frozen.published();
        self.events.emit(Event::Folder);
        Ok(walked.sealed_bytes)
    }

    /// A full disk is no reason to hold a snapshot back.
    fn commit_if_there_is_room(&self) -> Result<()> {
        match self.volume.commit() {
            Err(VolumeError::DiskFull) => Ok(()),
            committed => Ok(committed?),
        }
    }

    fn indexing_after(&self, lost: &HashSet<PackId>) -> Result<Indexing> {
        if lost.is_empty() {
            return Ok(Indexing::News);
        }
        // This folder cannot replace what it has never read. If it published for that, the other device would merge
        // and publish in turn, out of this one's reach again, and so on without end.
        let bases = self.records.bases();
        let never_read = self.history.unread_index_packs_beyond(&bases)?;
        let has_lost_its_own = lost.iter().any(|id| !never_read.contains(id));
        Ok(if has_lost_its_own || self.history.rest_on_released_index(&bases)? {
            Indexing::Whole
        } else {
            Indexing::News
        })
    }

    async fn publish(
        &self,
        turn: &mut Turn,
        round: Round,
        frozen: &Frozen<'_>,
        walked: &Walked,
        indexing: Indexing,
    ) -> Result<()> {
        let Walked { tree, found, .. } = walked;
        if round != Round::Recheck && found.missing_files > 0 {
            self.losses.suspect_missing(found.missing_files);
        }
        self.shelter_ignored(turn, found).await?;
        // Every round meets those paths again, so the list of a finished one is complete.
        if !tree.is_checkpoint || !found.obstacles.is_empty() {
            self.unsaved.replace(&found.obstacles);
        }
        let is_intact = self.publisher.publish(tree, indexing, round.admission()).await?;
        if !is_intact && round != Round::Recheck {
            self.losses.suspect_missing(1);
        }
        if !tree.is_checkpoint || round == Round::Shrink {
            self.narrow_claim(frozen, walked)?;
        }
        self.head_sender.push_heads().await?;
        self.loader.refresh_history()
    }

    /// Before a snapshot leaves out ignored files, claims what they have only on holders.
    async fn shelter_ignored(&self, turn: &mut Turn, found: &Findings) -> Result<()> {
        let requests = self.volume.totals().pin_requests;
        if found.has_ignored_absent {
            self.shelterer.refresh().await?;
        } else if turn.sheltered_requests != requests || found.has_flagged {
            self.shelterer.refresh_if_needed().await?;
        }
        turn.sheltered_requests = requests;
        Ok(())
    }

    /// The head now protects what is in the snapshot, so the claim need name only what was left out.
    fn narrow_claim(&self, frozen: &Frozen, walked: &Walked) -> Result<()> {
        // What an import has uploaded of a file that it has not finished is in no snapshot.
        let is_importing = !frozen.entries(Ino::STAGING, &[])?.is_empty();
        let has_left_out = walked.tree.is_checkpoint || !walked.found.obstacles.is_empty();
        self.claims.change(|reliance| {
            reliance.heads.clear();
            if !is_importing {
                *reliance = Reliance::default();
                if has_left_out {
                    reliance.keep_packs(walked.packs.iter().copied());
                }
            }
        })?;
        Ok(())
    }
}
