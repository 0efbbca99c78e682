//! The task that owns the libp2p swarm. It ends when the [`Net`](super::Net) that started it is dropped.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{Config, ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, Swarm, Transport, noise, tcp, yamux};
use tokio::sync::{mpsc, oneshot, watch};

use super::Arrival;
use super::address::probe;
use super::connection::Connection;
use super::streams::Streams;
use crate::format::keys::Keys;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

type Dialled = oneshot::Sender<Result<Arc<Connection>, String>>;

pub enum Command {
    Dial(DialOpts, Dialled),
    Close(ConnectionId),
}

struct Driver {
    swarm: Swarm<Streams>,
    dialling: HashMap<ConnectionId, Dialled>,
    listening: watch::Sender<Vec<Multiaddr>>,
}

pub fn start(
    keys: &Keys,
    listen: &[String],
    arrivals: mpsc::Sender<Arrival>,
    listening: watch::Sender<Vec<Multiaddr>>,
) -> io::Result<mpsc::UnboundedSender<Command>> {
    let keypair = Keypair::ed25519_from_bytes(keys.device_secret()).map_err(io::Error::other)?;
    let transport = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(&keypair).map_err(io::Error::other)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    let (commands, inbox) = mpsc::unbounded_channel();
    let streams = Streams { arrivals, commands: commands.downgrade(), established: HashMap::new() };
    let config = Config::with_tokio_executor().with_substream_upgrade_protocol_override(Version::V1Lazy);
    let mut swarm = Swarm::new(transport, streams, keypair.public().to_peer_id(), config);
    for address in listen {
        probe(address).and_then(|free| swarm.listen_on(free).map_err(io::Error::other)).map_err(|error| {
            io::Error::other(format!("cannot listen on {address}: {error}. Change the setting network.listen"))
        })?;
    }
    tokio::spawn(Driver { swarm, dialling: HashMap::new(), listening }.run(inbox));
    Ok(commands)
}

impl Driver {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) {
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                command = inbox.recv() => match command {
                    Some(Command::Dial(options, dialled)) => {
                        let id = options.connection_id();
                        match self.swarm.dial(options) {
                            Ok(()) => _ = self.dialling.insert(id, dialled),
                            Err(error) => _ = dialled.send(Err(cause(&error))),
                        }
                    }
                    Some(Command::Close(id)) => _ = self.swarm.close_connection(id),
                    None => return,
                },
            }
        }
    }

    fn on_event(&mut self, event: SwarmEvent<std::convert::Infallible>) {
        match event {
            SwarmEvent::ConnectionEstablished { connection_id: id, .. } => {
                let streams = self.swarm.behaviour_mut();
                let Some(connection) = streams.established.remove(&id) else { return };
                if streams.arrivals.try_send(Arrival::Connection(connection.clone())).is_err() {
                    connection.close();
                }
                self.dialling.remove(&id).map(|dialled| dialled.send(Ok(connection)));
            }
            SwarmEvent::OutgoingConnectionError { connection_id: id, error, .. } => {
                self.dialling.remove(&id).map(|dialled| dialled.send(Err(cause(&error))));
            }
            SwarmEvent::NewListenAddr { address, .. } => self.listening.send_modify(|all| all.push(address)),
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.listening.send_modify(|all| all.retain(|known| *known != address));
            }
            _ => {}
        }
    }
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
            ];
            let known = causes.iter().find(|(word, _)| text.contains(word));
            known.map_or("what answers there is not kithfs", |(_, cause)| cause).into()
        }
        other => other.to_string(),
    }
}
