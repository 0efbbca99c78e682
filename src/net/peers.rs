//! Keeps in touch with every member, and remembers how often each was there.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::Net;
use super::connection::Connection;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::membership::Card;
use crate::policy::Probability;
use crate::policy::presence::{Presence, redial_delay};

/// How long a fresh connection may take to become usable.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS_PER_DEVICE: usize = 4;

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
    failures: u32,
    last_attempt: Option<Instant>,
    retry_at: Option<Instant>,
    problem: Option<String>,
}

impl Contact {
    pub fn ready(&self) -> Option<&Arc<Connection>> {
        self.connections.iter().rev().find(|(_, is_ready)| *is_ready).map(|(connection, _)| connection)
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
        self.ready().is_some() || (!self.is_dialling && (self.connections.is_empty() || self.problem.is_some()))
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
}

pub(super) fn load(rows: &Rows) -> io::Result<HashMap<DeviceId, Contact>> {
    let contact = |(key, presence): (Vec<u8>, _)| (DeviceId(id_in(&key)), Contact { presence, ..Contact::default() });
    Ok(rows.all(Table::Presence)?.into_iter().map(contact).collect())
}

impl Net {
    pub fn peers(&self) -> Vec<Peer> {
        let (roster, contacts) = (self.circle.roster(), self.contacts.lock());
        let unknown = Contact::default();
        let others = roster.members().filter(|member| {
            member.device != self.keys.device && !roster.is_removed(self.keys.device) && self.welcomes(member.owner)
        });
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

    pub fn attach(&self, connection: &Arc<Connection>) {
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(connection.device).or_default();
        contact.problem = None;
        // A device that connects again may have restarted, and left the older connections dead.
        contact.connections.iter().for_each(|(older, _)| older.attention.notify_one());
        if contact.connections.len() >= MAX_CONNECTIONS_PER_DEVICE {
            contact.connections.remove(0).0.close();
        }
        contact.connections.push((connection.clone(), false));
    }

    /// A device that introduces itself has found its circle, so an earlier refusal no longer says anything.
    pub fn met(&self, device: DeviceId) {
        self.contacts.lock().get_mut(&device).map(|contact| contact.problem.take());
    }

    /// Records how catching up on a connection went. Without its store a holder is as good as away.
    pub fn greeted(&self, connection: &Connection, outcome: Result<(), String>, has_store: bool) {
        if connection.is_inbound && outcome.is_ok() {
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
        let is_member = self.circle.roster().is_member(connection.device);
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(connection.device).or_default();
        let was_online = contact.ready().is_some();
        contact.connections.retain(|(known, _)| known.id != connection.id);
        contact.note_change(was_online);
        if !is_member && contact.connections.is_empty() && !contact.presence.was_seen {
            contacts.remove(&connection.device);
        }
        self.changed();
    }

    /// Dials each member whenever it is due, for ever.
    pub async fn keep_in_touch(self: Arc<Self>) {
        let mut changes = self.changes.subscribe();
        loop {
            let now = Instant::now();
            self.dial_members(|contact| contact.retry_at.is_none_or(|at| at <= now));
            let next =
                self.contacts.lock().values().filter_map(|contact| contact.retry_at).filter(|&at| at > now).min();
            _ = tokio::time::timeout_at(next.unwrap_or(now + Duration::from_secs(3600)), changes.changed()).await;
        }
    }

    /// Tries every member that was not tried within `rest`, and waits until each is online or has failed.
    pub async fn reach(self: &Arc<Self>, rest: Duration) {
        self.dial_members(|contact| contact.last_attempt.is_none_or(|at| at.elapsed() >= rest));
        let members: Vec<_> = self.peers().iter().map(|peer| peer.device).collect();
        let settled = |device| self.until(move || self.contacts.lock().get(&device).is_none_or(Contact::is_settled));
        _ = timeout(GREETING_TIMEOUT, join_all(members.into_iter().map(settled))).await;
    }

    fn dial_members(self: &Arc<Self>, is_due: impl Fn(&Contact) -> bool) {
        for Peer { device, card, .. } in self.peers() {
            let mut contacts = self.contacts.lock();
            let contact = contacts.entry(device).or_default();
            let Some(card) = card.filter(|_| contact.connections.is_empty() && !contact.is_dialling && is_due(contact))
            else {
                continue;
            };
            contact.is_dialling = true;
            let net = self.clone();
            tokio::spawn(async move {
                if let Ok(connection) = net.dial(Some(device), &card.addresses).await {
                    let is_greeted = || net.contacts.lock().get(&device).is_none_or(Contact::was_greeted);
                    tokio::select! { () = net.until(is_greeted) => {}, () = connection.closed() => {} }
                }
                let mut contacts = net.contacts.lock();
                let (contact, now) = (contacts.entry(device).or_default(), Instant::now());
                contact.retry_at = Some(now + redial_delay(contact.failures, rand::random()));
                contact.failures += u32::from(contact.ready().is_none());
                (contact.is_dialling, contact.last_attempt) = (false, Some(now));
                net.changed();
            });
        }
    }
}
