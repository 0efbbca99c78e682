//! Who is waiting for a round, and how the rounds have gone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use derive_new::new;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::folder::error::Result;
use crate::volume::Volume;
use crate::volume::inode::Generation;

const LONGEST_DRAIN_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
pub struct Rounds {
    pub finished: u64,
    pub is_running: bool,
    /// This is the sum over all rounds.
    pub sealed_bytes: u64,
    /// Why the last one failed, in words for the user.
    pub problem: Option<String>,
}

impl Rounds {
    /// A round that was under way by then may have missed what was pending.
    fn has_whole_round_since(&self, earlier: &Self) -> bool {
        self.finished > earlier.finished + u64::from(earlier.is_running)
    }
}

#[derive(new)]
pub struct Schedule {
    volume: Arc<Volume>,
    #[new(default)]
    rounds: watch::Sender<Rounds>,
    #[new(default)]
    urged: Notify,
    /// The generation that someone is waiting for.
    #[new(default)]
    wanted: AtomicU64,
    #[new(default)]
    wants_drain: AtomicBool,
}

impl Schedule {
    pub fn rounds(&self) -> Rounds {
        self.rounds.borrow().clone()
    }

    pub fn watch_rounds(&self) -> watch::Receiver<Rounds> {
        self.rounds.subscribe()
    }

    pub fn begin_round(&self) {
        self.rounds.send_modify(|rounds| rounds.is_running = true);
    }

    /// A round's outcome is the bytes that it sealed.
    pub fn end_round(&self, outcome: &Result<u64>) {
        self.rounds.send_modify(|rounds| {
            rounds.finished += 1;
            rounds.is_running = false;
            rounds.sealed_bytes += outcome.as_ref().map_or(0, |&bytes| bytes);
            rounds.problem = outcome.as_ref().err().map(ToString::to_string);
        });
    }

    /// No round is due, so what stopped the last one no longer matters.
    pub fn clear_problem(&self) {
        self.rounds.send_if_modified(|rounds| rounds.problem.take().is_some());
    }

    /// Has the uploading worker look again at whether a round is due.
    pub fn urge(&self) {
        self.urged.notify_one();
    }

    pub async fn urged(&self) {
        self.urged.notified().await;
    }

    /// Asks for a snapshot of everything up to a generation, without waiting for a quiet moment.
    pub fn hurry(&self, generation: Generation) {
        self.wanted.fetch_max(generation, Ordering::Relaxed);
        self.urge();
    }

    /// Whether a round that someone asked for is still to come.
    pub fn is_hurrying(&self) -> bool {
        let totals = self.volume.totals();
        self.wanted.load(Ordering::Relaxed).min(totals.changed) > totals.published
    }

    /// Asks for content to be uploaded, so that it can be evicted.
    pub fn drain(&self) {
        self.keep_drain_request();
        self.urge();
    }

    pub fn take_drain_request(&self) -> bool {
        self.wants_drain.swap(false, Ordering::Relaxed)
    }

    pub fn keep_drain_request(&self) {
        self.wants_drain.store(true, Ordering::Relaxed);
    }

    pub fn begin_draining(&self) -> Draining<'_> {
        Draining { schedule: self, at_last_progress: self.rounds() }
    }
}

/// One writer's wait for uploads to make room.
pub struct Draining<'a> {
    schedule: &'a Schedule,
    at_last_progress: Rounds,
}

impl Draining<'_> {
    /// Waits for the end of a round, but not for long. Returns whether waiting on could be of use.
    pub async fn wait(&mut self) -> bool {
        let mut rounds = self.schedule.watch_rounds();
        let before = rounds.borrow().clone();
        if !before.is_running && self.schedule.volume.totals().pending_bytes == 0 {
            return true;
        }
        self.schedule.drain();
        // A long round makes room as it goes. And what was pending may be deleted meanwhile, and then none starts.
        let has_ended =
            timeout(LONGEST_DRAIN_WAIT, rounds.wait_for(|now| now.finished > before.finished)).await.is_ok();
        let now = self.schedule.rounds();
        if now.sealed_bytes > self.at_last_progress.sealed_bytes {
            self.at_last_progress = now.clone();
        }
        let has_failed = has_ended && now.problem.is_some();
        !has_failed && !now.has_whole_round_since(&self.at_last_progress)
    }
}
