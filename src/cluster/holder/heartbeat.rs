//! Tells the stewards, and the owners concerned, that this store has changed. Keep-alives show that it is there.

use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::circle::Peers;
use crate::cluster::election::Election;
use crate::cluster::map::Collector;
use crate::cluster::timing::HEARTBEAT_DELAY;
use crate::format::keys::Keys;
use crate::format::wire::Request;
use crate::fragments::PATIENCE;
use crate::net::Connections;
use crate::repository::holders::Surveyor;
use crate::runtime::{Order, Setback, Tasks, Worker, pause_since};
use crate::settings::Settings;
use crate::store::fragments::Store;

pub struct Heartbeats {
    pub(super) keys: Arc<Keys>,
    pub(super) peers: Arc<Peers>,
    pub(super) connections: Arc<Connections>,
    pub(super) store: Arc<Store>,
    pub(super) election: Arc<Election>,
    pub(super) collector: Arc<Collector>,
    pub(super) surveyor: Arc<Surveyor>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
    /// When the store was last compared with its disk.
    pub(super) listed_at: Instant,
    /// The version of the store that the stewards were last told of.
    pub(super) told_version: u64,
    /// The last wait ended because the store had news.
    pub(super) has_changed: bool,
}

impl Heartbeats {
    async fn compare_with_disk(&mut self) {
        let store = self.store.clone();
        if let Err(refusal) = self.tasks.blocking(move || store.rescanned_inventory(None)).await {
            tracing::debug!("the store was not compared with its disk: {refusal}");
        }
        self.listed_at = Instant::now();
    }
}

impl Worker for Heartbeats {
    const NAME: &'static str = "sending heartbeats";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        if self.listed_at.elapsed() >= self.settings.borrow().heartbeat {
            self.compare_with_disk().await;
        }
        let owners = self.store.take_changed_owners();
        let store = self.store.clone();
        let version = self.tasks.blocking(move || store.version()).await;
        let mut stewards = Vec::new();
        if self.has_changed || version != self.told_version {
            stewards.extend(self.election.lines().into_values().flatten());
        }
        self.told_version = version;
        let mut beats = Vec::new();
        for peer in self.peers.acquaintances() {
            let is_yours = owners.contains(&peer.owner);
            if (is_yours || stewards.contains(&peer.device))
                && let Some(connection) = self.connections.get(peer.device)
            {
                beats.push(async move { connection.tell(&Request::Heartbeat { is_yours }).await });
            }
        }
        // A member that misses a heartbeat learns the same from its next survey.
        if timeout(PATIENCE, join_all(beats)).await.is_err() {
            tracing::debug!("a member has not answered a heartbeat in time");
        }
        if stewards.contains(&self.keys.device) {
            self.collector.hear_self().await;
        }
        if owners.contains(&self.keys.owner) {
            self.surveyor.hear_own_store().await;
        }
        Ok(())
    }

    async fn wait(&mut self) {
        self.has_changed = tokio::select! {
            () = self.store.changed.notified() => true,
            () = pause_since(self.listed_at, &self.settings, |settings| settings.heartbeat) => false,
        };
        if self.has_changed {
            sleep(HEARTBEAT_DELAY).await;
        }
    }
}
