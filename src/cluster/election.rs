//! Who leads each cluster that this device holds in, and so whose packs it looks after.
//!
//! Anyone may ask the [`Election`] at any time, and that changes nothing. Only the [`Elector`] records an outcome, and
//! it has the one timer for the moment at which time alone can change that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

use super::timing::{self, look_interval};
use crate::repository::Foundation;

use crate::circle::{Circle, Peer, Peers};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::keys::Keys;
use crate::net::connection::ConnectionId;
use crate::net::{Connections, KeepAlive};
use crate::policy::election::{Candidate, Contact, next_change, stewards};
use crate::runtime::{Event, Listener, Setback, Worker, changed};
use crate::settings::Settings;

/// For each cluster the master, then its successors.
pub type Lines = BTreeMap<OwnerId, Vec<DeviceId>>;

/// A place in a cluster's line of stewards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(pub usize);

impl Place {
    pub const MASTER: Self = Self(0);
}

/// All that makes the cluster's workers look again: the members of this device's clusters, the counters of their cards,
/// their connections, and who leads them.
#[derive(Default, PartialEq)]
struct Circumstances {
    others: Vec<(DeviceId, Option<u64>, Option<ConnectionId>)>,
    own_card: Option<u64>,
    lines: Lines,
}

/// Hears of changes in the circumstances since it was made.
pub struct Changes(watch::Receiver<Circumstances>);

