//! Makes one connection to a device, by the best way that works: TCP, QUIC, or through a member that relays.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use super::address::{Multiaddr, TransportKind, relay_of};
use super::connections::Connections;
use super::host::Host;
use super::transport::{DialError, Dialled, Transport, Usage};
use crate::circle::Circle;
use crate::format::ids::DeviceId;
use crate::runtime::Events;

/// How long a better way is tried before the next is tried too.
const HEAD_START: Duration = Duration::from_millis(500);
/// How long the device with the higher id leaves the other to go through a relay first.
const RELAY_PRECEDENCE: Duration = Duration::from_secs(2);
const RELAY_WITHIN: Duration = Duration::from_secs(5);

pub struct Connector {
    pub circle: Arc<Circle>,
    pub connections: Arc<Connections>,
    pub transport: Arc<dyn Transport>,
    pub host: Arc<dyn Host>,
    pub events: Events,
}

impl Connector {
    /// Tries the best ways first, and returns the first that works.
    pub async fn dial(&self, device: Option<DeviceId>, addresses: &[String]) -> Dialled {
        let resolved = self.host.resolve_all(addresses).await;
        let mut ways = VecDeque::new();
        for kind in [TransportKind::Tcp, TransportKind::Quic, TransportKind::Relay] {
            let way: Vec<_> = resolved.iter().filter(|address| TransportKind::of(address) == kind).cloned().collect();
            if !way.is_empty() {
                ways.push_back((kind, way));
            }
        }
        let mut attempts = FuturesUnordered::new();
        let mut causes = Vec::new();
        while !ways.is_empty() || !attempts.is_empty() {
            if let Some((kind, way)) = ways.pop_front() {
                attempts.push(self.dial_way(device, kind, way));
            }
            tokio::select! {
                Some(outcome) = attempts.next() => match outcome {
                    Ok(connection) => return Ok(connection),
                    Err(cause) if causes.contains(&cause) => {}
                    Err(cause) => causes.push(cause),
                },
                () = sleep(HEAD_START), if !ways.is_empty() => {}
            }
        }
        Err(match causes.len() {
            0 => DialError::NoAddress,
            1 => causes.remove(0),
            _ => DialError::Several(causes),
        })
    }

    async fn dial_way(&self, device: Option<DeviceId>, kind: TransportKind, addresses: Vec<Multiaddr>) -> Dialled {
        if kind == TransportKind::Relay {
            self.dial_through_relays(device, addresses).await
        } else {
            self.transport.dial(device, addresses, Usage::Session).await
        }
    }

    async fn dial_through_relays(&self, device: Option<DeviceId>, circuits: Vec<Multiaddr>) -> Dialled {
        if let Some(device) = device {
            // Two holes that are punched at once spoil each other, so one side goes first.
            let own_device = self.circle.own_device();
            if device < own_device && self.circle.is_member(own_device) {
                sleep(RELAY_PRECEDENCE).await;
            }
            if let Some(connection) = self.connections.get(device) {
                return Ok(connection);
            }
        }
        for circuit in &circuits {
            self.connect_to_far_relay(&circuit.to_string()).await;
        }
        self.dial_circuits(device, &circuits).await
    }

    /// Nothing else connects to a relay in another cluster.
    async fn connect_to_far_relay(&self, circuit: &str) {
        let Some((relay, address)) = relay_of(circuit) else { return };
        if !self.circle.is_member(relay) || self.circle.is_acquainted(relay) || self.connections.get(relay).is_some() {
            return;
        }
        let addresses = self.host.resolve(address).await;
        if let Err(error) = self.transport.dial(Some(relay), addresses, Usage::Session).await {
            tracing::debug!("the relay {relay} cannot be dialled: {error}");
        }
    }

    /// Whether a circuit's relay is connected directly, or is a stranger whom the transport dials by itself.
    fn is_open(&self, circuit: &Multiaddr) -> bool {
        let Some((relay, _)) = relay_of(&circuit.to_string()) else { return false };
        let is_direct = self.connections.get(relay).is_some_and(|connection| !connection.is_relayed());
        is_direct || !self.circle.is_member(relay)
    }

    async fn dial_circuits(&self, device: Option<DeviceId>, circuits: &[Multiaddr]) -> Dialled {
        let any_is_open = self.events.until(|| circuits.iter().any(|circuit| self.is_open(circuit)));
        if timeout(RELAY_WITHIN, any_is_open).await.is_err() {
            tracing::debug!("no relay came online in time");
        }
        let mut cause = DialError::NoRelay;
        for circuit in circuits.iter().filter(|circuit| self.is_open(circuit)) {
            match self.transport.dial(device, vec![circuit.clone()], Usage::Session).await {
                Ok(connection) => return Ok(connection),
                Err(error) => cause = error,
            }
        }
        Err(cause)
    }

    /// Makes one more connection to a device, through a relay that this one is connected to.
    pub async fn relay_again(&self, device: DeviceId) {
        let mut addresses = self.circle.addresses_of(device).unwrap_or_default();
        addresses.retain(|address| relay_of(address).is_some());
        let circuits = self.host.resolve_all(&addresses).await;
        if let Err(error) = self.dial_circuits(Some(device), &circuits).await {
            tracing::debug!("{device} cannot be dialled through a relay again: {error}");
        }
    }
}
