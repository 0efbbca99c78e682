//! Being reachable, and reaching others: directly, or through a member that relays.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use libp2p::Multiaddr;
use libp2p::swarm::ConnectionId;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::Net;
use super::address::{
    Transport, ip_of, is_own, is_private, peer_of, relay_of, resolve, through, with_ip, worth_announcing,
};
use super::circle::Circle;
use super::connection::Connection;
use super::swarm::Command;
use crate::format::ids::DeviceId;
use crate::format::invitation::Pass;
use crate::format::membership::MAX_ADDRESSES;
use crate::format::record::Signed;
use crate::format::wire::Refusal;

const RELAYS: usize = 2;
/// How long a better way is tried before the next is tried too.
const HEAD_START: Duration = Duration::from_millis(500);
const RELAY_WITHIN: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Whereabouts {
    pub listening: Vec<Multiaddr>,
    /// The ports that a router has opened.
    pub mapped: Vec<Multiaddr>,
    /// The members that relay to this device, each with the address through it.
    pub relays: BTreeMap<DeviceId, Multiaddr>,
    /// What was heard on the LAN.
    pub nearby: HashMap<DeviceId, Vec<String>>,
}

/// Whom this device relays for.
pub struct Gate {
    pub(super) circle: Arc<Circle>,
    /// Connected now, and on their way onto the roster.
    pub(super) guests: Mutex<HashMap<ConnectionId, DeviceId>>,
}

impl Gate {
    pub(super) fn is_member(&self, device: DeviceId) -> bool {
        self.circle.roster().is_member(device)
    }

    pub(super) fn admits(&self, device: DeviceId) -> bool {
        self.is_member(device) || self.guests.lock().values().any(|guest| *guest == device)
    }

    pub fn welcome(&self, connection: &Connection) {
        (!self.is_member(connection.device)).then(|| self.guests.lock().insert(connection.id, connection.device));
    }

    pub fn knock(&self, connection: &Connection, pass: &Signed<Pass>) -> Result<(), Refusal> {
        let pass = pass.open().ok().filter(|pass| self.is_member(pass.by)).ok_or(Refusal::UnknownInvitation)?;
        (pass.expires >= SystemTime::now().into()).then(|| self.welcome(connection)).ok_or(Refusal::ExpiredInvitation)
    }
}

impl Net {
    /// Where others can reach this device, those that work from anywhere first.
    pub fn addresses(&self) -> Vec<String> {
        let (now, mut outer) = (self.whereabouts.borrow().clone(), self.settings.borrow().announce.clone());
        let relays = now.relays.values().filter(|_| self.is_behind_nat());
        outer.extend(now.mapped.iter().chain(relays).map(ToString::to_string));
        worth_announcing(&now.listening, &outer)
    }

    /// With those that may work: through any relay, and where a port may be forwarded.
    pub fn addresses_to_try(&self) -> Vec<String> {
        let mut all: Vec<_> = self.whereabouts.borrow().relays.values().map(ToString::to_string).collect();
        let seen: BTreeSet<_> =
            self.outer_connections().iter().filter_map(|it| it.seen_as.get().map(|(ip, _)| *ip)).collect();
        let guessed: Vec<_> =
            seen.into_iter().take(2).flat_map(|ip| self.ports_at(ip)).map(|it| it.to_string()).collect();
        for address in guessed.into_iter().chain(self.addresses()) {
            (!all.contains(&address)).then(|| all.push(address));
        }
        all.truncate(MAX_ADDRESSES);
        all
    }

    /// The listening ports at an outer address: most routers keep a port if they can.
    fn ports_at(&self, ip: IpAddr) -> BTreeSet<Multiaddr> {
        let is_alike = |own: IpAddr| own.is_ipv4() == ip.is_ipv4() && !own.is_loopback();
        let now = self.whereabouts.borrow();
        now.listening.iter().filter(|it| ip_of(it).is_some_and(is_alike)).map(|it| with_ip(it, ip)).collect()
    }

    /// To the members beyond this network that can be dialled from here.
    pub(super) fn outer_connections(&self) -> Vec<Arc<Connection>> {
        let mut all = self.ready_connections();
        all.sort_by_key(|it| it.device);
        all.retain(|it| it.route.is_plain && !it.is_local());
        all
    }

    pub fn is_behind_nat(&self) -> bool {
        self.outer_connections().iter().any(|it| it.seen_as.get().is_some_and(|(_, is_own)| !is_own))
    }

    /// Whether a machine on another network has a way to this one, as far as is known.
    pub fn is_reachable_from_afar(&self) -> bool {
        let is_public = |address: &String| address.parse().is_ok_and(|it| !ip_of(&it).is_some_and(is_private));
        let is_dialled = |it: Arc<Connection>| it.route.is_inbound && !ip_of(&it.route.address).is_some_and(is_private);
        self.addresses().iter().any(is_public) || self.ready_connections().into_iter().any(is_dialled)
    }

    /// Takes in where a member sees this device.
    pub fn seen(&self, connection: &Connection, ip: IpAddr) {
        connection.seen_as.get_or_init(|| (ip, is_own(ip)));
        if connection.route.is_plain && !connection.is_local() {
            self.ports_at(ip).into_iter().for_each(|address| _ = self.commands.send(Command::Candidate(address)));
        }
    }

