//! The table of connections to members. A member is online exactly while one of its connections is ready.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::address::TransportKind;
use super::connection::{CallError, Connection, ConnectionId};
use super::gate::Gate;
use super::nat_timeouts::NatTimeouts;
use crate::circle::{Circle, Peer, Peers, Problem};
use crate::format::ids::DeviceId;
use crate::runtime::{Event, Events, Random};

const MAX_CONNECTIONS_PER_DEVICE: usize = 8;
/// A member that is back this soon after a connection died was there all along.
const PROMPT_RETURN: Duration = Duration::from_secs(60);
const HANG_UP_WITHIN: Duration = Duration::from_secs(1);

/// Whether a member that has been greeted can use its store. Without it, a holder is as good as away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerStore {
    Usable,
    Missing,
}

struct Attached {
    connection: Arc<Connection>,
    /// Both sides have caught up on it.
    is_ready: bool,
}

/// A connection that died while it was idle, which a forgetful router would explain.
struct IdleDeath {
    /// That of the other device, and that of this one.
    incarnations: [u64; 2],
    at: Instant,
}

/// The connections to one device.
#[derive(Default)]
struct Contact {
    /// The oldest is first.
    attached: Vec<Attached>,
    /// A connection that this device dialled, and that is not attached yet.
    awaited: Option<ConnectionId>,
    problem: Option<Problem>,
    /// When a connection last became ready.
    greeted_at: Option<Instant>,
    idle_death: Option<IdleDeath>,
    has_higher_id: bool,
}

impl Contact {
    /// Both ends choose the same one: of the latest incarnation, over the best transport, dialled by the lower id.
    fn best(&self) -> Option<&Arc<Connection>> {
        let ready = || self.attached.iter().filter(|entry| entry.is_ready).map(|entry| &entry.connection);
        let latest = ready().next_back()?.incarnation();
        ready().filter(|connection| connection.incarnation() == latest).max_by_key(|connection| {
            let is_dialled_by_lower = connection.route.is_inbound != self.has_higher_id;
            (connection.route.transport, is_dialled_by_lower)
        })
    }

    fn is_online(&self) -> bool {
        self.attached.iter().any(|entry| entry.is_ready)
    }

    fn was_greeted(&self) -> bool {
        self.is_online() || self.problem.is_some()
    }

    fn is_being_greeted(&self) -> bool {
        !self.attached.is_empty() && !self.was_greeted()
    }

    fn stop_awaiting(&mut self, connection: &Connection) {
        if self.awaited == Some(connection.id) {
            self.awaited = None;
        }
    }
}

pub struct Connections {
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    gate: Arc<Gate>,
    nat_timeouts: Arc<NatTimeouts>,
    random: Random,
    events: Events,
    incarnation: AtomicU64,
    contacts: Mutex<BTreeMap<DeviceId, Contact>>,
}

impl Connections {
    pub(super) fn new(
        circle: Arc<Circle>,
        peers: Arc<Peers>,
        gate: Arc<Gate>,
        nat_timeouts: Arc<NatTimeouts>,
        random: Random,
        events: Events,
    ) -> Self {
        let incarnation = AtomicU64::new(random.value());
        Self { circle, peers, gate, nat_timeouts, random, events, incarnation, contacts: Mutex::default() }
    }

    /// A random number that changes when this device starts, wakes or moves. Connections from before that may be dead.
    pub fn incarnation(&self) -> u64 {
        self.incarnation.load(Ordering::Relaxed)
    }

    pub(super) fn renew_incarnation(&self) {
        self.incarnation.store(self.random.value(), Ordering::Relaxed);
    }

    /// The best connection to a device, if it is online.
    pub fn get(&self, device: DeviceId) -> Option<Arc<Connection>> {
        self.contacts.lock().get(&device)?.best().cloned()
    }

    /// The best connection to each of these members that is online.
    pub fn to(&self, peers: &[Peer]) -> Vec<Arc<Connection>> {
        peers.iter().filter_map(|peer| self.get(peer.device)).collect()
    }

