//! Dials the members that this device keeps in touch with, and remembers when each was last tried.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::address::mentions;
use super::connection::Connection;
use super::connections::Connections;
use super::connector::Connector;
use super::transport::{Dialled, Whereabouts};
use crate::circle::{Circle, Peers};
use crate::format::ids::DeviceId;
use crate::policy::presence::redial_delay;
use crate::runtime::{Event, Runtime};

/// How long a fresh connection may take to become usable.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
const CHECK_VISIT_EVERY: Duration = Duration::from_secs(10);

/// The dials to one member.
#[derive(Default)]
struct Attempts {
    is_dialling: bool,
    failures: u32,
    /// The greeting since which the failures are counted.
    counted_since: Option<Instant>,
    ended_at: Option<Instant>,
    retry_at: Option<Instant>,
    dialled_at: Vec<String>,
}

pub struct Dialer {
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    connections: Arc<Connections>,
    connector: Arc<Connector>,
    whereabouts: watch::Receiver<Whereabouts>,
    runtime: Runtime,
    attempts: Mutex<BTreeMap<DeviceId, Attempts>>,
}

impl Dialer {
    pub(super) fn new(
        circle: Arc<Circle>,
        peers: Arc<Peers>,
        connections: Arc<Connections>,
        connector: Arc<Connector>,
        whereabouts: watch::Receiver<Whereabouts>,
        runtime: Runtime,
    ) -> Self {
        Self { circle, peers, connections, connector, whereabouts, runtime, attempts: Mutex::default() }
    }

    /// Connects to whoever is at these addresses. With a `device`, any other that answers there is refused.
    pub async fn dial(&self, device: Option<DeviceId>, addresses: &[String]) -> Dialled {
        self.connector.dial(device, addresses).await
    }

    /// Tries every member that was not tried within `rest`, and waits until each is online or has failed.
    pub async fn reach(self: &Arc<Self>, rest: Duration) {
        self.dial_members(|attempts| attempts.ended_at.is_none_or(|at| at.elapsed() >= rest));
        let members = self.peers.acquaintances();
        let all_settled =
            join_all(members.iter().map(|peer| self.runtime.events.until(|| self.is_settled(peer.device))));
        if timeout(GREETING_TIMEOUT, all_settled).await.is_err() {
            tracing::debug!("some members are still being dialled or greeted");
        }
    }

    fn is_settled(&self, device: DeviceId) -> bool {
        let is_dialling = self.attempts.lock().get(&device).is_some_and(|attempts| attempts.is_dialling);
        let is_coming = is_dialling || self.connections.is_pending(device);
        !is_coming || self.peers.is_online(device)
    }

    /// Connects to any member. With one of another cluster, the connection ends once it is not used.
    pub async fn visit(&self, device: DeviceId) -> Option<Arc<Connection>> {
        if !self.peers.is_online(device) {
            let addresses = self.circle.addresses_of(device)?;
            self.dial(Some(device), &addresses).await.ok()?;
            timeout(GREETING_TIMEOUT, self.runtime.events.until(|| self.peers.is_online(device))).await.ok()?;
        }
        let connection = self.connections.get(device)?;
        self.peers.note_visit();
        Some(connection)
    }

    /// Returns when a connection that this device made to another cluster is of no more use.
    pub async fn visit_ended(&self, connection: &Connection) {
        loop {
            sleep(CHECK_VISIT_EVERY).await;
            if connection.route.is_inbound || self.circle.is_acquainted(connection.device) {
                return std::future::pending().await;
            }
            if !self.serves_as_relay(connection.device) && connection.is_unused() {
                return;
            }
        }
    }

    fn serves_as_relay(&self, device: DeviceId) -> bool {
        let is_reserved = self.whereabouts.borrow().relays.contains_key(&device);
        let is_carried = |other: &Arc<Connection>| other.device != device && mentions(&other.route.address, device);
        is_reserved || self.connections.all().iter().any(is_carried)
    }

    /// Dials the members whose wait is over, and returns when the next one's will be.
    pub(super) fn dial_due(self: &Arc<Self>, now: Instant) -> Option<Instant> {
        self.dial_members(|attempts| attempts.retry_at.is_none_or(|at| at <= now));
        self.attempts.lock().values().filter_map(|attempts| attempts.retry_at).filter(|&at| at > now).min()
    }

    /// Ends every wait, since failures on another network say nothing about this one.
    pub(super) fn dial_all_soon(&self) {
        for attempts in self.attempts.lock().values_mut() {
            attempts.failures = 0;
            attempts.retry_at = None;
        }
        self.runtime.events.emit(Event::Connection);
    }

    fn dial_members(self: &Arc<Self>, is_due: impl Fn(&Attempts) -> bool) {
        for peer in self.peers.acquaintances() {
            let device = peer.device;
            let mut addresses = peer.card.map(|card| card.addresses.clone()).unwrap_or_default();
            if let Some(nearby) = self.whereabouts.borrow().nearby.get(&device) {
                addresses.extend_from_slice(nearby);
            }
            let mut all_attempts = self.attempts.lock();
            let attempts = all_attempts.entry(device).or_default();
            if addresses.is_empty() || attempts.is_dialling || self.connections.is_connected(device) {
                continue;
            }
            let has_moved = addresses.iter().any(|address| !attempts.dialled_at.contains(address));
            if has_moved || is_due(attempts) {
                attempts.is_dialling = true;
                attempts.dialled_at = addresses.clone();
                let incarnation = self.connections.incarnation();
                self.runtime.tasks.spawn(self.clone().attempt(device, addresses, incarnation));
            }
        }
    }

    async fn attempt(self: Arc<Self>, device: DeviceId, addresses: Vec<String>, incarnation: u64) {
        let dialled = self.dial(Some(device), &addresses).await;
        match &dialled {
            Ok(connection) => tokio::select! {
                () = self.runtime.events.until(|| self.connections.was_greeted(device)) => {}
                () = connection.closed() => {}
            },
            Err(error) => tracing::debug!("{} cannot be dialled: {error}", self.circle.name_of(device)),
        }
        self.peers.set_obstacle(device, dialled.err().map(|error| error.to_string()));

        let now = Instant::now();
        let mut all_attempts = self.attempts.lock();
        let attempts = all_attempts.entry(device).or_default();
        let greeted_at = self.connections.greeted_at(device);
        if attempts.counted_since != greeted_at {
            attempts.counted_since = greeted_at;
            attempts.failures = 0;
        }
        let is_on_same_network = incarnation == self.connections.incarnation();
        let delay = redial_delay(attempts.failures, self.runtime.random.value());
        attempts.retry_at = is_on_same_network.then_some(now + delay);
        if !self.peers.is_online(device) {
            attempts.failures += 1;
        }
        attempts.is_dialling = false;
        attempts.ended_at = Some(now);
        drop(all_attempts);
        self.runtime.events.emit(Event::Dial);
    }
}
