//! The task that owns the libp2p swarm. It ends when the [`Net`](super::Net) that started it is dropped.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use futures::StreamExt;
use libp2p::core::transport::ListenerId;
use libp2p::swarm::behaviour::NewExternalAddrCandidate;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, DialError, FromSwarm, NetworkBehaviour, SwarmEvent};
use libp2p::{Multiaddr, Swarm, mdns, upnp};
use tokio::sync::{mpsc, oneshot, watch};

use super::Arrival;
use super::address::{Transport, device_of};
use super::connection::Connection;
use super::reach::Whereabouts;
use super::stack::{Stack, StackEvent};
use crate::format::ids::DeviceId;
use crate::format::membership::MAX_ADDRESSES;

/// Other programs on the LAN that speak libp2p are heard too.
const MAX_NEARBY: usize = 1024;

type Dialled = oneshot::Sender<Result<Arc<Connection>, String>>;

pub enum Command {
    Dial {
        options: DialOpts,
        is_for_trials: bool,
        dialled: Dialled,
    },
    Close(ConnectionId),
    /// Asks a member to relay to this device, at this address through it.
    Reserve(DeviceId, Multiaddr),
    /// An address at which a hole may be punched to this device.
    Candidate(Multiaddr),
}

pub struct Driver {
    swarm: Swarm<Stack>,
    dialling: HashMap<ConnectionId, (bool, Dialled)>,
    reserving: HashMap<ListenerId, (DeviceId, Multiaddr)>,
    whereabouts: watch::Sender<Whereabouts>,
}

impl Driver {
    pub fn start(
        mut swarm: Swarm<Stack>,
        listen: Vec<Multiaddr>,
        inbox: mpsc::UnboundedReceiver<Command>,
    ) -> io::Result<watch::Receiver<Whereabouts>> {
        for address in listen {
            swarm.listen_on(address.clone()).map_err(|error| cannot_listen(&address.to_string(), &error))?;
        }
        let (whereabouts, watched) = watch::channel(Whereabouts::default());
        tokio::spawn(Self { swarm, dialling: HashMap::new(), reserving: HashMap::new(), whereabouts }.run(inbox));
        Ok(watched)
    }

    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) {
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
            Command::Dial { options, is_for_trials, dialled } => {
                let id = options.connection_id();
                match self.swarm.dial(options) {
                    Ok(()) => _ = self.dialling.insert(id, (is_for_trials, dialled)),
                    Err(error) => _ = dialled.send(Err(cause(&error))),
                }
            }
            Command::Close(id) => _ = self.swarm.close_connection(id),
            Command::Reserve(relay, _) if self.reserving.values().any(|(known, _)| *known == relay) => {}
            Command::Reserve(relay, address) => self
                .reserving
                .extend(self.swarm.listen_on(address.clone()).map(|listener| (listener, (relay, address)))),
            Command::Candidate(address) => {
                let candidate = FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr: &address });
                self.swarm.behaviour_mut().punching.on_swarm_event(candidate);
            }
        }
    }

    fn on_event(&mut self, event: SwarmEvent<StackEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { connection_id: id, .. } => {
                let streams = &mut self.swarm.behaviour_mut().streams;
                let Some(connection) = streams.established.remove(&id) else { return };
                let (is_for_trials, dialled) = self.dialling.remove(&id).unzip();
                let is_taken = dialled.is_some_and(|dialled| dialled.send(Ok(connection.clone())).is_ok());
                let arrives = || streams.arrivals.try_send(Arrival::Connection(connection.clone())).is_ok();
                if !if is_for_trials == Some(true) { is_taken } else { arrives() } {
                    connection.close();
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id: id, error, .. } => {
                self.dialling.remove(&id).map(|(_, dialled)| dialled.send(Err(cause(&error))));
            }
            SwarmEvent::NewListenAddr { listener_id, address } => match self.reserving.get(&listener_id) {
                Some((relay, through)) => {
                    self.whereabouts.send_if_modified(|now| now.relays.insert(*relay, through.clone()).is_none());
                }
                None => {
                    // Without one, libp2p relays for nobody.
                    self.swarm.add_external_address(address.clone());
                    self.whereabouts.send_modify(|now| now.listening.push(address));
                }
            },
            SwarmEvent::ExpiredListenAddr { address, .. } if Transport::of(&address) != Transport::Relay => {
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

    fn on_behaviour_event(&mut self, event: StackEvent) {
        match event {
            StackEvent::Mdns(mdns::Event::Discovered(found)) => self.whereabouts.send_modify(|now| {
                for (device, address) in found.into_iter().filter_map(|(peer, it)| Some((device_of(peer)?, it))) {
                    (now.nearby.len() >= MAX_NEARBY).then(|| now.nearby.clear());
                    let known = now.nearby.entry(device).or_default();
                    known.insert(0, address.to_string());
                    known.truncate(MAX_ADDRESSES);
                }
            }),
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

pub fn cannot_listen(address: &str, cause: &dyn std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot listen on {address}: {cause}. Change the setting network.listen"))
}

/// The innermost cause: libp2p wraps it in layers that say nothing to a person.
fn cause(error: &DialError) -> String {
    match error {
        DialError::WrongPeerId { .. } | DialError::LocalPeerId { .. } => "another device answers there".into(),
        DialError::NoAddresses => "no address is known, or its name does not resolve".into(),
        DialError::Transport(failures) => {
            let text = format!("{failures:?}").to_lowercase();
            let causes = [
                ("refused", "the connection was refused; is its daemon running?"),
                ("unreachable", "there is no route to it"),
                ("timeout", "it does not answer"),
                ("timedout", "it does not answer"),
                ("noreservation", "it is not connected to its relay"),
                ("resourcelimit", "its relay does not know this machine"),
                ("notsupported", "its address is of an unknown kind"),
            ];
            let known = causes.iter().find(|(word, _)| text.contains(word));
            known.map_or("what answers there is not kithfs", |(_, cause)| cause).into()
        }
        other => other.to_string(),
    }
}
