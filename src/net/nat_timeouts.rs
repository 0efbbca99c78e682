//! What is known of how long the router of this network remembers an idle connection.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::address::TransportKind;
use super::connection::Connection;
use super::host::Host;
use super::transport::Whereabouts;
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::policy::nat::Search;
use crate::runtime::{Event, Events};
use crate::settings::Settings;

pub const LONGEST_TRIAL_S: u32 = 4 * 3600;
/// A router has a timeout for each of these.
pub const ROUTED_KINDS: [TransportKind; 2] = [TransportKind::Tcp, TransportKind::Quic];

/// The searches on the network that this device is on now.
#[derive(Default)]
struct Searches {
    network: Option<u64>,
    /// These are under way, or have settled.
    in_force: HashMap<TransportKind, Search>,
}

pub struct NatTimeouts {
    db: Arc<Db<Rows>>,
    host: Arc<dyn Host>,
    whereabouts: watch::Receiver<Whereabouts>,
    settings: watch::Receiver<Settings>,
    events: Events,
    searches: Mutex<Searches>,
    /// It fires when the trials that are under way no longer count.
    resets: watch::Sender<()>,
}

impl NatTimeouts {
    pub(super) fn new(
        db: Arc<Db<Rows>>,
        host: Arc<dyn Host>,
        whereabouts: watch::Receiver<Whereabouts>,
        settings: watch::Receiver<Settings>,
        events: Events,
    ) -> Self {
        Self { db, host, whereabouts, settings, events, searches: Mutex::default(), resets: watch::Sender::new(()) }
    }

    /// The router's timeout, once it is learned.
    pub fn timeout_s(&self, kind: TransportKind) -> Option<u32> {
        let longest = self.longest_of_interest_s();
        self.searches.lock().in_force.get(&kind)?.timeout(longest)
    }

    pub fn timeout_on_s(&self, connection: &Connection) -> Option<u32> {
        self.timeout_s(connection.route.transport).filter(|_| self.crosses_router(connection))
    }

    pub(super) fn crosses_router(&self, connection: &Connection) -> bool {
        let is_behind_one = !connection.route.is_inbound || !self.whereabouts.borrow().relays.is_empty();
        !connection.is_relayed() && !connection.is_local() && is_behind_one
    }

    /// No connection is left silent for longer than this, so no longer timeout needs to be known.
    pub(super) fn longest_of_interest_s(&self) -> u32 {
        self.settings.borrow().keepalive_max.as_secs().clamp(1, (LONGEST_TRIAL_S / 2).into()) as u32
    }

    /// The silence that the router allows. Where no member can help to find it, `keepalive.min` has to do.
    pub(super) fn longest_silence_s(&self, connection: &Connection) -> f64 {
        if !self.crosses_router(connection) {
            return f64::INFINITY;
        }
        let search = self.searches.lock().in_force.get(&connection.route.transport).copied();
        match search {
            Some(search) => search.interval(),
            None => self.settings.borrow().keepalive_min.as_secs_f64(),
        }
    }

    /// Returns the id of this network, and how far the search on it has come, in this run or an earlier one.
    pub(super) fn resume(&self, kind: TransportKind) -> io::Result<(u64, Search)> {
        let network = *self.searches.lock().network.get_or_insert_with(|| self.host.network_id());
        let stored = self.db.lock().get(&key(network, kind))?.map(Search::remembered);
        let in_force = self.searches.lock().in_force.get(&kind).copied();
        Ok((network, in_force.or(stored).unwrap_or_default()))
    }

    /// Paces the keep-alives by a search, unless this device has left its network meanwhile.
    pub(super) fn apply(&self, network: u64, kind: TransportKind, search: Search) {
        let mut searches = self.searches.lock();
        if searches.network == Some(network) {
            searches.in_force.insert(kind, search);
        }
        drop(searches);
        self.events.emit(Event::Connection);
    }

    pub(super) fn save(&self, network: u64, kind: TransportKind, search: Search) {
        self.db.lock().put(key(network, kind), &search);
    }

    pub(super) fn resets(&self) -> watch::Receiver<()> {
        self.resets.subscribe()
    }

    /// The device may be on another network now.
    pub(super) fn forget_network(&self) {
        *self.searches.lock() = Searches::default();
        self.resets.send_replace(());
    }

    /// A live connection has died of silence, although the other side was there.
    pub(super) fn distrust_router(&self) {
        tracing::debug!("the router forgot a connection sooner than expected");
        let mut searches = self.searches.lock();
        for search in searches.in_force.values_mut() {
            *search = Search::default();
        }
        if let Some(network) = searches.network {
            for kind in ROUTED_KINDS {
                self.db.lock().delete(key(network, kind));
            }
        }
        self.resets.send_replace(());
    }
}

fn key(network: u64, kind: TransportKind) -> Vec<u8> {
    Table::NatSearch.key(&[&network.to_be_bytes(), kind.name().as_bytes()])
}
