//! A cluster among the others: it borrows holders when it has too few, and passes the roster on.

use std::sync::Arc;

use rand::seq::IndexedRandom;
use tokio::sync::{Mutex, watch};
use tokio::time::sleep;

use super::borrowing::Borrower;
use crate::circle::{Circle, Peers};
use crate::cluster::election::{Changes, Election, Place};
use crate::cluster::timing::settle;
use crate::format::ids::{DeviceId, OwnerId};
use crate::net::{Addresses, Dialer};
use crate::runtime::{Random, Setback, Worker, pause};
use crate::settings::Settings;

/// Only a master has work here, and a device that its own cluster gives no way in or out.
pub struct Visitor {
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) addresses: Arc<Addresses>,
    pub(super) election: Arc<Election>,
    pub(super) borrower: Arc<Mutex<Borrower>>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) random: Random,
    pub(super) changes: Changes,
}

impl Visitor {
    /// A lender leads for a moment while a newcomer settles, and the newcomer does its own borrowing.
    fn may_borrow_for(&self, cluster: OwnerId) -> bool {
        let residents = self.peers.devices_of(|clusters| clusters.residents([cluster].into_iter()));
        let is_resident = self.circle.roster().clusters.lives_in(self.circle.own_owner(), cluster);
        is_resident || residents.iter().all(|peer| !peer.is_online && !peer.away.is_zero())
    }

    /// A member of another cluster, and if possible one that says it can be reached.
    fn far_member(&self) -> Option<DeviceId> {
        let roster = self.circle.roster();
        let devices = roster.members().map(|member| member.device);
        let far = devices.filter(|&device| !roster.is_acquainted(self.circle.own_owner(), device));
        let (reachable, hidden): (Vec<_>, Vec<_>) =
            far.partition(|&device| roster.card(device).is_some_and(|card| card.fitness.is_reachable));
        let candidates = if reachable.is_empty() { hidden } else { reachable };
        candidates.choose(&mut self.random.generator()).copied()
    }
}

impl Worker for Visitor {
    const NAME: &'static str = "calling on other clusters";

    async fn work(&mut self) -> Result<(), Setback> {
        self.changes = self.election.changes();
        if self.circle.roster().clusters.count() <= 1 {
            return Ok(());
        }
        let is_master = self.election.is_acting_at(Place::MASTER);
        if is_master {
            for cluster in self.election.posts_at(Place::MASTER) {
                if self.may_borrow_for(cluster) {
                    self.borrower.lock().await.borrow_for(cluster).await?;
                }
            }
        }
        let lacks_relay = self.addresses.is_behind_nat() && self.addresses.relays().is_empty();
        let is_alone = self.peers.acquaintances().iter().all(|peer| !peer.is_online);
        if (is_master || lacks_relay || is_alone)
            && let Some(device) = self.far_member()
        {
            self.dialer.visit(device).await;
        }
        Ok(())
    }

    async fn wait(&mut self) {
        tokio::select! {
            () = self.changes.next() => {}
            () = pause(&self.settings, |settings| settings.heartbeat) => {}
        }
        let settle = settle(&self.settings.borrow());
        sleep(settle / 4).await;
    }
}
