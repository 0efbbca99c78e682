//! Decides when a round is due, and runs it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::claim::Reliance;
use super::folder::Folder;
use super::ledger::PackState;
use super::outlook::Outlook;
use super::records::{Unsaved, UnsavedPath};
use super::relearn::Relearning;
use super::shelter;
use super::walk::{Purpose, Walked, walk};
use super::{BackupError, Result, blocking};
use crate::format::index::Snapshot;
use crate::policy::cadence::{Pace, checkpoint_interval, snapshot_due_in};
use crate::policy::copies::Condition;
use crate::policy::room::Admission;
use crate::volume::inode::Ino;

/// Below this, a tight disk is no reason to upload early.
const DRAIN_BYTES: u64 = 16 << 20;
/// A round that finds too few holders dials again those that were not tried for this long.
const REDIAL_REST: Duration = Duration::from_secs(20);

/// All of them are counted.
const MAX_LISTED_UNSAVED: usize = 100;

/// What the rounds have come to.
#[derive(Clone, Debug, Default)]
pub struct Rounds {
    pub finished: u64,
    pub is_running: bool,
    /// By all of them together.
    pub sealed_bytes: u64,
    /// Why the last one failed.
    pub problem: Option<String>,
}

pub struct Uploader {
    pub folder: Arc<Folder>,
    pub rounds: watch::Sender<Rounds>,
    /// Someone is waiting for a round.
    pub urged: Notify,
    /// The generation that someone is waiting for.
    wanted: AtomicU64,
    wants_drain: AtomicBool,
    /// How things stood when the missing files were last counted.
    counted_under: Mutex<Option<(usize, usize)>>,
    pace: Mutex<Pace>,
    /// The requests for content that must stay local, when ignored files were last looked for.
    sheltered_requests: AtomicU64,
    pub(super) making_room: tokio::sync::Mutex<()>,
    /// Held by whatever changes the bases: a round, a merge, or the last step of a prune.
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) pruning: tokio::sync::Mutex<()>,
}

impl Uploader {
    pub fn new(folder: Arc<Folder>) -> Arc<Self> {
        Arc::new(Self {
            folder,
            rounds: watch::Sender::default(),
            urged: Notify::new(),
            wanted: AtomicU64::new(0),
            wants_drain: AtomicBool::new(false),
            counted_under: Mutex::new(None),
            pace: Mutex::default(),
            sheltered_requests: AtomicU64::new(0),
            making_room: Default::default(),
            turn: Default::default(),
            pruning: Default::default(),
        })
    }

    /// Asks for a snapshot of everything up to a generation, without waiting for a quiet moment.
    pub fn hurry(&self, generation: u64) {
        self.wanted.fetch_max(generation, Ordering::Relaxed);
        self.urged.notify_one();
    }

    pub fn drain(&self) {
        self.wants_drain.store(true, Ordering::Relaxed);
        self.urged.notify_one();
    }

    /// Waits until a round is due, and runs it.
    pub async fn step(self: &Arc<Self>) -> Result<()> {
        let (remote, volume) = (&self.folder.remote, &self.folder.volume);
        let (mut changes, mut settings) = (remote.net.runtime.events.listen(), remote.settings.clone());
        let purpose = loop {
            let wait = match self.due()? {
                Ok(purpose) => break purpose,
                Err(wait) => wait,
            };
            self.rounds.send_if_modified(|rounds| rounds.problem.take().is_some());
            tokio::select! {
                () = tokio::time::sleep(wait) => {}
                () = self.urged.notified() => {}
                () = volume.stirred.notified() => {}
                _ = changes.next() => {}
                Ok(()) = settings.changed() => {}
            }
        };
        let _turn = self.turn.lock().await;
        // One line of history is simpler than two. A merge that fails holds no backup up, and has its own worker.
        _ = self.merge_in_turn().await;
        self.take_round(purpose).await
    }

