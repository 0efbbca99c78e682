//! Keeps in touch with the members of this device's clusters, and remembers how often each was there.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::ConnectionId;
use tokio::time::{Instant, timeout};

use super::Net;
use super::address::{Transport, peer_of};
use super::connection::{Connection, Route};
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::membership::Card;
use crate::policy::Probability;
use crate::policy::clusters::Clusters;
use crate::policy::presence::{Presence, redial_delay};

/// How long a fresh connection may take to become usable.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// Between requests to be relayed to.
const RELAY_REST: Duration = Duration::from_secs(2);
/// Before each further try at a hole. After the last, the routers are taken to allow none.
const PUNCH_RESTS_S: [u64; 4] = [15, 30, 120, 1800];
const MAX_CONNECTIONS_PER_DEVICE: usize = 8;
/// A member that is back this soon after a connection died was there all along.
const PROMPT_RETURN: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Contact {
    pub presence: Presence,
    pub gone: Probability,
    pub gone_when_heard: Probability,
    /// When it last came online or went offline, in this run.
    since: Option<Instant>,
    /// Oldest first, each with whether both sides have caught up on it.
    connections: Vec<(Arc<Connection>, bool)>,
    is_dialling: bool,
    /// One that this device dialled, and that is not among them yet.
    awaited: Option<ConnectionId>,
    failures: u32,
    last_attempt: Option<Instant>,
    retry_at: Option<Instant>,
    problem: Option<String>,
    /// Where it was last dialled, and why that failed.
    dialled_at: Vec<String>,
    obstacle: Option<String>,
    /// Its stint and this device's, when a connection last died while it was idle.
    died_idle: Option<([u64; 2], Instant)>,
    /// While it is reached only through a relay: how often a hole was tried again, and when last.
    punches: Option<(usize, Instant)>,
    /// Its id is the higher one.
    is_second: bool,
}

impl Contact {
    /// Both ends choose the same one: of its latest stint, the best way, dialled by the first of the two.
    pub fn ready(&self) -> Option<&Arc<Connection>> {
        let ready = || self.connections.iter().filter(|(_, is_ready)| *is_ready).map(|(connection, _)| connection);
        let stint = |connection: &Connection| connection.stint.load(Ordering::Relaxed);
        let latest = stint(ready().next_back()?);
        ready()
            .filter(|it| stint(it) == latest)
            .max_by_key(|it| (it.route.transport, it.route.is_inbound != self.is_second))
    }

    fn note_change(&mut self, was_online: bool) {
        if was_online != self.ready().is_some() {
            self.since = Some(Instant::now());
        }
    }

    fn was_greeted(&self) -> bool {
        self.ready().is_some() || self.problem.is_some()
    }

    fn is_settled(&self) -> bool {
        let is_coming = self.is_dialling || self.awaited.is_some();
        self.ready().is_some() || (!is_coming && (self.connections.is_empty() || self.problem.is_some()))
    }
}

/// Another member, as it is now.
#[derive(Clone)]
pub struct Peer {
    pub device: DeviceId,
    pub owner: OwnerId,
    pub name: String,
    pub card: Option<Card>,
    pub availability: Probability,
    pub was_seen: bool,
    /// Counted only while this device was watching.
    pub away: Duration,
    /// How much longer it has been silent, while this device heard from nobody at all.
    pub unheard: Duration,
    /// The chance that it will not come back.
    pub gone: Probability,
    /// The same, without the `unheard` time.
    pub gone_when_heard: Probability,
    /// For how long it has been online, or offline, if that began in this run.
    pub lasted: Option<Duration>,
    pub connection: Option<Arc<Connection>>,
    /// Why it would not talk to this device.
    pub problem: Option<String>,
    /// Why it could not be dialled.
    pub obstacle: Option<String>,
}

pub(super) fn load(rows: &Rows) -> io::Result<HashMap<DeviceId, Contact>> {
    let contact = |(key, presence): (Vec<u8>, _)| (DeviceId(id_in(&key)), Contact { presence, ..Contact::default() });
    Ok(rows.all(Table::Presence)?.into_iter().map(contact).collect())
}

impl Net {
    /// The other members that hold for this owner.
    pub fn peers(&self) -> Vec<Peer> {
        self.holders_of(self.keys.owner)
    }

    pub fn holders_of(&self, owner: OwnerId) -> Vec<Peer> {
        self.devices_of(|clusters| clusters.holders(clusters.homes(owner)))
    }

    /// All that it keeps in touch with: its peers, and the members of the clusters that it is lent to.
    pub fn acquaintances(&self) -> Vec<Peer> {
        self.devices_of(|clusters| clusters.holders(clusters.posts(self.keys.owner)))
    }

