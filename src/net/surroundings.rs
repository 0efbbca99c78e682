//! Notices a suspend, another network, and a connection that is paid for by the byte.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{BoxStream, Fuse};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::address::Multiaddr;
use super::connections::Connections;
use super::dialer::Dialer;
use super::host::{Gateways, Host, HostChange};
use super::nat_timeouts::NatTimeouts;
use super::traffic_rules::TrafficRules;
use super::transport::Whereabouts;
use crate::runtime::{Clock, Event, Events, IDLE_TICK, Listener, Runtime, Setback, Worker};
use crate::settings::Settings;

/// A shorter standstill may be a busy machine, and connections survive it.
const SHORTEST_SLEEP: Duration = Duration::from_millis(6500);
/// A route that is being replaced is missing for a moment, which is no move.
const SETTLE: Duration = Duration::from_millis(250);
const ASK_IF_METERED_EVERY: Duration = Duration::from_secs(300);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(10);

/// Where the machine is attached to the network.
#[derive(PartialEq, Eq)]
struct Place {
    gateways: Gateways,
    listening: BTreeSet<Multiaddr>,
}

impl Place {
    fn now(host: &dyn Host, whereabouts: &watch::Receiver<Whereabouts>) -> Self {
        Self { gateways: host.gateways(), listening: whereabouts.borrow().listening.iter().cloned().collect() }
    }

    /// A new address alone takes no way away, though it may open one.
    fn has_lost_ways_since(&self, before: &Self) -> bool {
        self.gateways != before.gateways || !before.listening.is_subset(&self.listening)
    }
}

/// The parts that have to know when the surroundings change.
pub(super) struct Dependants {
    pub connections: Arc<Connections>,
    pub dialer: Arc<Dialer>,
    pub nat_timeouts: Arc<NatTimeouts>,
    pub traffic_rules: Arc<TrafficRules>,
}

pub(super) struct Surroundings {
    dependants: Dependants,
    host: Arc<dyn Host>,
    host_changes: Fuse<BoxStream<'static, HostChange>>,
    whereabouts: watch::Receiver<Whereabouts>,
    settings: watch::Receiver<Settings>,
    /// A pause that has just begun has an end to wait for.
    hold_changes: Listener,
    clock: Clock,
    events: Events,
    place: Place,
    has_slept: bool,
    ask_if_metered_at: Instant,
}

impl Surroundings {
    pub fn new(
        dependants: Dependants,
        host: Arc<dyn Host>,
        whereabouts: watch::Receiver<Whereabouts>,
        settings: watch::Receiver<Settings>,
        runtime: &Runtime,
    ) -> Self {
        Self {
            host_changes: host.changes().fuse(),
            place: Place::now(&*host, &whereabouts),
            dependants,
            host,
            whereabouts,
            settings,
            hold_changes: runtime.events.listen_for(&[Event::Settings]),
            clock: runtime.clock,
            events: runtime.events.clone(),
            has_slept: false,
            ask_if_metered_at: Instant::now(),
        }
    }

    fn follow_place(&mut self) {
        let place = Place::now(&*self.host, &self.whereabouts);
        let has_slept = std::mem::take(&mut self.has_slept);
        if has_slept || place.has_lost_ways_since(&self.place) {
            self.start_afresh();
        }
        if has_slept || place != self.place {
            self.dependants.dialer.dial_all_soon();
        }
        self.place = place;
    }

    fn start_afresh(&mut self) {
        tracing::debug!("this machine has woken or moved");
        self.dependants.connections.renew_incarnation();
        self.dependants.nat_timeouts.forget_network();
        for connection in self.dependants.connections.all() {
            connection.doubt(1);
        }
        self.ask_if_metered_at = Instant::now();
    }

    async fn ask_if_metered(&mut self) {
        let rest = match self.host.is_metered().await {
            Some(is_metered) => {
                self.dependants.traffic_rules.set_metered(is_metered);
                ASK_IF_METERED_EVERY
            }
            None => ASK_AGAIN_AFTER,
        };
        self.ask_if_metered_at = Instant::now() + rest;
    }
}

impl Worker for Surroundings {
    const NAME: &'static str = "watching the network";

    async fn work(&mut self) -> Result<(), Setback> {
        self.follow_place();
        if self.ask_if_metered_at <= Instant::now() {
            self.ask_if_metered().await;
        }
        self.dependants.traffic_rules.apply();
        Ok(())
    }

    async fn wait(&mut self) {
        // No event tells of a virtual machine that was paused. Only a late tick does.
        let planned = self.clock.next_tick(IDLE_TICK).min(self.dependants.traffic_rules.time_to_next_change());
        let began = Instant::now();
        let began_since_boot = self.clock.since_boot();
        let mut was_stopped = false;
        tokio::select! {
            Some(change) = self.host_changes.next() => {
                was_stopped = change == HostChange::Continued;
                sleep(SETTLE).await;
            }
            () = sleep(planned) => {
                // After a stop, an overdue tick comes a moment before the signal that explains it.
                if began.elapsed() > planned + SETTLE {
                    was_stopped = timeout(SETTLE, self.host_changes.next()).await == Ok(Some(HostChange::Continued));
                }
            }
            Ok(()) = self.whereabouts.changed() => self.events.emit(Event::Connection),
            Ok(()) = self.settings.changed() => {}
            () = self.hold_changes.next() => {}
        }
        // An `Instant` stands still in a suspend, and runs on past the plan in a pause. A stop may have begun at once.
        let awake = if was_stopped { Duration::ZERO } else { began.elapsed().min(planned) };
        let standstill = self.clock.since_boot().saturating_sub(began_since_boot + awake);
        self.has_slept = standstill > SHORTEST_SLEEP;
    }
}
