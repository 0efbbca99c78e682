//! The worker that keeps a steward's map fresh.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::collector::Collector;
use crate::cluster::election::{Changes, Election};
use crate::cluster::timing::{HEARTBEAT_DELAY, settle};
use crate::fragments::PATIENCE;
use crate::net::Connections;
use crate::repository::index::Database;
use crate::runtime::{Setback, Worker, pause};
use crate::settings::Settings;

pub struct MapKeeper {
    pub(super) collector: Arc<Collector>,
    pub(super) election: Arc<Election>,
    pub(super) connections: Arc<Connections>,
    pub(super) database: Database,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) changes: Changes,
}

impl Worker for MapKeeper {
    const NAME: &'static str = "keeping the map";

    async fn work(&mut self) -> Result<(), Setback> {
        self.changes = self.election.changes();
        if self.election.is_steward() {
            self.collector.refresh().await;
            self.database.commit().await?;
        } else if let Some(master) = self.election.stewards().first().and_then(|&master| self.connections.get(master)) {
            // A laptop that is seldom on would take weeks to see for itself that a holder is gone.
            let briefing = timeout(PATIENCE, self.collector.ask_for_briefing(&master)).await;
            if !matches!(briefing, Ok(Ok(_))) {
                tracing::debug!("the master gave no briefing");
            }
        }
        Ok(())
    }

    async fn wait(&mut self) {
        tokio::select! {
            () = self.changes.next() => {}
            () = pause(&self.settings, |settings| settings.repair_interval) => {}
        }
        // Changes come in bursts, and one refresh is enough for each.
        let settle = settle(&self.settings.borrow());
        sleep(HEARTBEAT_DELAY.min(settle / 4)).await;
    }
}