    pub fn is_acquainted(&self, device: DeviceId) -> bool {
        self.circle.roster().is_acquainted(self.keys.owner, device)
    }

    /// In the whole circle, this device included.
    pub fn member_count(&self) -> usize {
        let roster = self.circle.roster();
        let is_other = |device, owner| device != self.keys.device && self.welcomes(owner);
        1 + roster.members().filter(|it| is_other(it.device, it.owner) && !roster.is_removed(self.keys.device)).count()
    }

    pub fn devices_of(&self, owners: impl FnOnce(&Clusters<OwnerId>) -> BTreeSet<OwnerId>) -> Vec<Peer> {
        let (roster, contacts) = (self.circle.roster(), self.contacts.lock());
        let unknown = Contact::default();
        let owners = owners(&roster.clusters).into_iter().filter(|&owner| self.welcomes(owner));
        let others = owners
            .flat_map(|owner| roster.members_of(owner))
            .filter(|member| self.avoided.get() != Some(&member.device))
            .filter(|member| member.device != self.keys.device && !roster.is_removed(self.keys.device));
        let peers = others.map(|member| {
            let contact = contacts.get(&member.device).unwrap_or(&unknown);
            Peer {
                device: member.device,
                owner: member.owner,
                name: member.name.clone(),
                card: roster.card(member.device).cloned(),
                availability: contact.presence.availability(),
                was_seen: contact.presence.was_seen,
                away: contact.presence.away,
                unheard: contact.presence.unheard,
                gone: contact.gone,
                gone_when_heard: contact.gone_when_heard,
                lasted: contact.since.map(|since| since.elapsed()),
                connection: contact.ready().cloned(),
                problem: contact.problem.clone(),
                obstacle: contact.obstacle.clone(),
            }
        });
        peers.collect()
    }

    /// An expelled owner may still read, but is neither asked nor relied on.
    pub fn welcomes(&self, owner: OwnerId) -> bool {
        owner == self.keys.owner || !self.circle.roster().is_expelled(owner)
    }

    pub fn connection(&self, device: DeviceId) -> Option<Arc<Connection>> {
        self.contacts.lock().get(&device)?.ready().cloned()
    }

    /// The best one to each member that is online, visitors included.
    pub fn ready_connections(&self) -> Vec<Arc<Connection>> {
        self.contacts.lock().values().filter_map(|contact| contact.ready().cloned()).collect()
    }

    pub(super) fn connections(&self) -> Vec<Arc<Connection>> {
        self.contacts.lock().values().flat_map(|contact| &contact.connections).map(|(it, _)| it.clone()).collect()
    }

    /// Tells every member that this device is going. Over QUIC, nothing else would.
    pub async fn hang_up(&self) {
        let connections = self.connections();
        connections.iter().for_each(|connection| connection.close());
        _ = timeout(Duration::from_secs(1), join_all(connections.iter().map(|connection| connection.closed()))).await;
    }

    /// The connection that makes this one needless. Of two equal ways, only the first device closes one.
    pub(super) fn better_than(&self, connection: &Connection) -> Option<Arc<Connection>> {
        let is_alike =
            |it: &Arc<Connection>| it.stint.load(Ordering::Relaxed) == connection.stint.load(Ordering::Relaxed);
        let is_ours_to_say =
            |it: &Arc<Connection>| it.route.transport > connection.route.transport || self.keys.device < it.device;
        let has_met = connection.owner.get().is_some();
        self.connection(connection.device)
            .filter(|it| has_met && it.id != connection.id && is_alike(it) && is_ours_to_say(it))
    }

    /// How long each member that is online has been seen to be so, in seconds.
    pub(super) fn ages(&self) -> BTreeMap<DeviceId, f64> {
        let contacts = self.contacts.lock();
        let online = contacts.iter().filter(|(_, contact)| contact.ready().is_some());
        online.map(|(&device, contact)| (device, contact.presence.session.as_secs_f64())).collect()
    }

    fn stints(&self, connection: &Connection) -> [u64; 2] {
        [&connection.stint, &self.stint].map(|stint| stint.load(Ordering::Relaxed))
    }

    pub(super) fn dial_all_soon(&self) {
        self.contacts.lock().values_mut().for_each(|contact| (contact.failures, contact.retry_at) = (0, None));
        self.changed();
    }

    /// Keeps its device from being dialled again as it turns out to be a member. Closing the first of two connections
    /// would end all that is relayed over it.
    pub fn expect(&self, connection: &Connection) {
        self.contacts.lock().entry(connection.device).or_default().awaited = Some(connection.id);
    }