    /// The caller holds the turn.
    pub(super) async fn take_round(self: &Arc<Self>, purpose: Purpose) -> Result<()> {
        self.rounds.send_modify(|rounds| rounds.is_running = true);
        let mut outcome = self.round(purpose).await;
        if matches!(outcome, Err(BackupError::Waiting(_))) && purpose != Purpose::Drain {
            self.record_deletions().await;
            if purpose == Purpose::Snapshot && !self.folder.volume.totals().is_pending() {
                outcome = Ok(0);
            }
        }
        self.rounds.send_modify(|rounds| {
            (rounds.finished, rounds.is_running) = (rounds.finished + 1, false);
            rounds.sealed_bytes += outcome.as_ref().map_or(0, |&bytes| bytes);
            rounds.problem = outcome.as_ref().err().map(ToString::to_string);
        });
        outcome.map(drop)
    }

    /// If the circle is too full for an ordinary round and the folder has shrunk, publishes what is left of it without
    /// the new content. A prune can then free the space. The caller holds the turn.
    pub(super) async fn record_deletions(self: &Arc<Self>) {
        let remote = &self.folder.remote;
        let outlook = remote.outlook();
        let nothing = PackState::default();
        let needed = usize::from(outlook.plan.data.needed);
        let is_full = remote.takers(&outlook, &nothing, outlook.plan.full_fragment_bytes()).len() < needed;
        let has_reserve = remote.takers_with_reserve(&outlook, &nothing, 0).len() >= needed;
        let may_publish = remote.require_unheld().and(remote.require_bases()).is_ok() && remote.exclusion().is_none();
        if !(is_full && has_reserve && may_publish && self.folder.volume.totals().is_pending()) {
            return;
        }
        let uploader = self.clone();
        let recorded = blocking(move || if uploader.has_shrunk()? { uploader.run(Purpose::Shrink) } else { Ok(0) });
        if let Err(error) = recorded.await {
            tracing::warn!("the circle is full, and a deletion could not be recorded: {error}");
        }
    }

    fn has_shrunk(&self) -> Result<bool> {
        let Folder { remote, volume, .. } = &*self.folder;
        let bases = remote.snapshots_of(&remote.ledger.lineage.get().bases)?.unwrap_or_default();
        let Some((.., base)) = bases.last() else { return Ok(false) };
        let outlook = Outlook { admission: Admission::Reserve, ..remote.outlook() };
        let budget = Pace::default().begin(0, remote.settings().max_delay);
        let Walked { root, links, .. } = walk(remote, volume, &volume.freeze(), outlook, Purpose::Measure, budget)?;
        let left = Snapshot { root, links, ..base.clone() };
        Ok(left.bytes() < base.bytes() || left.files() < base.files())
    }

    /// Makes the next look at the missing files count them again.
    pub fn recount(&self) {
        *self.counted_under.lock() = None;
        self.urged.notify_one();
    }

    /// The round to run now, or how long there is until the next.
    fn due(&self) -> Result<std::result::Result<Purpose, Duration>> {
        let (remote, volume) = (&self.folder.remote, &self.folder.volume);
        let (settings, totals, health) = (remote.settings(), volume.totals(), remote.health(&remote.outlook())?);
        let is_pending = totals.is_pending();
        let wait = match volume.activity().filter(|_| is_pending) {
            _ if is_pending && self.wanted.load(Ordering::Relaxed) > totals.published => Duration::ZERO,
            Some((first, last)) => snapshot_due_in(first.elapsed(), last.elapsed(), settings.quiet, settings.max_delay),
            None => Duration::from_secs(3600),
        };
        let may_be_found = health.missing_files > 0 && (wait.is_zero() || !self.is_count_current());
        // Chunks whose holders have not answered yet would be uploaded again.
        let is_checkable =
            remote.ledger.lineage.get().relearning == Some(Relearning::Files) && !health.is_unconfirmed();
        let may_be_found = may_be_found || is_checkable;
        let uploadable_bytes = totals.pending_bytes.saturating_sub(remote.ledger.unsaved.read(|unsaved| unsaved.bytes));
        let is_crowded = uploadable_bytes >= DRAIN_BYTES && volume.space()?.is_tight();
        Ok(match () {
            () if (health.lost_packs > 0 || may_be_found) && !volume.is_blank()? => Ok(Purpose::Recheck),
            () if wait.is_zero() => Ok(Purpose::Snapshot),
            () if (self.wants_drain.swap(false, Ordering::Relaxed) && totals.pending_bytes > 0) || is_crowded => {
                Ok(Purpose::Drain)
            }
            () => Err(if is_pending { wait.min(Duration::from_secs(1)) } else { wait }),
        })
    }

