//! Starts the swarm, and stands for it towards the rest of the network.

use std::io;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::Multiaddr;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use tokio::sync::{mpsc, oneshot, watch};

use super::command::{Caller, Command};
use super::stack;
use super::streams::Streams;
use super::swarm::Driver;
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::net::address::{lacks_ipv6, peer_of, probe};
use crate::net::host::Host;
use crate::net::linux::Linux;
use crate::net::transport::{DialError, Dialled, Role, Transport, Usage, Whereabouts, Wiring};
use crate::settings::Settings;

struct Libp2p {
    commands: mpsc::UnboundedSender<Command>,
    whereabouts: watch::Receiver<Whereabouts>,
}

pub fn start(keys: &Keys, settings: &Settings, wiring: Wiring) -> io::Result<Arc<dyn Transport>> {
    let listen = match wiring.role {
        Role::Daemon => free_addresses(&settings.listen)?,
        Role::Command => Vec::new(),
    };
    let (commands, inbox) = mpsc::unbounded_channel();
    let streams = Streams::new(wiring.arrivals.clone(), commands.downgrade());
    let mut swarm = stack::build(keys, settings, &listen, streams, &wiring.gate, wiring.lanes)?;
    for address in listen {
        swarm.listen_on(address.clone()).map_err(|error| cannot_listen(&address.to_string(), &error))?;
    }
    let (told, whereabouts) = watch::channel(Whereabouts::default());
    wiring.tasks.spawn(Driver::new(swarm, wiring.arrivals, told).run(inbox));
    Ok(Arc::new(Libp2p { commands, whereabouts }))
}

fn free_addresses(wanted: &[String]) -> io::Result<Vec<Multiaddr>> {
    let mut free = Vec::new();
    for address in wanted {
        match probe(address) {
            Ok(settled) => free.push(settled),
            Err(error) if lacks_ipv6(address, &error) => {}
            Err(error) => return Err(cannot_listen(address, &error)),
        }
    }
    Ok(free)
}

fn cannot_listen(address: &str, cause: &dyn std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot listen on {address}: {cause}. Change the setting network.listen"))
}

impl Libp2p {
    fn send(&self, command: Command) {
        if self.commands.send(command).is_err() {
            tracing::debug!("a command came after the swarm had stopped");
        }
    }

    async fn dial_with(&self, options: DialOpts, usage: Usage) -> Dialled {
        let (outcome, dialled) = oneshot::channel();
        self.send(Command::Dial(options, Caller { usage, outcome }));
        dialled.await.unwrap_or(Err(DialError::Stopped))
    }
}

impl Transport for Libp2p {
    /// Each dial takes a fresh port, since two devices that dial each other from their listening ports collide.
    fn dial(&self, device: Option<DeviceId>, addresses: Vec<Multiaddr>, usage: Usage) -> BoxFuture<'_, Dialled> {
        async move {
            if let Some(peer) = device.and_then(peer_of) {
                let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(addresses);
                return self.dial_with(options.allocate_new_port().build(), usage).await;
            }
            let mut cause = DialError::NoAddress;
            for address in addresses {
                let options = DialOpts::unknown_peer_id().address(address);
                match self.dial_with(options.allocate_new_port().build(), usage).await {
                    Ok(connection) => return Ok(connection),
                    Err(error) => cause = error,
                }
            }
            Err(cause)
        }
        .boxed()
    }

    fn whereabouts(&self) -> watch::Receiver<Whereabouts> {
        self.whereabouts.clone()
    }

    fn reserve_relay(&self, relay: DeviceId, address: Multiaddr) {
        self.send(Command::Reserve(relay, address));
    }

    fn add_candidate(&self, address: Multiaddr) {
        self.send(Command::Candidate(address));
    }

    fn host(&self) -> Arc<dyn Host> {
        Arc::new(Linux)
    }
}
