//! The task that owns the libp2p swarm.

use std::collections::HashMap;

use futures::StreamExt;
use libp2p::core::transport::ListenerId;
use libp2p::swarm::behaviour::NewExternalAddrCandidate;
use libp2p::swarm::{self, ConnectionId, FromSwarm, NetworkBehaviour, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, mdns, upnp};
use tokio::sync::{mpsc, watch};

use super::command::{Caller, Command};
use super::stack::{Stack, StackEvent};
use crate::format::ids::DeviceId;
use crate::format::membership::MAX_ADDRESSES;
use crate::net::address::{TransportKind, device_of};
use crate::net::transport::{Arrival, DialError, Usage, Whereabouts};

/// Other programs on the LAN that speak libp2p are heard too.
const MAX_NEARBY: usize = 1024;

pub struct Driver {
    swarm: Swarm<Stack>,
    arrivals: mpsc::Sender<Arrival>,
    whereabouts: watch::Sender<Whereabouts>,
    dialling: HashMap<ConnectionId, Caller>,
    reserving: HashMap<ListenerId, (DeviceId, Multiaddr)>,
}

impl Driver {
    pub fn new(swarm: Swarm<Stack>, arrivals: mpsc::Sender<Arrival>, whereabouts: watch::Sender<Whereabouts>) -> Self {
        Self { swarm, arrivals, whereabouts, dialling: HashMap::new(), reserving: HashMap::new() }
    }

    pub async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) {
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                command = inbox.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial(options, caller) => {
                let id = options.connection_id();
                self.dialling.insert(id, caller);
                if let Err(error) = self.swarm.dial(options) {
                    self.on_dial_failure(id, &error);
                }
            }
            Command::Close(id) => {
                self.swarm.close_connection(id);
            }
            Command::Reserve(relay, address) => self.reserve(relay, address),
            Command::Candidate(address) => {
                let candidate = FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr: &address });
                self.swarm.behaviour_mut().punching.on_swarm_event(candidate);
            }
        }
    }

    fn reserve(&mut self, relay: DeviceId, address: Multiaddr) {
        if self.reserving.values().any(|(known, _)| *known == relay) {
            return;
        }
        match self.swarm.listen_on(address.clone()) {
            Ok(listener) => {
                self.reserving.insert(listener, (relay, address));
            }
            Err(error) => tracing::debug!("{relay} cannot be asked to relay: {error}"),
        }
    }

    fn on_event(&mut self, event: SwarmEvent<StackEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { connection_id, .. } => self.on_connection(connection_id),
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.on_dial_failure(connection_id, &error)
            }
            SwarmEvent::NewListenAddr { listener_id, address } => match self.reserving.get(&listener_id) {
                Some((relay, through)) => {
                    self.whereabouts.send_if_modified(|now| now.relays.insert(*relay, through.clone()).is_none());
                }
                None => {
                    // Without an external address, libp2p relays for nobody.
                    self.swarm.add_external_address(address.clone());
                    self.whereabouts.send_modify(|now| now.listening.push(address));
                }
            },
            SwarmEvent::ExpiredListenAddr { address, .. } if TransportKind::of(&address) != TransportKind::Relay => {
                self.swarm.remove_external_address(&address);
                self.whereabouts.send_modify(|now| now.listening.retain(|known| *known != address));
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => {
                if let Some((relay, _)) = self.reserving.remove(&listener_id) {
                    self.whereabouts.send_if_modified(|now| now.relays.remove(&relay).is_some());
                }
            }
            SwarmEvent::Behaviour(event) => self.on_behaviour_event(event),
            _ => {}
        }
    }

    /// A connection that nobody takes charge of is closed.
    fn on_connection(&mut self, id: ConnectionId) {
        let Some(connection) = self.swarm.behaviour_mut().streams.take_established(id) else { return };
        if let Some(caller) = self.dialling.remove(&id) {
            let is_taken = caller.outcome.send(Ok(connection.clone())).is_ok();
            if caller.usage == Usage::Trials {
                if !is_taken {
                    connection.close();
                }
                return;
            }
        }
        if self.arrivals.try_send(Arrival::Connection(connection.clone())).is_err() {
            connection.close();
        }
    }

    fn on_dial_failure(&mut self, id: ConnectionId, error: &swarm::DialError) {
        if let Some(caller) = self.dialling.remove(&id) {
            // The caller no longer waits if another way has worked meanwhile.
            _ = caller.outcome.send(Err(cause_of(error)));
        }
    }

    fn on_behaviour_event(&mut self, event: StackEvent) {
        match event {
            StackEvent::Mdns(mdns::Event::Discovered(found)) => {
                self.whereabouts.send_modify(|now| note_nearby(now, found))
            }
            StackEvent::Upnp(upnp::Event::NewExternalAddr { external_addr, .. }) => {
                self.whereabouts.send_modify(|now| now.mapped.push(external_addr))
            }
            StackEvent::Upnp(upnp::Event::ExpiredExternalAddr { external_addr, .. }) => {
                self.whereabouts.send_modify(|now| now.mapped.retain(|known| *known != external_addr))
            }
            StackEvent::Punching(event) => tracing::debug!("hole punching: {event:?}"),
            StackEvent::Relay(event) => tracing::debug!("relaying: {event:?}"),
            _ => {}
        }
    }
}

fn note_nearby(whereabouts: &mut Whereabouts, found: Vec<(PeerId, Multiaddr)>) {
    for (peer, address) in found {
        let Some(device) = device_of(peer) else { continue };
        if whereabouts.nearby.len() >= MAX_NEARBY {
            whereabouts.nearby.clear();
        }
        let known = whereabouts.nearby.entry(device).or_default();
        known.insert(0, address.to_string());
        known.truncate(MAX_ADDRESSES);
    }
}

/// libp2p wraps the cause in layers of private types that say nothing to a person, so only its text gives it away.
fn cause_of(error: &swarm::DialError) -> DialError {
    match error {
        swarm::DialError::WrongPeerId { .. } | swarm::DialError::LocalPeerId { .. } => DialError::WrongDevice,
        swarm::DialError::NoAddresses => DialError::NoAddress,
        swarm::DialError::Transport(failures) => {
            let text = format!("{failures:?}").to_lowercase();
            let causes = [
                ("refused", DialError::Refused),
                ("unreachable", DialError::NoRoute),
                ("timeout", DialError::TimedOut),
                ("timedout", DialError::TimedOut),
                ("noreservation", DialError::NoReservation),
                ("resourcelimit", DialError::UnknownToRelay),
                ("notsupported", DialError::UnknownKind),
            ];
            let known = causes.into_iter().find(|(word, _)| text.contains(word));
            known.map_or(DialError::NotKithfs, |(_, cause)| cause)
        }
        other => DialError::Other(other.to_string()),
    }
}
