//! Keeps this device in touch: dials each member when it is due, keeps relays, and tries again for a direct way.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::address::through;
use super::connections::Connections;
use super::connector::Connector;
use super::dialer::Dialer;
use super::transport::{Transport, Whereabouts};
use crate::circle::Circle;
use crate::format::ids::DeviceId;
use crate::runtime::{Event, Listener, Runtime, Setback, Tasks, Worker};

const WANTED_RELAYS: usize = 2;
/// The least time between two requests to be relayed to.
const RELAY_REST: Duration = Duration::from_secs(2);
/// The wait before each further try at a hole. After the last, the routers are taken to allow none.
const PUNCH_RESTS_S: [u64; 4] = [15, 30, 120, 1800];

/// The tries at a hole to a member that is reached only through a relay.
#[derive(Clone, Copy)]
struct Punches {
    count: usize,
    last_at: Instant,
}

impl Punches {
    fn next_at(&self) -> Option<Instant> {
        Some(self.last_at + Duration::from_secs(*PUNCH_RESTS_S.get(self.count)?))
    }
}

pub struct Redialer {
    circle: Arc<Circle>,
    connections: Arc<Connections>,
    dialer: Arc<Dialer>,
    connector: Arc<Connector>,
    transport: Arc<dyn Transport>,
    whereabouts: watch::Receiver<Whereabouts>,
    tasks: Tasks,
    changes: Listener,
    relays_rest_until: Option<Instant>,
    punches: BTreeMap<DeviceId, Punches>,
    next_at: Option<Instant>,
}

impl Redialer {
    pub fn new(
        circle: Arc<Circle>,
        connections: Arc<Connections>,
        dialer: Arc<Dialer>,
        connector: Arc<Connector>,
        transport: Arc<dyn Transport>,
        runtime: &Runtime,
    ) -> Self {
        Self {
            whereabouts: transport.whereabouts(),
            circle,
            connections,
            dialer,
            connector,
            transport,
            tasks: runtime.tasks.clone(),
            changes: runtime.events.listen_for(&[
                Event::Roster,
                Event::Presence,
                Event::Look,
                Event::Connection,
                Event::Dial,
            ]),
            relays_rest_until: None,
            punches: BTreeMap::new(),
            next_at: None,
        }
    }

    /// Has some of the members that this device can dial relay to it. Returns when it may ask again.
    fn keep_relays(&mut self, now: Instant) -> Option<Instant> {
        if self.relays_rest_until.is_some_and(|at| at > now) {
            return self.relays_rest_until;
        }
        let whereabouts = self.whereabouts.borrow().clone();
        if whereabouts.listening.is_empty() || whereabouts.relays.len() >= WANTED_RELAYS {
            return None;
        }
        let mut candidates = self.connections.outer();
        candidates.retain(|connection| !whereabouts.relays.contains_key(&connection.device));
        if candidates.is_empty() {
            return None;
        }
        let roster = self.circle.roster();
        candidates.sort_by_key(|connection| Reverse(roster.card(connection.device).map(|card| card.fitness)));
        for relay in candidates.iter().take(WANTED_RELAYS - whereabouts.relays.len()) {
            self.transport.reserve_relay(relay.device, through(relay.device, &relay.route.address));
        }
        self.relays_rest_until = Some(now + RELAY_REST);
        self.relays_rest_until
    }

    /// libp2p tries for a hole only as a relayed connection begins, when an outer address may not be known yet. So the
    /// device with the lower id makes another such connection. Returns when the next is due.
    fn punch_again(&mut self, now: Instant) -> Option<Instant> {
        let before = std::mem::take(&mut self.punches);
        for connection in self.connections.ready() {
            let device = connection.device;
            if !connection.is_relayed() || device < self.circle.own_device() {
                continue;
            }
            let mut punches = before.get(&device).copied().unwrap_or(Punches { count: 0, last_at: now });
            if punches.next_at().is_some_and(|at| at <= now) {
                punches = Punches { count: punches.count + 1, last_at: now };
                let connector = self.connector.clone();
                self.tasks.spawn(async move { connector.relay_again(device).await });
            }
            self.punches.insert(device, punches);
        }
        self.punches.values().filter_map(Punches::next_at).min()
    }
}

impl Worker for Redialer {
    const NAME: &'static str = "keeping in touch";

    async fn work(&mut self) -> Result<(), Setback> {
        let now = Instant::now();
        let next_dial = self.dialer.dial_due(now);
        let next_relay = self.keep_relays(now);
        let next_punch = self.punch_again(now);
        self.next_at = [next_dial, next_relay, next_punch].into_iter().flatten().min();
        Ok(())
    }

    async fn wait(&mut self) {
        match self.next_at {
            Some(at) => tokio::select! {
                () = self.changes.next() => {}
                () = sleep_until(at) => {}
            },
            None => self.changes.next().await,
        }
    }
}
