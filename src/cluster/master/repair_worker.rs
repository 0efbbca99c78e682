//! When the master repairs: after a loss, after a change among the members, and at its interval.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::reactive::{Outcome, ReactiveRepair};
use crate::cluster::election::{Changes, Election, Place};
use crate::cluster::map::SharedMap;
use crate::cluster::timing::settle;
use crate::runtime::{Order, Setback, Worker, pause};
use crate::settings::Settings;

pub struct RepairWorker {
    pub(super) reactive: Arc<ReactiveRepair>,
    pub(super) election: Arc<Election>,
    pub(super) map: Arc<SharedMap>,
    pub(super) settings: watch::Receiver<Settings>,
    /// How the last round ended, and the changes since it began.
    pub(super) last: Option<(Outcome, Changes)>,
}

impl Worker for RepairWorker {
    const NAME: &'static str = "repairing";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        let changes = self.election.changes();
        let outcome = self.reactive.repair_all(Place::MASTER).await;
        self.last = Some((outcome, changes));
        Ok(())
    }

    async fn wait(&mut self) {
        if let Some((outcome, mut changes)) = self.last.take() {
            let interval = |settings: &Settings| {
                let longest = if outcome == Outcome::Deferred { settle(settings) } else { Duration::MAX };
                settings.repair_interval.min(longest)
            };
            tokio::select! {
                () = self.map.next_loss() => {}
                () = changes.next() => {}
                () = pause(&self.settings, interval) => {}
            }
        }
        self.election.until(|election| election.is_acting_at(Place::MASTER)).await;
    }
}
