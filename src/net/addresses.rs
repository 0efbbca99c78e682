//! Works out where others can reach this device.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::address::{Multiaddr, ip_of, is_private, with_ip, worth_announcing};
use super::connection::{Connection, SeenAs};
use super::connections::Connections;
use super::host::Host;
use super::transport::{Transport, Whereabouts};
use crate::format::ids::DeviceId;
use crate::format::membership::MAX_ADDRESSES;
use crate::settings::Settings;

const MAX_GUESSED_IPS: usize = 2;
const LISTENING_WITHIN: Duration = Duration::from_secs(2);

pub struct Addresses {
    connections: Arc<Connections>,
    transport: Arc<dyn Transport>,
    host: Arc<dyn Host>,
    whereabouts: watch::Receiver<Whereabouts>,
    settings: watch::Receiver<Settings>,
}

impl Addresses {
    pub(super) fn new(
        connections: Arc<Connections>,
        transport: Arc<dyn Transport>,
        host: Arc<dyn Host>,
        settings: watch::Receiver<Settings>,
    ) -> Self {
        Self { whereabouts: transport.whereabouts(), connections, transport, host, settings }
    }

    pub fn whereabouts(&self) -> watch::Receiver<Whereabouts> {
        self.whereabouts.clone()
    }

    /// The members that relay to this device.
    pub fn relays(&self) -> Vec<DeviceId> {
        self.whereabouts.borrow().relays.keys().copied().collect()
    }

    /// Listening on every interface finds their addresses one by one, within moments.
    pub async fn await_listening(&self) {
        let wanted = self.settings.borrow().listen.iter().filter(|address| !address.starts_with("/ip6/::/")).count();
        let mut whereabouts = self.whereabouts();
        if timeout(LISTENING_WITHIN, whereabouts.wait_for(|now| now.listening.len() >= wanted)).await.is_err() {
            tracing::debug!("some addresses to listen on have not come up yet");
        }
    }

    /// Where others can reach this device, with those that work from anywhere first.
    pub fn known(&self) -> Vec<String> {
        let now = self.whereabouts.borrow().clone();
        let mut outer = self.settings.borrow().announce.clone();
        outer.extend(now.mapped.iter().map(ToString::to_string));
        if self.is_behind_nat() {
            outer.extend(now.relays.values().map(ToString::to_string));
        }
        worth_announcing(&now.listening, &outer)
    }

    /// The known addresses with those that may work: through any relay, and where a port may be forwarded.
    pub fn to_try(&self) -> Vec<String> {
        let mut all: Vec<_> = self.whereabouts.borrow().relays.values().map(ToString::to_string).collect();
        let outer = self.connections.outer();
        let seen: BTreeSet<_> =
            outer.iter().filter_map(|connection| connection.seen_as.get()).map(|seen| seen.ip).collect();
        let guessed = seen.into_iter().take(MAX_GUESSED_IPS).flat_map(|ip| self.ports_at(ip));
        for address in guessed.map(|address| address.to_string()).chain(self.known()) {
            if !all.contains(&address) {
                all.push(address);
            }
        }
        all.truncate(MAX_ADDRESSES);
        all
    }

    /// The listening ports at an outer address, since most routers keep a port if they can.
    fn ports_at(&self, ip: IpAddr) -> BTreeSet<Multiaddr> {
        let is_alike = |own: IpAddr| own.is_ipv4() == ip.is_ipv4() && !own.is_loopback();
        let now = self.whereabouts.borrow();
        let alike = now.listening.iter().filter(|address| ip_of(address).is_some_and(is_alike));
        alike.map(|address| with_ip(address, ip)).collect()
    }

    pub fn is_behind_nat(&self) -> bool {
        self.connections.is_behind_nat()
    }

    /// Whether a machine on another network has a way to this one, as far as is known.
    pub fn is_reachable_from_afar(&self) -> bool {
        let is_public = |address: &Multiaddr| !ip_of(address).is_some_and(is_private);
        let has_public_address =
            self.known().iter().filter_map(|text| text.parse().ok()).any(|address| is_public(&address));
        let is_from_afar =
            |connection: &Arc<Connection>| connection.route.is_inbound && is_public(&connection.route.address);
        has_public_address || self.connections.ready().iter().any(is_from_afar)
    }

    /// Takes in where a member sees this device.
    pub fn seen(&self, connection: &Connection, ip: IpAddr) {
        connection.seen_as.get_or_init(|| SeenAs { ip, is_own: self.host.has_ip(ip) });
        if connection.is_outer() {
            for address in self.ports_at(ip) {
                self.transport.add_candidate(address);
            }
        }
    }
}