    pub fn attach(&self, connection: &Arc<Connection>) {
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(connection.device).or_default();
        contact.awaited.take_if(|id| *id == connection.id);
        (contact.problem, contact.is_second) = (None, connection.device > self.keys.device);
        // A device that connects again may have restarted or moved, and left the older connections dead.
        contact.connections.iter().for_each(|(older, _)| older.doubt(1));
        if contact.connections.len() >= MAX_CONNECTIONS_PER_DEVICE {
            contact.connections.remove(0).0.close();
        }
        contact.connections.push((connection.clone(), false));
    }

    /// A device that introduces itself has found its circle, so an earlier refusal no longer says anything.
    pub fn met(&self, connection: &Connection) {
        let stints = self.stints(connection);
        let died_idle = self.contacts.lock().get_mut(&connection.device).and_then(|contact| {
            contact.problem = None;
            contact.died_idle.take()
        });
        if died_idle.is_some_and(|(then, at)| then == stints && at.elapsed() < PROMPT_RETURN) {
            self.distrust_router();
        }
    }

    /// Records how catching up on a connection went. Without its store a holder is as good as away.
    pub fn greeted(&self, connection: &Connection, outcome: Result<(), String>, has_store: bool) {
        // From behind a router, neither the LAN nor a punched hole shows that others can get in.
        let Route { is_inbound, transport, .. } = connection.route;
        let is_unaided = transport == Transport::Tcp && !connection.is_local();
        if is_inbound && outcome.is_ok() && transport != Transport::Relay && (is_unaided || !self.is_behind_nat()) {
            self.watch.lock().note_reachable();
        }
        let mut contacts = self.contacts.lock();
        let Some(contact) = contacts.get_mut(&connection.device) else { return };
        let was_online = contact.ready().is_some();
        let Some((_, is_ready)) = contact.connections.iter_mut().find(|(it, _)| it.id == connection.id) else { return };
        if (*is_ready, &contact.problem) == (outcome.is_ok(), &outcome.clone().err()) {
            return;
        }
        *is_ready = outcome.is_ok();
        contact.problem = outcome.err();
        contact.failures *= u32::from(!*is_ready);
        if *is_ready && has_store {
            contact.presence.observe(true, Duration::ZERO);
            (contact.gone, contact.gone_when_heard) = Default::default();
        }
        contact.note_change(was_online);
        self.changed();
    }

    pub fn detach(&self, connection: &Connection) {
        let (is_member, is_acquainted) =
            (self.gate.is_member(connection.device), self.is_acquainted(connection.device));
        self.gate.guests.lock().remove(&connection.id);
        // A router that has forgotten it either drops the probe or answers with a reset.
        let is_in_question = connection.pulse.lock().is_in_question;
        let has_died_idle = is_in_question && self.nat_interval(connection).is_finite();
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(connection.device).or_default();
        if has_died_idle && contact.ready().is_some_and(|it| it.id == connection.id) {
            contact.died_idle = Some((self.stints(connection), Instant::now()));
        }
        contact.awaited.take_if(|id| *id == connection.id);
        let was_online = contact.ready().is_some();
        contact.connections.retain(|(known, _)| known.id != connection.id);
        contact.note_change(was_online);
        if contact.connections.is_empty() && !(is_acquainted && (is_member || contact.presence.was_seen)) {
            contacts.remove(&connection.device);
        }
        self.changed();
    }

    /// Dials each member whenever it is due, for ever.
    pub async fn keep_in_touch(self: Arc<Self>) {
        let (mut changes, mut relays_kept_at) = (self.runtime.events.listen(), None);
        loop {
            let now = Instant::now();
            self.dial_members(|contact| contact.retry_at.is_none_or(|at| at <= now));
            if relays_kept_at.is_none_or(|at: Instant| at.elapsed() >= RELAY_REST) && self.keep_relays() {
                relays_kept_at = Some(now);
            }
            let next =
                self.contacts.lock().values().filter_map(|contact| contact.retry_at).filter(|&at| at > now).min();
            let rested_at = relays_kept_at.map(|at| at + RELAY_REST).filter(|&at| at > now);
            let next = next
                .into_iter()
                .chain(rested_at)
                .chain(self.punch_again(now))
                .min()
                .unwrap_or(now + Duration::from_secs(3600));
            _ = tokio::time::timeout_at(next, changes.next()).await;
        }
    }

    /// libp2p tries for a hole only as a relayed connection begins, when an outer address may not be known yet. So the
    /// first of the two devices makes another. Returns when the next is due.
    fn punch_again(self: &Arc<Self>, now: Instant) -> Option<Instant> {
        let mut contacts = self.contacts.lock();
        let due = contacts.iter_mut().filter_map(|(&device, contact)| {
            let is_relayed =
                contact.is_second && contact.ready().is_some_and(|it| it.route.transport == Transport::Relay);
            contact.punches = is_relayed.then(|| contact.punches.unwrap_or((0, now)));
            let next = |(count, at): (usize, Instant)| Some(at + Duration::from_secs(*PUNCH_RESTS_S.get(count)?));
            let punches = contact.punches.as_mut()?;
            if next(*punches)? <= now {
                *punches = (punches.0 + 1, now);
                tokio::spawn(self.clone().relay_again(device));
            }
            next(*punches)
        });
        due.min()
    }