    /// The best connection to each member that is online, visitors included, in order of their ids.
    pub fn ready(&self) -> Vec<Arc<Connection>> {
        self.contacts.lock().values().filter_map(|contact| contact.best().cloned()).collect()
    }

    pub(super) fn all(&self) -> Vec<Arc<Connection>> {
        let contacts = self.contacts.lock();
        contacts.values().flat_map(|contact| &contact.attached).map(|entry| entry.connection.clone()).collect()
    }

    /// The ready connections to the members beyond this network that can be dialled from here.
    pub(super) fn outer(&self) -> Vec<Arc<Connection>> {
        let mut ready = self.ready();
        ready.retain(|connection| connection.is_outer());
        ready
    }

    pub fn is_behind_nat(&self) -> bool {
        self.outer().iter().any(|connection| connection.is_translated())
    }

    /// The connection that makes this one needless. Of two equal ones, only the device with the lower id closes one.
    pub(super) fn better_than(&self, connection: &Connection) -> Option<Arc<Connection>> {
        connection.owner.get()?;
        let best = self.get(connection.device)?;
        let is_rival = best.id != connection.id && best.incarnation() == connection.incarnation();
        let is_ours_to_say =
            best.route.transport > connection.route.transport || self.circle.own_device() < best.device;
        (is_rival && is_ours_to_say).then_some(best)
    }

    /// Keeps a device from being dialled again as it turns out to be a member. Closing the first of two connections
    /// would end all that is relayed over it.
    pub fn expect(&self, connection: &Connection) {
        self.contacts.lock().entry(connection.device).or_default().awaited = Some(connection.id);
    }

    /// Enters a member's connection in the table. It is not used until it has been [`greeted`](Self::greeted).
    pub fn attach(&self, connection: &Arc<Connection>) {
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(connection.device).or_default();
        contact.stop_awaiting(connection);
        contact.problem = None;
        contact.has_higher_id = connection.device > self.circle.own_device();
        // A device that connects again may have restarted or moved, and left the older connections dead.
        for older in &contact.attached {
            older.connection.doubt(1);
        }
        if contact.attached.len() >= MAX_CONNECTIONS_PER_DEVICE {
            let oldest = contact.attached.remove(0);
            oldest.connection.close();
        }
        contact.attached.push(Attached { connection: connection.clone(), is_ready: false });
        self.tell_peers(connection.device, contact);
    }

    /// A device that introduces itself has found its circle, so an earlier refusal no longer says anything.
    pub fn met(&self, connection: &Connection) {
        let mut contacts = self.contacts.lock();
        let Some(contact) = contacts.get_mut(&connection.device) else { return };
        contact.problem = None;
        let idle_death = contact.idle_death.take();
        self.tell_peers(connection.device, contact);
        drop(contacts);
        if let Some(death) = idle_death
            && death.incarnations == self.incarnations(connection)
            && death.at.elapsed() < PROMPT_RETURN
        {
            self.nat_timeouts.distrust_router();
        }
    }

    /// Records how catching up on a connection went.
    pub fn greeted(&self, connection: &Connection, outcome: Result<(), CallError>, store: PeerStore) {
        let problem = outcome.err().map(|error| match error {
            CallError::Refused(refusal) => Problem::Refused(refusal),
            other => Problem::Failed(other.to_string()),
        });

        let is_ready = problem.is_none();
        if is_ready && self.shows_reachability(connection) {
            self.peers.note_reachable();
        }
        let mut contacts = self.contacts.lock();
        let Some(contact) = contacts.get_mut(&connection.device) else { return };
        let Some(entry) = contact.attached.iter_mut().find(|entry| entry.connection.id == connection.id) else {
            return;
        };
        if entry.is_ready == is_ready && contact.problem == problem {
            return;
        }
        entry.is_ready = is_ready;
        contact.problem = problem;
        if is_ready {
            contact.greeted_at = Some(Instant::now());
        }
        if is_ready && store == PeerStore::Usable {
            self.peers.note_return(connection.device);
        }
        self.tell_peers(connection.device, contact);
        self.events.emit(Event::Connection);
    }

