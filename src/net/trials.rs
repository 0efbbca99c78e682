//! Learns how long this network's router remembers an idle connection, on a connection that nothing else uses.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use libp2p::Multiaddr;
use tokio::time::{sleep, timeout};

use super::Net;
use super::address::{Transport, ip_of, resolve, with_ip};
use super::connection::{CallError, Connection, Exchange};
use super::keepalive::{ANSWER_WITHIN, FIRST_UDP_PROBE};
use super::surroundings::network_id;
use crate::disk::rows::Table;
use crate::format::wire::Request;
use crate::policy::nat::Search;

const LONGEST_TRIAL_S: u32 = 4 * 3600;
const TRANSPORTS: [Transport; 2] = [Transport::Tcp, Transport::Quic];
/// The wait after a test connection could not be made doubles up to this.
const LONGEST_REST: Duration = Duration::from_secs(3600);

/// The searches on the network that this device is on now.
#[derive(Default)]
pub(super) struct Searches {
    network: Option<u64>,
    /// Those that are under way, or have settled.
    known: HashMap<Transport, Search>,
}

/// Closes its connection when it is dropped.
struct Bench(Exchange);

impl Drop for Bench {
    fn drop(&mut self) {
        self.0.connection.close();
    }
}

impl Bench {
    /// It is the other side that breaks the silence: a packet from inside could open a new way.
    async fn survives(&mut self, seconds: u32) -> bool {
        self.0.patience = Duration::from_secs(seconds.into()) + ANSWER_WITHIN;
        self.0.send_bytes(&seconds.to_le_bytes()).await.is_ok() && self.0.receive_bytes(&mut [0]).await.is_ok()
    }
}

fn key(network: u64, transport: Transport) -> Vec<u8> {
    Table::NatSearch.key(&[&network.to_be_bytes(), transport.name().as_bytes()])
}

impl Net {
    fn crosses_router(&self, connection: &Connection) -> bool {
        let is_behind_one = !connection.route.is_inbound || !self.whereabouts.borrow().relays.is_empty();
        connection.route.transport != Transport::Relay && !connection.is_local() && is_behind_one
    }

    fn longest_silence(&self) -> u32 {
        self.settings.borrow().keepalive_max.as_secs().clamp(1, (LONGEST_TRIAL_S / 2).into()) as u32
    }

    /// In seconds. Where no member can help to find it, `keepalive.min` has to do.
    pub(super) fn nat_interval(&self, connection: &Connection) -> f64 {
        if !self.crosses_router(connection) {
            return f64::INFINITY;
        }
        let search = self.searches.lock().known.get(&connection.route.transport).copied();
        search.map_or_else(|| self.settings.borrow().keepalive_min.as_secs_f64(), |search| search.interval())
    }

    /// In seconds, once it is learned.
    pub fn nat_timeout(&self, transport: Transport) -> Option<u32> {
        let longest = self.longest_silence();
        self.searches.lock().known.get(&transport)?.timeout(longest)
    }

    pub fn nat_timeout_on(&self, connection: &Connection) -> Option<u32> {
        self.nat_timeout(connection.route.transport).filter(|_| self.crosses_router(connection))
    }

    /// The device may be on another network now.
    pub(super) fn forget_network(&self) {
        *self.searches.lock() = Searches::default();
        self.upsets.send_replace(());
    }

    /// A live connection has died of silence, although the other side was there.
    pub(super) fn distrust_router(&self) {
        let mut searches = self.searches.lock();
        searches.known.values_mut().for_each(|search| *search = Search::default());
        searches
            .network
            .iter()
            .for_each(|&network| TRANSPORTS.iter().for_each(|&it| self.db.lock().delete(key(network, it))));
        self.upsets.send_replace(());
    }

    /// Runs for ever.
    pub async fn learn_timeouts(self: Arc<Self>) {
        let mut upsets = self.upsets.subscribe();
        loop {
            tokio::select! {
                _ = futures::future::join_all(TRANSPORTS.map(|transport| self.learn(transport))) => {}
                _ = upsets.changed() => {}
            }
        }
    }

