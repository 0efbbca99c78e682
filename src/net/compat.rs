//! Forwards the old `Net` to the parts that replace it, until its callers have moved.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use super::address::{Multiaddr, TransportKind};
use super::connection::{CallError, Connection, Exchange};
use super::connections::{Connections, PeerStore};
use super::dialer::Dialer;
use super::gate::Gate;
use super::lanes::{Direction, Lanes};
use super::network::Network;
use super::p2p;
use super::redialer::Redialer;
use super::surroundings::Surroundings;
use super::transport::{Arrival, Role, Usage, Whereabouts};
pub(crate) use crate::circle::{self, roster};
use crate::circle::{Circle, Peers, Problem};
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::keys::Keys;
use crate::format::membership::Card;
use crate::format::wire::Refusal;
use crate::policy::Probability;
use crate::policy::clusters::Clusters;
use crate::policy::election::Fitness;
use crate::policy::presence::Presence;
use crate::runtime::{Clock, Event, Runtime, Workers};
use crate::settings::Settings;

pub fn clock_problem() -> Option<String> {
    p2p::clock_problem(Clock::System)
}

impl From<bool> for Direction {
    fn from(is_outward: bool) -> Self {
        if is_outward { Self::Outward } else { Self::Inward }
    }
}

#[derive(Clone)]
pub struct Peer {
    pub device: DeviceId,
    pub owner: OwnerId,
    pub name: String,
    pub card: Option<Card>,
    pub availability: Probability,
    pub was_seen: bool,
    pub away: Duration,
    pub unheard: Duration,
    pub gone: Probability,
    pub gone_when_heard: Probability,
    pub lasted: Option<Duration>,
    pub connection: Option<Arc<Connection>>,
    pub problem: Option<String>,
    pub obstacle: Option<String>,
}

pub struct Stint(Arc<Connections>);

impl Stint {
    pub fn load(&self, _: Ordering) -> u64 {
        self.0.incarnation()
    }
}

pub struct Avoided(Arc<Peers>);

impl Avoided {
    pub fn set(&self, device: DeviceId) -> Option<()> {
        self.0.avoid(device);
        None
    }
}

pub struct Net {
    pub keys: Arc<Keys>,
    pub circle: Arc<Circle>,
    pub peers: Arc<Peers>,
    pub connections: Arc<Connections>,
    pub dialer: Arc<Dialer>,
    pub lanes: Arc<Lanes>,
    pub network: Network,
    pub gate: Arc<Gate>,
    pub whereabouts: watch::Receiver<Whereabouts>,
    pub runtime: Runtime,
    pub stint: Stint,
    pub master: Arc<Mutex<Option<DeviceId>>>,
    pub avoided: Avoided,
    redialer: Mutex<Option<Redialer>>,
    surroundings: Mutex<Option<Surroundings>>,
}

impl Net {
    pub fn start(
        keys: Arc<Keys>,
        db: Arc<Db<Rows>>,
        settings: watch::Receiver<Settings>,
        listens: bool,
        runtime: Runtime,
    ) -> io::Result<(Arc<Self>, mpsc::Receiver<Arrival>)> {
        let circle = Arc::new(Circle::open(keys.clone(), db.clone(), runtime.clock, runtime.events.clone())?);
        let peers =
            Arc::new(Peers::open(circle.clone(), db.clone(), settings.clone(), runtime.clock, runtime.events.clone())?);
        let role = if listens { Role::Daemon } else { Role::Command };
        let now = settings.borrow().clone();
        let (network, arrivals, background) =
            Network::start(&circle, &peers, &db, &settings, &runtime, role, |wiring| p2p::start(&keys, &now, wiring))?;
        let net = Self {
            connections: network.connections.clone(),
            dialer: network.dialer.clone(),
            lanes: network.lanes.clone(),
            gate: network.gate.clone(),
            whereabouts: network.addresses.whereabouts(),
            stint: Stint(network.connections.clone()),
            master: network.keepalive.master.clone(),
            avoided: Avoided(peers.clone()),
            redialer: Mutex::new(Some(background.redialer)),
            surroundings: Mutex::new(background.surroundings),
            keys,
            circle,
            peers,
            network,
            runtime,
        };
        Ok((Arc::new(net), arrivals))
    }

    fn with_connections(&self, peers: Vec<circle::Peer>) -> Vec<Peer> {
        let convert = |peer: circle::Peer| Peer {
            connection: self.connections.get(peer.device).filter(|_| peer.is_online),
            problem: peer.problem.map(|problem| problem.to_string()),
            device: peer.device,
            owner: peer.owner,
            name: peer.name,
            card: peer.card,
            availability: peer.availability,
            was_seen: peer.was_seen,
            away: peer.away,
            unheard: peer.unheard,
            gone: peer.gone,
            gone_when_heard: peer.gone_when_heard,
            lasted: peer.lasted,
            obstacle: peer.obstacle,
        };
        peers.into_iter().map(convert).collect()
    }