    /// Tries every member that was not tried within `rest`, and waits until each is online or has failed.
    pub async fn reach(self: &Arc<Self>, rest: Duration) {
        self.dial_members(|contact| contact.last_attempt.is_none_or(|at| at.elapsed() >= rest));
        let members: Vec<_> = self.acquaintances().iter().map(|peer| peer.device).collect();
        let settled = |device| self.until(move || self.contacts.lock().get(&device).is_none_or(Contact::is_settled));
        _ = timeout(GREETING_TIMEOUT, join_all(members.into_iter().map(settled))).await;
    }

    /// Whether some member is connected, and has not finished saying what it has.
    pub fn has_greetings_under_way(&self) -> bool {
        self.contacts.lock().values().any(|contact| !contact.connections.is_empty() && !contact.was_greeted())
    }

    /// Waits for those. Each of their requests has its own patience, so one that falls silent ends by itself.
    pub async fn finish_greetings(&self, longest: Duration) {
        if timeout(longest, self.until(|| !self.has_greetings_under_way())).await.is_err() {
            tracing::warn!("a member has taken more than {longest:?} to say what it has");
        }
    }

    /// Connects to any member. With one of another cluster, the connection ends once it is not used.
    pub async fn visit(&self, device: DeviceId) -> Option<Arc<Connection>> {
        if self.connection(device).is_none() {
            let addresses = self.circle.roster().card(device)?.addresses.clone();
            self.dial(Some(device), &addresses).await.ok()?;
            timeout(GREETING_TIMEOUT, self.until(|| self.connection(device).is_some())).await.ok()?;
        }
        self.connection(device).inspect(|_| self.watch.lock().visited_at = Some(std::time::Instant::now()))
    }

    /// Returns when a connection that this device made to another cluster is of no more use.
    pub async fn visit_ended(&self, connection: &Connection) {
        let relay = peer_of(connection.device).map(Protocol::P2p);
        let is_carried = |it: &Arc<Connection>| {
            it.device != connection.device && it.route.address.iter().any(|it| Some(it) == relay)
        };
        loop {
            tokio::time::sleep(GREETING_TIMEOUT).await;
            if connection.route.is_inbound || self.is_acquainted(connection.device) {
                return std::future::pending().await;
            }
            let is_relay = self.whereabouts.borrow().relays.contains_key(&connection.device);
            let is_relay = is_relay || self.connections().iter().any(is_carried);
            if !is_relay && connection.pulse.lock().exchanges == 0 {
                return;
            }
        }
    }

    fn dial_members(self: &Arc<Self>, is_due: impl Fn(&Contact) -> bool) {
        for Peer { device, card, .. } in self.acquaintances() {
            let mut addresses = card.map(|card| card.addresses).unwrap_or_default();
            addresses.extend(self.whereabouts.borrow().nearby.get(&device).into_iter().flatten().cloned());
            let mut contacts = self.contacts.lock();
            let contact = contacts.entry(device).or_default();
            let has_moved = addresses.iter().any(|address| !contact.dialled_at.contains(address));
            if addresses.is_empty()
                || !contact.connections.is_empty()
                || contact.is_dialling
                || contact.awaited.is_some()
                || !(has_moved || is_due(contact))
            {
                continue;
            }
            (contact.is_dialling, contact.dialled_at) = (true, addresses.clone());
            let (net, stint) = (self.clone(), self.stint.load(Ordering::Relaxed));
            tokio::spawn(async move {
                let dialled = net.dial(Some(device), &addresses).await;
                if let Ok(connection) = &dialled {
                    let is_greeted = || net.contacts.lock().get(&device).is_none_or(Contact::was_greeted);
                    tokio::select! { () = net.until(is_greeted) => {}, () = connection.closed() => {} }
                }
                let mut contacts = net.contacts.lock();
                let (contact, now) = (contacts.entry(device).or_default(), Instant::now());
                let is_same_network = stint == net.stint.load(Ordering::Relaxed);
                contact.retry_at = is_same_network.then(|| now + redial_delay(contact.failures, rand::random()));
                contact.obstacle = dialled.err();
                contact.failures += u32::from(contact.ready().is_none());
                (contact.is_dialling, contact.last_attempt) = (false, Some(now));
                net.changed();
            });
        }
    }
}