    async fn learn(&self, transport: Transport) {
        let mut rest = ANSWER_WITHIN;
        loop {
            self.until(|| !self.outer_connections().is_empty()).await;
            let mut helpers = self.outer_connections();
            helpers.sort_by_cached_key(|_| rand::random::<u32>());
            for live in helpers {
                let addresses = self.addresses_for_trials(&live, transport).await;
                tokio::select! {
                    Err(error) = self.search(&live, transport, addresses) => tracing::debug!("no trial over {}: {error}", transport.name()),
                    () = live.closed() => rest = ANSWER_WITHIN / 16,
                }
            }
            let count = self.outer_connections().len();
            _ = timeout(rest, self.until(|| self.outer_connections().len() > count)).await;
            rest = (2 * rest).min(LONGEST_REST);
        }
    }

    /// On the same host as the live connection, so that they take the same way.
    async fn addresses_for_trials(&self, live: &Connection, transport: Transport) -> Vec<Multiaddr> {
        if live.route.transport == transport {
            return vec![live.route.address.clone()];
        }
        let told = self.circle.roster().card(live.device).map(|card| card.addresses.clone()).unwrap_or_default();
        let mut all = futures::future::join_all(told.iter().map(|address| resolve(address))).await.concat();
        all.retain(|address| Transport::of(address) == transport);
        let mut all: Vec<_> = all.iter().filter_map(|it| Some(with_ip(it, ip_of(&live.route.address)?))).collect();
        all.sort();
        all.dedup();
        all
    }

    async fn search(&self, live: &Arc<Connection>, transport: Transport, addresses: Vec<Multiaddr>) -> io::Result<()> {
        let network = *self.searches.lock().network.get_or_insert_with(network_id);
        let stored = self.db.lock().get(&key(network, transport))?.map(Search::remembered);
        let mut search = self.searches.lock().known.get(&transport).copied().or(stored).unwrap_or_default();
        let mut bench = None;
        let apply = |search| {
            let mut searches = self.searches.lock();
            (searches.network == Some(network)).then(|| searches.known.insert(transport, search));
            drop(searches);
            self.changed();
        };
        (live.route.transport == transport || search != Search::default()).then(|| apply(search));
        loop {
            let (wait_s, silence) =
                search.trial(self.longest_silence()).map_or(search.recheck(), |silence| (0.0, silence));
            bench.take_if(|_| wait_s > 0.0);
            sleep(Duration::from_secs_f64(wait_s)).await;
            let open = match &mut bench {
                Some(open) => open,
                none => none.insert(self.open_bench(live, addresses.clone(), search).await.inspect(|_| apply(search))?),
            };
            let has_survived = open.survives(silence).await;
            self.count_probe(&open.0.connection);
            if !has_survived {
                bench = None;
                // A forgetful router, or a member that has gone?
                self.count_probe(live);
                timeout(ANSWER_WITHIN, live.probe()).await?.map_err(io::Error::other)?;
            }
            tracing::debug!("{silence} s of silence over {}: survived is {has_survived}", transport.name());
            search.record(silence, has_survived);
            self.db.lock().put(key(network, transport), &search);
            apply(search);
        }
    }

    async fn open_bench(&self, live: &Connection, addresses: Vec<Multiaddr>, search: Search) -> io::Result<Bench> {
        let connection = self.dial_at(Some(live.device), addresses, true).await.map_err(io::Error::other)?;
        let opened = connection.open(&Request::Trials, ANSWER_WITHIN).await.inspect_err(|_| connection.close());
        let mut bench = Bench(opened.map_err(io::Error::other)?);
        // This shows that the other side takes part, and settles a UDP flow.
        let is_settling =
            connection.route.transport == Transport::Quic && search.interval() > FIRST_UDP_PROBE.as_secs_f64();
        let has_answered = bench.survives(if is_settling { FIRST_UDP_PROBE.as_secs() as u32 } else { 0 }).await;
        has_answered.then_some(bench).ok_or_else(|| io::Error::other(CallError::Silent))
    }

    /// The other half of the trials.
    pub async fn serve_trials(&self, exchange: Exchange) -> Result<(), CallError> {
        let (mut bench, mut seconds) = (Bench(exchange), [0; 4]);
        bench.0.connection.is_for_trials.store(true, Ordering::Relaxed);
        self.changed();
        loop {
            bench.0.receive_bytes(&mut seconds).await?;
            sleep(Duration::from_secs(u32::from_le_bytes(seconds).min(LONGEST_TRIAL_S).into())).await;
            self.count_probe(&bench.0.connection);
            bench.0.send_bytes(&[0]).await?;
        }
    }
}
