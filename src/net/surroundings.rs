//! Notices a suspend, another network, and a connection that is paid for by the byte.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::address::Multiaddr;
use super::connections::Connections;
use super::dialer::Dialer;
use super::host::{Gateways, Host};
use super::nat_timeouts::NatTimeouts;
use super::traffic_rules::TrafficRules;
use super::transport::Whereabouts;
use crate::runtime::{Clock, Event, Events};
use crate::settings::Settings;

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A look that comes this long after the last one means that the machine slept.
const SLEPT_AFTER: Duration = Duration::from_millis(8500);
const ASK_IF_METERED_EVERY: Duration = Duration::from_secs(300);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(10);

/// Forwarding for callers that have no clock yet.
pub fn next_tick(period: Duration) -> Duration {
    Clock::System.next_tick(period)
}

/// Where the machine is attached to the network.
#[derive(PartialEq, Eq)]
struct Place {
    gateways: Gateways,
    listening: BTreeSet<Multiaddr>,
}

impl Place {
    /// A new address alone takes no way away, though it may open one.
    fn has_lost_ways_since(&self, before: &Self) -> bool {
        self.gateways != before.gateways || !before.listening.is_subset(&self.listening)
    }
}

#[derive(Clone)]
pub(super) struct Surroundings {
    pub connections: Arc<Connections>,
    pub dialer: Arc<Dialer>,
    pub nat_timeouts: Arc<NatTimeouts>,
    pub traffic_rules: Arc<TrafficRules>,
    pub host: Arc<dyn Host>,
    pub whereabouts: watch::Receiver<Whereabouts>,
    pub settings: watch::Receiver<Settings>,
    pub clock: Clock,
    pub events: Events,
}

impl Surroundings {
    /// Runs for ever.
    pub async fn watch(mut self) {
        let mut before = self.place();
        let mut ask_at = Instant::now();
        loop {
            if ask_at <= Instant::now() {
                ask_at = self.ask_if_metered().await;
            }
            self.traffic_rules.apply();
            let waiting_since = self.clock.since_boot();
            tokio::select! {
                () = sleep(self.clock.next_tick(LOOK_EVERY)) => {}
                Ok(()) = self.whereabouts.changed() => self.events.emit(Event::Connection),
                Ok(()) = self.settings.changed() => {}
            }
            let now = self.place();
            let has_slept = self.clock.since_boot().saturating_sub(waiting_since) > SLEPT_AFTER;
            if has_slept || now.has_lost_ways_since(&before) {
                self.start_afresh();
                ask_at = Instant::now();
            }
            if has_slept || now != before {
                self.dialer.dial_all_soon();
            }
            before = now;
        }
    }

    fn place(&self) -> Place {
        Place {
            gateways: self.host.gateways(),
            listening: self.whereabouts.borrow().listening.iter().cloned().collect(),
        }
    }

    /// Returns when to ask again.
    async fn ask_if_metered(&self) -> Instant {
        let Some(is_metered) = self.host.is_metered().await else { return Instant::now() + ASK_AGAIN_AFTER };
        self.traffic_rules.set_metered(is_metered);
        Instant::now() + ASK_IF_METERED_EVERY
    }

    fn start_afresh(&self) {
        tracing::debug!("this machine has woken or moved");
        self.connections.renew_incarnation();
        self.nat_timeouts.forget_network();
        for connection in self.connections.all() {
            connection.doubt(1);
        }
    }
}
