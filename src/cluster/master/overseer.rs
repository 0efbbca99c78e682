//! A successor's watch over its master: it repairs what has been left for too long.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::reactive::ReactiveRepair;
use crate::cluster::election::{Election, Place};
use crate::policy::election::STEWARDS;
use crate::runtime::{Order, Setback, Worker, pause};
use crate::settings::Settings;

const LEAST_PATIENCE: Duration = Duration::from_secs(30);

/// A later successor waits longer, so that the two do not step in together.
fn patience(settings: &Settings, place: Place) -> Duration {
    let of_first =
        settings.heartbeat.saturating_mul(4).max(settings.repair_interval.saturating_mul(2)).max(LEAST_PATIENCE);
    of_first.saturating_mul(place.0 as u32)
}

fn place_as_successor(election: &Election) -> Option<Place> {
    (1..STEWARDS).map(Place).find(|&place| election.is_acting_at(place))
}

pub struct Overseer {
    pub(super) reactive: Arc<ReactiveRepair>,
    pub(super) election: Arc<Election>,
    pub(super) settings: watch::Receiver<Settings>,
    /// This device's place at its last look.
    pub(super) looked_from: Option<Place>,
    /// The packs that were short at the last look, if any of them could have been repaired.
    pub(super) neglected_packs: Option<u64>,
}

impl Worker for Overseer {
    const NAME: &'static str = "watching the master";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        let before = self.neglected_packs.take();
        self.looked_from = place_as_successor(&self.election);
        let Some(place) = self.looked_from else { return Ok(()) };
        let (_, pass) = self.reactive.plan(place, Default::default()).await;
        if pass.repairs.is_empty() {
            return Ok(());
        }
        let short_packs = pass.tally.short_packs;
        if before.is_some_and(|before| short_packs >= before) {
            tracing::warn!("the master is not repairing, so this machine does");
            self.reactive.repair_all(place).await;
        } else {
            self.neglected_packs = Some(short_packs);
        }
        Ok(())
    }

    async fn wait(&mut self) {
        if let Some(place) = self.looked_from {
            pause(&self.settings, |settings| patience(settings, place)).await;
        }
        if place_as_successor(&self.election).is_none() {
            self.neglected_packs = None;
            self.election.until(|election| place_as_successor(election).is_some()).await;
        }
    }
}