impl Changes {
    pub async fn next(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

pub struct Election {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    settings: watch::Receiver<Settings>,
    /// The master of each cluster, as last recorded.
    incumbents: Mutex<BTreeMap<OwnerId, DeviceId>>,
    circumstances: watch::Sender<Circumstances>,
    /// It fires after every recording, whether or not anything has changed.
    recorded: watch::Sender<()>,
    has_working_master: AtomicBool,
}

impl Election {
    pub fn new(keys: Arc<Keys>, circle: Arc<Circle>, peers: Arc<Peers>, settings: watch::Receiver<Settings>) -> Self {
        Self {
            keys,
            circle,
            peers,
            settings,
            incumbents: Mutex::default(),
            circumstances: watch::Sender::default(),
            recorded: watch::Sender::default(),
            has_working_master: AtomicBool::new(false),
        }
    }

    /// Whether this owner can leave repairs to a master, as last recorded.
    pub fn has_working_master(&self) -> bool {
        self.has_working_master.load(Ordering::Relaxed)
    }

    /// The stewards as this device sees them now.
    pub fn lines(&self) -> Lines {
        self.lines_among(&self.peers.acquaintances())
    }

    fn lines_among(&self, others: &[Peer]) -> Lines {
        #[cfg(any(test, feature = "simulation"))]
        if !crate::runtime::Baseline::has_master() {
            return Lines::new();
        }
        let settle = timing::settle(&self.settings.borrow());
        let watched = self.peers.watched();
        // A device that has only just woken has no incumbent worth keeping.
        let incumbents = if watched >= settle { self.incumbents.lock().clone() } else { BTreeMap::new() };
        let mut contacts: Vec<_> = others.iter().map(|peer| (peer.device, peer.owner, contact_with(peer))).collect();
        let roster = self.circle.roster();
        if roster.is_member(self.keys.device) {
            contacts.push((self.keys.device, self.keys.owner, Contact::OnlineFor(watched)));
        }
        let mut lines = Lines::new();
        for cluster in roster.clusters.posts(self.keys.owner) {
            let candidate = |&(id, owner, contact): &(DeviceId, OwnerId, Contact)| {
                let fitness = roster.card(id).filter(|_| roster.clusters.holds_in(owner, cluster))?.fitness;
                Some(Candidate { id, is_resident: roster.clusters.lives_in(owner, cluster), fitness, contact })
            };
            let candidates: Vec<_> = contacts.iter().filter_map(candidate).collect();
            lines.insert(cluster, stewards(&candidates, incumbents.get(&cluster).copied(), settle));
        }
        lines
    }

    fn home(&self) -> Option<OwnerId> {
        self.circle.roster().clusters.homes(self.keys.owner).next()
    }

    /// The stewards of this device's own cluster.
    pub fn stewards(&self) -> Vec<DeviceId> {
        self.home().and_then(|home| self.lines().remove(&home)).unwrap_or_default()
    }

    /// The clusters that this device is a steward of.
    pub fn posts(&self) -> Vec<OwnerId> {
        let lines = self.lines().into_iter();
        lines.filter(|(_, line)| line.contains(&self.keys.device)).map(|(cluster, _)| cluster).collect()
    }

    /// The clusters in whose line this device has a certain place.
    pub fn posts_at(&self, place: Place) -> Vec<OwnerId> {
        let lines = self.lines().into_iter();
        lines.filter(|(_, line)| line.get(place.0) == Some(&self.keys.device)).map(|(cluster, _)| cluster).collect()
    }

    /// The owners whose packs this device looks after as any steward.
    pub fn wards(&self) -> BTreeSet<OwnerId> {
        self.residents(self.posts())
    }

    pub fn wards_at(&self, place: Place) -> BTreeSet<OwnerId> {
        self.residents(self.posts_at(place))
    }

    fn residents(&self, clusters: Vec<OwnerId>) -> BTreeSet<OwnerId> {
        self.circle.roster().clusters.residents(clusters.into_iter())
    }

    pub fn is_steward(&self) -> bool {
        !self.posts().is_empty()
    }

    /// A steward that has just started or woken first looks around.
    pub fn is_acting_at(&self, place: Place) -> bool {
        let settle = timing::settle(&self.settings.borrow());
        let look_interval = look_interval(&self.settings.borrow());
        let is_awake = self.peers.watched() >= settle && !self.peers.is_drowsy(look_interval);
        is_awake && !self.posts_at(place).is_empty()
    }

    /// Whether this device is at work as the master of its own cluster.
    pub fn leads_home(&self) -> bool {
        self.is_acting_at(Place::MASTER) && self.stewards().first() == Some(&self.keys.device)
    }

    pub fn changes(&self) -> Changes {
        Changes(self.circumstances.subscribe())
    }

    /// Returns once `is_met` holds. It is asked again whenever the election may have another outcome.
    pub async fn until(&self, is_met: impl Fn(&Self) -> bool) {
        let mut recorded = self.recorded.subscribe();
        while !is_met(self) && recorded.changed().await.is_ok() {}
    }

    fn record(&self, circumstances: Circumstances) {
        let mut incumbents = self.incumbents.lock();
        for (&cluster, line) in &circumstances.lines {
            let before = match line.first() {
                Some(&master) => incumbents.insert(cluster, master),
                None => incumbents.remove(&cluster),
            };
            if before.as_ref() != line.first() {
                tracing::debug!(%cluster, master = ?line.first(), "a cluster has another master");
            }
        }
        drop(incumbents);
        if *self.circumstances.borrow() != circumstances {
            self.circumstances.send_replace(circumstances);
        }
        self.recorded.send_replace(());
    }
}

fn contact_with(peer: &Peer) -> Contact {
    let lasted = peer.lasted.unwrap_or(Duration::MAX);
    if peer.is_online { Contact::OnlineFor(lasted) } else { Contact::AwayFor(lasted) }
}

/// Records the outcome of the election, and tells those who depend on it.
pub struct Elector {
    election: Arc<Election>,
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    connections: Arc<Connections>,
    keepalive: Arc<KeepAlive>,
    settings: watch::Receiver<Settings>,
    events: Listener,
    next_change: Option<Duration>,
}

impl Elector {
    pub fn new(election: Arc<Election>, base: &Foundation) -> Self {
        Self {
            election,
            keys: base.keys.clone(),
            circle: base.circle.clone(),
            peers: base.peers.clone(),
            connections: base.network.connections.clone(),
            keepalive: base.network.keepalive.clone(),
            settings: base.settings.clone(),
            events: base.runtime.events.listen_for(&[Event::Roster, Event::Presence, Event::Look, Event::Connection]),
            next_change: None,
        }
    }

    fn circumstances(&self, others: &[Peer], lines: Lines) -> Circumstances {
        let standing = |peer: &Peer| {
            let connection = self.connections.get(peer.device).map(|connection| connection.id);
            (peer.device, peer.card.as_ref().map(|card| card.counter), connection)
        };
        let own_card = self.circle.roster().card(self.keys.device).map(|card| card.counter);
        Circumstances { others: others.iter().map(standing).collect(), own_card, lines }
    }
}

impl Worker for Elector {
    const NAME: &'static str = "electing the master";

    async fn work(&mut self) -> Result<(), Setback> {
        let settle = timing::settle(&self.settings.borrow_and_update());
        let watched = self.peers.watched();
        let others = self.peers.acquaintances();
        let lines = self.election.lines_among(&others);
        self.next_change = next_change(others.iter().filter_map(|peer| peer.lasted).chain([watched]), settle);

        let master = self.election.home().and_then(|home| lines.get(&home)?.first().copied());
        let has_settled = |contact| matches!(contact, Contact::OnlineFor(time) if time >= settle);
        let is_at_work = if master == Some(self.keys.device) {
            watched >= settle
        } else {
            others.iter().any(|peer| Some(peer.device) == master && has_settled(contact_with(peer)))
        };
        let has_other_owner = others.iter().any(|peer| peer.owner != self.keys.owner);
        self.election.has_working_master.store(has_other_owner && is_at_work, Ordering::Relaxed);
        self.keepalive.set_master(master);
        self.election.record(self.circumstances(&others, lines));
        Ok(())
    }

    async fn wait(&mut self) {
        tokio::select! {
            () = self.events.next() => {}
            () = changed(&mut self.settings) => {}
            () = sleep(self.next_change.unwrap_or_default()), if self.next_change.is_some() => {}
        }
    }
}