    /// The packs that are written off, and the members that are online.
    fn circumstances(&self) -> (usize, usize) {
        let (remote, mut written_off) = (&self.folder.remote, 0);
        remote.ledger.each_pack(|_, state| written_off += usize::from(state.is_written_off));
        (written_off, remote.net.peers().iter().filter(|peer| peer.connection.is_some()).count())
    }

    pub(super) fn is_count_current(&self) -> bool {
        let now = self.circumstances();
        *self.counted_under.lock() == Some(now)
    }

    /// Returns how many bytes it sealed.
    async fn round(self: &Arc<Self>, purpose: Purpose) -> Result<u64> {
        let remote = &self.folder.remote;
        remote.require_unheld().and_then(|()| remote.require_bases())?;
        let is_enough =
            |outlook: &Outlook, wanted: u8| remote.takers(outlook, &PackState::default(), 0).len() >= wanted.into();
        // Nothing is given up for lost before its holders were tried again.
        if purpose == Purpose::Recheck || !is_enough(&remote.outlook(), remote.outlook().plan.data.total) {
            remote.net.reach(REDIAL_REST).await;
            remote.survey_all().await;
        }
        // Another device's prune may have moved chunks.
        remote.read_new_indexes().await?;
        if remote.ledger.lineage.get().needs_audit && self.folder.volume.totals().pending_bytes > 0 {
            _ = remote.read_released_indexes().await;
        }
        let outlook = remote.outlook();
        if remote.exclusion().is_some() || !is_enough(&outlook, outlook.plan.data.needed) {
            return Err(remote.shortage(outlook.plan.data.needed, 0));
        }
        while let Some(prepared) = { remote.unplaced.lock().pop() } {
            // One whose content has been deleted meanwhile must not stand in the way of the rest.
            let is_wanted = u64::from(prepared.pack.length) <= 2 * self.folder.volume.totals().pending_bytes;
            let is_current = remote.keys.current().is_some_and(|(epoch, _)| epoch == prepared.pack.epoch);
            if is_wanted && is_current && prepared.pack.needed <= outlook.plan.data.needed {
                remote.clone().upload(prepared).await?;
            }
        }
        let uploader = self.clone();
        blocking(move || uploader.run(purpose)).await
    }