    pub fn changed(&self) {
        self.runtime.events.emit(Event::Connection)
    }
    pub async fn until(&self, is_met: impl FnMut() -> bool) {
        self.runtime.events.until(is_met).await
    }
    pub fn peers(&self) -> Vec<Peer> {
        self.with_connections(self.peers.own_holders())
    }
    pub fn holders_of(&self, owner: OwnerId) -> Vec<Peer> {
        self.with_connections(self.peers.holders_of(owner))
    }
    pub fn acquaintances(&self) -> Vec<Peer> {
        self.with_connections(self.peers.acquaintances())
    }
    pub fn devices_of(&self, owners: impl FnOnce(&Clusters<OwnerId>) -> BTreeSet<OwnerId>) -> Vec<Peer> {
        self.with_connections(self.peers.devices_of(owners))
    }
    pub fn is_acquainted(&self, device: DeviceId) -> bool {
        self.circle.is_acquainted(device)
    }
    pub fn member_count(&self) -> usize {
        self.circle.member_count()
    }
    pub fn welcomes(&self, owner: OwnerId) -> bool {
        self.circle.welcomes(owner)
    }
    pub fn connection(&self, device: DeviceId) -> Option<Arc<Connection>> {
        self.connections.get(device)
    }
    pub fn ready_connections(&self) -> Vec<Arc<Connection>> {
        self.connections.ready()
    }
    pub async fn hang_up(&self) {
        self.connections.hang_up().await
    }
    pub fn expect(&self, connection: &Connection) {
        self.connections.expect(connection)
    }
    pub fn attach(&self, connection: &Arc<Connection>) {
        self.connections.attach(connection)
    }
    pub fn met(&self, connection: &Connection) {
        self.connections.met(connection)
    }
    pub fn detach(&self, connection: &Connection) {
        self.connections.detach(connection)
    }
    pub fn greeted(&self, connection: &Connection, outcome: Result<(), String>, has_store: bool) {
        let typed = |text| {
            if text == Refusal::Removed.to_string() {
                Problem::Refused(Refusal::Removed)
            } else {
                Problem::Failed(text)
            }
        };
        let store = if has_store { PeerStore::Usable } else { PeerStore::Missing };
        self.connections.record_greeting(connection, outcome.err().map(typed), store);
    }
    pub fn has_greetings_under_way(&self) -> bool {
        self.connections.has_greetings_under_way()
    }
    pub async fn finish_greetings(&self, longest: Duration) {
        self.connections.finish_greetings(longest).await
    }
    pub async fn keep_in_touch(self: Arc<Self>) {
        if let Some(redialer) = self.redialer.lock().take() {
            Workers::new(&self.runtime.tasks, &self.runtime.events).start(redialer);
        }
    }
    pub async fn learn_timeouts(self: Arc<Self>) {
        self.network.nat_trials.clone().run().await
    }
    pub async fn watch_surroundings(self: Arc<Self>) {
        if let Some(surroundings) = self.surroundings.lock().take() {
            Workers::new(&self.runtime.tasks, &self.runtime.events).start(surroundings);
        }
    }
    pub async fn reach(&self, rest: Duration) {
        self.dialer.reach(rest).await
    }
    pub async fn visit(&self, device: DeviceId) -> Option<Arc<Connection>> {
        self.dialer.visit(device).await
    }
    pub async fn visit_ended(&self, connection: &Connection) {
        self.dialer.visit_ended(connection).await
    }
    pub async fn dial(&self, device: Option<DeviceId>, addresses: &[String]) -> Result<Arc<Connection>, String> {
        self.dialer.dial(device, addresses).await.map_err(|error| error.to_string())
    }
    pub async fn dial_at(
        &self,
        device: Option<DeviceId>,
        addresses: Vec<Multiaddr>,
        is_for_trials: bool,
    ) -> Result<Arc<Connection>, String> {
        let usage = if is_for_trials { Usage::Trials } else { Usage::Session };
        self.network.transport.dial(device, addresses, usage).await.map_err(|error| error.to_string())
    }
    pub fn addresses(&self) -> Vec<String> {
        self.network.addresses.known()
    }
    pub fn addresses_to_try(&self) -> Vec<String> {
        self.network.addresses.to_try()
    }
    pub fn is_behind_nat(&self) -> bool {
        self.network.addresses.is_behind_nat()
    }
    pub fn is_reachable_from_afar(&self) -> bool {
        self.network.addresses.is_reachable_from_afar()
    }
    pub fn seen(&self, connection: &Connection, ip: IpAddr) {
        self.network.addresses.seen(connection, ip)
    }
    pub fn observe(&self, planned: Duration, typical_downtime: Duration, is_useless: impl Fn(DeviceId) -> bool) {
        self.peers.observe(planned, typical_downtime, is_useless)
    }
    pub fn watched(&self) -> Duration {
        self.peers.watched()
    }
    pub fn is_drowsy(&self, planned: Duration) -> bool {
        self.peers.is_drowsy(planned)
    }
    pub fn fitness(&self) -> Fitness {
        self.peers.fitness()
    }
    pub fn own_availability(&self) -> Probability {
        self.peers.own_availability()
    }
    pub fn presences(&self) -> Vec<(DeviceId, Presence)> {
        self.peers.presences()
    }
    pub fn learn_presences(&self, presences: Vec<(DeviceId, Presence)>, has_watched_longer: bool) {
        self.peers.learn_presences(presences, has_watched_longer)
    }
    pub async fn keep_alive(&self, connection: &Arc<Connection>) {
        self.network.keepalive.run(connection).await
    }
    pub fn hear_of_silence(&self, device: DeviceId) {
        self.network.keepalive.hear_of_silence(device)
    }
    pub async fn echo(&self, exchange: Exchange) -> io::Result<()> {
        self.network.keepalive.echo(exchange).await
    }
    pub fn pause(&self, duration: Duration) {
        self.network.traffic_rules.pause(duration)
    }
    pub fn follow_settings(&self) {
        self.network.traffic_rules.apply()
    }
    pub fn nat_timeout(&self, kind: TransportKind) -> Option<u32> {
        self.network.nat_timeouts.timeout_s(kind)
    }
    pub fn nat_timeout_on(&self, connection: &Connection) -> Option<u32> {
        self.network.nat_timeouts.timeout_on_s(connection)
    }
    pub async fn serve_trials(&self, exchange: Exchange) -> Result<(), CallError> {
        self.network.nat_trials.serve(exchange).await
    }
}