    /// Has some of the members that this device can dial relay to it. Returns whether it asked any.
    pub(super) fn keep_relays(&self) -> bool {
        let (now, mut outer) = (self.whereabouts.borrow().clone(), self.outer_connections());
        if now.listening.is_empty() || now.relays.len() >= RELAYS {
            return false;
        }
        outer.retain(|it| !now.relays.contains_key(&it.device));
        let roster = self.circle.roster();
        outer.sort_by_key(|it| std::cmp::Reverse(roster.card(it.device).map(|card| card.fitness)));
        for relay in outer.iter().take(RELAYS - now.relays.len()) {
            _ = self.commands.send(Command::Reserve(relay.device, through(relay.device, &relay.route.address)));
        }
        !outer.is_empty()
    }

    /// Tries the best ways first, and returns the first that works. The error is the cause, in words.
    pub async fn dial(&self, device: Option<DeviceId>, addresses: &[String]) -> Result<Arc<Connection>, String> {
        let resolved = futures::future::join_all(addresses.iter().map(|address| resolve(address))).await.concat();
        let mut ways = [Transport::Tcp, Transport::Quic, Transport::Relay]
            .map(|transport| resolved.iter().filter(|it| Transport::of(it) == transport).cloned().collect::<Vec<_>>())
            .into_iter()
            .filter(|way| !way.is_empty())
            .peekable();
        let (mut attempts, mut causes) = (FuturesUnordered::new(), Vec::new());
        while let Some(way) = ways.next().or_else(|| (!attempts.is_empty()).then(Vec::new)) {
            match way.first().map(Transport::of) {
                Some(Transport::Relay) => attempts.push(self.dial_through(device, way).boxed()),
                Some(_) => attempts.push(self.dial_at(device, way, false).boxed()),
                None => {}
            }
            tokio::select! {
                Some(outcome) = attempts.next() => match outcome {
                    Ok(connection) => return Ok(connection),
                    Err(cause) => causes.extend((!causes.contains(&cause)).then_some(cause)),
                },
                () = sleep(HEAD_START), if ways.peek().is_some() => {}
            }
        }
        Err(if causes.is_empty() {
            "no address is known, or its name does not resolve".into()
        } else {
            causes.join("; ")
        })
    }

    async fn dial_through(
        &self,
        device: Option<DeviceId>,
        circuits: Vec<Multiaddr>,
    ) -> Result<Arc<Connection>, String> {
        // Two holes that are punched at once spoil each other, so one side goes first.
        if device.is_some_and(|device| device < self.keys.device) && self.circle.roster().is_member(self.keys.device) {
            sleep(4 * HEAD_START).await;
        }
        if let Some(connection) = device.and_then(|device| self.connection(device)) {
            return Ok(connection);
        }
        // Nothing else connects to a relay in another cluster.
        let is_far =
            |relay| self.gate.is_member(relay) && !self.is_acquainted(relay) && self.connection(relay).is_none();
        for circuit in circuits.iter().map(ToString::to_string) {
            if let Some((relay, at)) = relay_of(&circuit).filter(|(relay, _)| is_far(*relay)) {
                _ = self.dial_at(Some(relay), resolve(at).await, false).await;
            }
        }
        self.dial_circuits(device, &circuits).await
    }

    async fn dial_circuits(&self, device: Option<DeviceId>, circuits: &[Multiaddr]) -> Result<Arc<Connection>, String> {
        let is_open = |circuit: &Multiaddr| {
            relay_of(&circuit.to_string()).is_some_and(|(relay, _)| {
                let is_direct = self.connection(relay).is_some_and(|it| it.route.transport != Transport::Relay);
                is_direct || !self.gate.is_member(relay)
            })
        };
        _ = timeout(RELAY_WITHIN, self.until(|| circuits.iter().any(is_open))).await;
        let mut outcome = Err("no member that relays to it is online".to_owned());
        for circuit in circuits.iter().filter(|circuit| is_open(circuit)) {
            outcome = self.dial_at(device, vec![circuit.clone()], false).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Makes one more connection to a device, through a relay that this one is connected to.
    pub(super) async fn relay_again(self: Arc<Self>, device: DeviceId) {
        let addresses = self.circle.roster().card(device).map(|card| card.addresses.clone()).unwrap_or_default();
        let circuits = addresses.iter().filter(|address| relay_of(address).is_some()).map(|address| resolve(address));
        _ = self.dial_circuits(Some(device), &futures::future::join_all(circuits).await.concat()).await;
    }

    pub async fn dial_at(
        &self,
        device: Option<DeviceId>,
        addresses: Vec<Multiaddr>,
        is_for_trials: bool,
    ) -> Result<Arc<Connection>, String> {
        // A fresh port: two devices that dial each other from their listening ports collide.
        let attempts: Vec<_> = match device.and_then(peer_of) {
            Some(peer) => {
                vec![
                    DialOpts::peer_id(peer)
                        .condition(PeerCondition::Always)
                        .addresses(addresses)
                        .allocate_new_port()
                        .build(),
                ]
            }
            None => addresses
                .into_iter()
                .map(|it| DialOpts::unknown_peer_id().address(it).allocate_new_port().build())
                .collect(),
        };
        let mut result = Err(String::new());
        for options in attempts {
            let (dialled, outcome) = oneshot::channel();
            _ = self.commands.send(Command::Dial { options, is_for_trials, dialled });
            result = outcome.await.unwrap_or_else(|_| Err("the network has stopped".into()));
            if result.is_ok() {
                break;
            }
        }
        result
    }
}
