//! Tells the workers when there is something to snapshot, and when there is something to commit.

use std::sync::Arc;

use tokio::sync::{Notify, watch};
use tokio::time::Instant;

/// When the first and the last of some changes were made.
pub type Period = (Instant, Instant);

/// The changes that no snapshot has taken yet.
pub struct Activity {
    period: Option<Period>,
    first_change: Arc<Notify>,
}

impl Activity {
    pub fn new(first_change: Arc<Notify>) -> Self {
        Self { period: None, first_change }
    }

    pub fn period(&self) -> Option<Period> {
        self.period
    }

    pub fn note_change(&mut self) {
        let now = Instant::now();
        match &mut self.period {
            Some((_, last)) => *last = now,
            None => {
                self.period = Some((now, now));
                self.first_change.notify_one();
            }
        }
    }

    /// A snapshot takes the changes so far.
    pub fn take(&mut self) -> Option<Period> {
        self.period.take()
    }

    /// Adds changes that are older than any it knows of, such as those of a snapshot that failed.
    pub fn put_back(&mut self, (first, last): Period) {
        let last = self.period.map_or(last, |(_, later)| later);
        self.period = Some((first, last));
    }
}

/// The sending end of `Volume::changes`.
pub struct ChangeSignal {
    sender: watch::Sender<()>,
    was_committed: bool,
}

impl ChangeSignal {
    pub fn new() -> Self {
        Self { sender: watch::Sender::new(()), was_committed: true }
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.sender.subscribe()
    }

    pub fn fire(&self) {
        self.sender.send_replace(());
    }

    /// Fires only for the first change after a commit, so that a run of writes wakes nobody again.
    pub fn observe(&mut self, is_committed: bool) {
        if self.was_committed && !is_committed {
            self.fire();
        }
        self.was_committed = is_committed;
    }
}