    /// From behind a router, neither the LAN nor a punched hole shows that others can get in.
    fn shows_reachability(&self, connection: &Connection) -> bool {
        let route = &connection.route;
        let is_unaided = route.transport == TransportKind::Tcp && !connection.is_local();
        route.is_inbound && route.transport != TransportKind::Relay && (is_unaided || !self.is_behind_nat())
    }

    /// Takes a connection that has ended out of the table, whether or not it got as far as being attached.
    pub fn detach(&self, connection: &Connection) {
        let device = connection.device;
        let is_member = self.circle.is_member(device);
        let is_acquainted = self.circle.is_acquainted(device);
        self.gate.dismiss(connection);
        // A router that has forgotten a connection either drops the probe or answers with a reset.
        let is_in_question = connection.pulse.lock().is_in_question;
        let has_died_idle = is_in_question && self.nat_timeouts.crosses_router(connection);

        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(device).or_default();
        if has_died_idle && contact.best().is_some_and(|best| best.id == connection.id) {
            contact.idle_death = Some(IdleDeath { incarnations: self.incarnations(connection), at: Instant::now() });
        }
        contact.stop_awaiting(connection);
        contact.attached.retain(|entry| entry.connection.id != connection.id);
        self.tell_peers(device, contact);
        let is_worth_remembering = is_acquainted && (is_member || self.peers.was_seen(device));
        if contact.attached.is_empty() && !is_worth_remembering {
            contacts.remove(&device);
            self.peers.forget(device);
        }
        self.events.emit(Event::Connection);
    }

    /// The contact is borrowed from the locked table, so `Peers` hears of the changes in the order that they happened.
    fn tell_peers(&self, device: DeviceId, contact: &Contact) {
        self.peers.set_status(device, contact.is_online(), contact.problem.clone());
    }

    fn incarnations(&self, connection: &Connection) -> [u64; 2] {
        [connection.incarnation(), self.incarnation()]
    }

    fn contact_is(&self, device: DeviceId, is_so: impl FnOnce(&Contact) -> bool) -> bool {
        self.contacts.lock().get(&device).is_some_and(is_so)
    }

    /// Whether a device has a connection, ready or not.
    pub(super) fn is_connected(&self, device: DeviceId) -> bool {
        self.contact_is(device, |contact| !contact.attached.is_empty() || contact.awaited.is_some())
    }

    /// Whether a device is online, or has said why not.
    pub(super) fn was_greeted(&self, device: DeviceId) -> bool {
        self.contact_is(device, Contact::was_greeted)
    }

    /// Whether a device has a connection of which it is not known yet if it will be usable.
    pub(super) fn is_pending(&self, device: DeviceId) -> bool {
        self.contact_is(device, |contact| contact.awaited.is_some() || contact.is_being_greeted())
    }

    pub(super) fn greeted_at(&self, device: DeviceId) -> Option<Instant> {
        self.contacts.lock().get(&device)?.greeted_at
    }

    /// Whether some member is connected, and has not finished saying what it has.
    pub fn has_greetings_under_way(&self) -> bool {
        self.contacts.lock().values().any(Contact::is_being_greeted)
    }

    /// Waits for the greetings. Each of their requests has its own patience, so one that falls silent ends by itself.
    pub async fn finish_greetings(&self, longest: Duration) {
        if timeout(longest, self.events.until(|| !self.has_greetings_under_way())).await.is_err() {
            tracing::warn!("a member has taken more than {longest:?} to say what it has");
        }
    }

    /// Tells every member that this device is going. Over QUIC, nothing else would.
    pub async fn hang_up(&self) {
        let connections = self.all();
        for connection in &connections {
            connection.close();
        }
        let closed = join_all(connections.iter().map(|connection| connection.closed()));
        if timeout(HANG_UP_WITHIN, closed).await.is_err() {
            tracing::debug!("some connections did not close in time");
        }
    }
}
