//! Learns how long this network's router remembers an idle connection, on a connection that nothing else uses.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use rand::seq::SliceRandom;
use tokio::time::{sleep, timeout};

use super::address::{Multiaddr, TransportKind, ip_of, with_ip};
use super::connection::{ANSWER_WITHIN, CallError, Connection, Exchange, FIRST_UDP_PROBE};
use super::connections::Connections;
use super::host::Host;
use super::lanes::Lanes;
use super::nat_timeouts::{LONGEST_TRIAL_S, NatTimeouts, ROUTED_KINDS};
use super::transport::{Transport, Usage};
use crate::circle::Circle;
use crate::format::wire::Request;
use crate::policy::nat::Search;
use crate::runtime::{Event, Events, Random};

/// The wait after a trial connection could not be made doubles up to this.
const LONGEST_REST: Duration = Duration::from_secs(3600);

/// The one exchange on a connection that is kept for trials. Dropping it closes the connection.
struct TrialConnection(Exchange);

impl Drop for TrialConnection {
    fn drop(&mut self) {
        self.0.connection.close();
    }
}

impl TrialConnection {
    /// It is the other side that breaks the silence, since a packet from inside could open a new way.
    async fn survives(&mut self, silence_s: u32) -> bool {
        let exchange = &mut self.0;
        exchange.patience = Duration::from_secs(silence_s.into()) + ANSWER_WITHIN;
        if exchange.send_bytes(&silence_s.to_le_bytes()).await.is_err() {
            return false;
        }
        exchange.receive_bytes(&mut [0]).await.is_ok()
    }
}

pub struct NatTrials {
    pub(super) circle: Arc<Circle>,
    pub(super) connections: Arc<Connections>,
    pub(super) timeouts: Arc<NatTimeouts>,
    pub(super) lanes: Arc<Lanes>,
    pub(super) transport: Arc<dyn Transport>,
    pub(super) host: Arc<dyn Host>,
    pub(super) random: Random,
    pub(super) events: Events,
}

impl NatTrials {
    /// Runs for ever, and starts afresh whenever what was learned no longer counts.
    pub(super) async fn run(self: Arc<Self>) {
        let mut resets = self.timeouts.resets();
        loop {
            tokio::select! {
                _ = join_all(ROUTED_KINDS.map(|kind| self.learn(kind))) => {}
                _ = resets.changed() => {}
            }
        }
    }

    async fn learn(&self, kind: TransportKind) {
        let mut rest = ANSWER_WITHIN;
        loop {
            self.await_more_partners_than(0).await;
            let mut partners = self.connections.outer();
            partners.shuffle(&mut self.random.generator());
            for live in partners {
                let addresses = self.addresses_beside(&live, kind).await;
                tokio::select! {
                    Err(error) = self.search(&live, kind, addresses) => tracing::debug!("no trial over {}: {error}", kind.name()),
                    () = live.closed() => rest = ANSWER_WITHIN / 16,
                }
            }
            let count = self.connections.outer().len();
            tokio::select! {
                () = sleep(rest) => {}
                () = self.await_more_partners_than(count) => {}
            }
            rest = (2 * rest).min(LONGEST_REST);
        }
    }

    async fn await_more_partners_than(&self, count: usize) {
        let mut changes = self.events.listen_for(&[Event::Connection, Event::Presence]);
        while self.connections.outer().len() <= count {
            changes.next().await;
        }
    }

    /// The addresses are on the same host as the live connection, so that they take the same way.
    async fn addresses_beside(&self, live: &Connection, kind: TransportKind) -> Vec<Multiaddr> {
        if live.route.transport == kind {
            return vec![live.route.address.clone()];
        }
        let Some(ip) = ip_of(&live.route.address) else { return Vec::new() };
        let announced = self.circle.addresses_of(live.device).unwrap_or_default();
        let mut resolved = self.host.resolve_all(&announced).await;
        resolved.retain(|address| TransportKind::of(address) == kind);
        let mut addresses: Vec<_> = resolved.iter().map(|address| with_ip(address, ip)).collect();
        addresses.sort();
        addresses.dedup();
        addresses
    }

    /// Runs trials with one member, for as long as it takes part.
    async fn search(
        &self,
        live: &Arc<Connection>,
        kind: TransportKind,
        addresses: Vec<Multiaddr>,
    ) -> io::Result<Infallible> {
        let (network, mut search) = self.timeouts.resume(kind)?;
        if live.route.transport == kind || search != Search::default() {
            self.timeouts.apply(network, kind, search);
        }
        let mut kept = None;
        loop {
            let (wait_s, silence_s) = match search.trial(self.timeouts.longest_of_interest_s()) {
                Some(silence_s) => (0.0, silence_s),
                None => search.recheck(),
            };
            if wait_s > 0.0 {
                kept = None;
            }
            sleep(Duration::from_secs_f64(wait_s)).await;
            let mut trial = match kept.take() {
                Some(trial) => trial,
                None => {
                    let trial = self.connect(live, addresses.clone(), search).await?;
                    self.timeouts.apply(network, kind, search);
                    trial
                }
            };
            let has_survived = trial.survives(silence_s).await;
            self.lanes.count_probe(&trial.0.connection);
            if has_survived {
                kept = Some(trial);
            } else {
                drop(trial);
                // The live connection tells a forgetful router from a member that has gone.
                self.lanes.count_probe(live);
                timeout(ANSWER_WITHIN, live.probe()).await?.map_err(io::Error::other)?;
            }
            tracing::debug!("{silence_s} s of silence over {}: survived is {has_survived}", kind.name());
            search.record(silence_s, has_survived);
            self.timeouts.save(network, kind, search);
            self.timeouts.apply(network, kind, search);
        }
    }

    async fn connect(
        &self,
        live: &Connection,
        addresses: Vec<Multiaddr>,
        search: Search,
    ) -> io::Result<TrialConnection> {
        let connection =
            self.transport.dial(Some(live.device), addresses, Usage::Trials).await.map_err(io::Error::other)?;
        let mut trial = match connection.open(&Request::Trials, ANSWER_WITHIN).await {
            Ok(exchange) => TrialConnection(exchange),
            Err(error) => {
                connection.close();
                return Err(io::Error::other(error));
            }
        };
        // A first round shows that the other side takes part, and settles a UDP flow.
        let must_settle =
            connection.route.transport == TransportKind::Quic && search.interval() > FIRST_UDP_PROBE.as_secs_f64();
        let silence_s = if must_settle { FIRST_UDP_PROBE.as_secs() as u32 } else { 0 };
        if !trial.survives(silence_s).await {
            return Err(io::Error::other(CallError::Silent));
        }
        Ok(trial)
    }

    /// Takes the other side's part in a member's trials, until the connection ends.
    pub async fn serve(&self, exchange: Exchange) -> Result<(), CallError> {
        let mut trial = TrialConnection(exchange);
        let exchange = &mut trial.0;
        exchange.connection.is_for_trials.store(true, Ordering::Relaxed);
        self.events.emit(Event::Connection);
        loop {
            let mut asked = [0; 4];
            exchange.receive_bytes(&mut asked).await?;
            let silence_s = u32::from_le_bytes(asked).min(LONGEST_TRIAL_S);
            sleep(Duration::from_secs(silence_s.into())).await;
            self.lanes.count_probe(&exchange.connection);
            exchange.send_bytes(&[0]).await?;
        }
    }
}