    fn run(&self, purpose: Purpose) -> Result<u64> {
        let Folder { remote, volume, .. } = &*self.folder;
        (purpose == Purpose::Recheck).then(|| self.folder.load_all()).transpose()?;
        let (mut outlook, mut lost) = (remote.outlook(), HashSet::new());
        remote.ledger.each_pack(|pack, state| {
            let is_lost = !state.is_written_off && outlook.condition(pack, state) == Condition::Lost;
            lost.extend((is_lost && purpose == Purpose::Recheck).then_some(pack.id));
        });
        outlook.abandoned = lost.clone();
        let admission = if purpose == Purpose::Shrink { Admission::Reserve } else { Admission::Ordinary };
        outlook.admission = admission;
        let (backlog, max_delay) = (volume.totals().pending_bytes, remote.settings().max_delay);
        let mut pace = if purpose == Purpose::Drain { Pace::default() } else { std::mem::take(&mut *self.pace.lock()) };
        let frozen = volume.freeze();
        // A snapshot is never ahead of the local disk. A full disk is no reason to hold it back, though.
        match volume.commit() {
            Err(crate::volume::VolumeError::Crowded) => {}
            committed => committed?,
        }
        let walked = walk(remote, volume, &frozen, outlook, purpose, pace.begin(backlog, max_delay))?;
        if purpose == Purpose::Drain {
            return Ok(walked.sealed_bytes);
        }
        if !walked.is_finished
            && purpose != Purpose::Shrink
            && frozen.age().is_some_and(|age| age < checkpoint_interval(max_delay))
        {
            self.hurry(frozen.generation);
            return Ok(walked.sealed_bytes);
        }
        pace.end(backlog, walked.sealed_bytes, walked.is_finished);
        *self.pace.lock() = pace;
        let doubt = |files: u64| {
            *self.counted_under.lock() = None;
            remote.ledger.losses.update(|losses| losses.missing_files = losses.missing_files.max(files));
        };
        if purpose != Purpose::Recheck && walked.missing_files > 0 {
            doubt(walked.missing_files);
        }
        self.shelter_ignored(&walked)?;
        self.note_obstacles(&walked)?;
        let is_intact = remote.publish(&walked, !lost.is_empty(), admission)?;
        if !is_intact && purpose != Purpose::Recheck {
            doubt(1);
        }
        if walked.is_finished || purpose == Purpose::Shrink {
            // What an import has uploaded of a file that it has not finished is in no snapshot.
            let is_importing = !frozen.entries(Ino::STAGING, &[])?.is_empty();
            let has_left_out = !walked.is_finished || !walked.obstacles.is_empty();
            remote.claim(|reliance| {
                reliance.heads.clear();
                if !is_importing {
                    *reliance = Reliance::default();
                    reliance.keep_packs(walked.packs.iter().copied().filter(|_| has_left_out));
                }
            })?;
        }
        remote.runtime.block_on(remote.push_heads())?;
        self.folder.refresh_history()?;
        if !walked.is_finished {
            if purpose != Purpose::Shrink {
                self.hurry(frozen.generation);
            }
            frozen.checkpointed();
            return Ok(walked.sealed_bytes);
        }
        if purpose == Purpose::Recheck {
            let (outlook, mut has_lost_history) = (remote.outlook(), false);
            for &id in &lost {
                for (chunk, _) in remote.ledger.contents(id)?.iter().flat_map(|(_, table)| table.positions()) {
                    has_lost_history = has_lost_history || remote.pack_with(&outlook, chunk, false)?.is_none();
                }
            }
            remote.ledger.losses.update(|losses| losses.has_lost_history |= has_lost_history);
            // In this order, so that at no moment does the backup look safer than it is.
            remote.ledger.losses.update(|losses| losses.missing_files = walked.missing_files);
            remote.ledger.lineage.update(|lineage| lineage.relearning = None);
            lost.iter().for_each(|&id| remote.ledger.change_pack(id, |state| state.is_written_off = true));
            let now = self.circumstances();
            *self.counted_under.lock() = Some(now);
            remote.ledger.db.commit()?;
        }
        if walked.has_flagged {
            // Flagging counts as a change. It is nearly always none, which the next round finds at once.
            self.hurry(frozen.generation + 1);
        }
        frozen.published();
        remote.net.changed();
        Ok(walked.sealed_bytes)
    }

    /// Before a snapshot leaves out ignored files, claims what they have only on holders.
    fn shelter_ignored(&self, walked: &Walked) -> Result<()> {
        let requests = self.folder.volume.totals().pin_requests;
        let has_changed = self.sheltered_requests.load(Ordering::Relaxed) != requests || walked.has_flagged;
        if walked.has_ignored_absent || (has_changed && shelter::may_be_needed(&self.folder)) {
            shelter::refresh(&self.folder)?;
        }
        self.sheltered_requests.store(requests, Ordering::Relaxed);
        Ok(())
    }

    /// Every round meets those paths again, so the list of a finished one is complete.
    fn note_obstacles(&self, walked: &Walked) -> Result<()> {
        let Folder { remote, volume, .. } = &*self.folder;
        if !walked.is_finished && walked.obstacles.is_empty() {
            return Ok(());
        }
        let bytes = walked.obstacles.iter().map(|(.., bytes)| bytes).sum();
        let mut now = Unsaved { count: walked.obstacles.len(), bytes, listed: Vec::new() };
        for &(ino, obstacle, _) in walked.obstacles.iter().take(MAX_LISTED_UNSAVED) {
            // It may have been deleted since the freeze, and then the next round takes it off the count.
            if let Ok(Some(path)) = volume.path_of(ino) {
                now.listed.push(UnsavedPath { ino, path: path.into(), obstacle });
            }
        }
        remote.ledger.unsaved.update(|unsaved| *unsaved = now);
        Ok(())
    }

    /// Whether a round that someone asked for is still to come.
    pub(super) fn is_hurrying(&self) -> bool {
        let totals = self.folder.volume.totals();
        self.wanted.load(Ordering::Relaxed).min(totals.changed) > totals.published
    }
}
