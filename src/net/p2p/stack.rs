//! The transports and behaviours of libp2p, with every timer of their own switched off or made rare.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::{Config, NetworkBehaviour};
use libp2p::{Multiaddr, PeerId, Swarm, Transport, connection_limits, dcutr, mdns, quic, relay, tcp, upnp, yamux};

use super::streams::Streams;
use super::throttle::Throttled;
use super::tls::Tls;
use crate::format::keys::Keys;
use crate::net::address::{device_of, ip_of};
use crate::net::gate::Gate;
use crate::net::lanes::Lanes;
use crate::settings::Settings;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const DAY: Duration = Duration::from_secs(86_400);
const READ_BYTES: usize = 128 << 10;
const MAX_CIRCUITS: usize = 4096;
const MAX_HANDSHAKES: u32 = 512;
/// This leaves room for the connections that a change of network has left dead.
const MAX_CONNECTIONS_PER_KEY: u32 = 32;

#[derive(NetworkBehaviour)]
pub struct Stack {
    /// It comes first, so that nothing else hears of a connection that it refuses.
    limits: connection_limits::Behaviour,
    pub streams: Streams,
    relay: relay::Behaviour,
    relayed: relay::client::Behaviour,
    pub punching: dcutr::Behaviour,
    mdns: Toggle<mdns::tokio::Behaviour>,
    upnp: Toggle<upnp::tokio::Behaviour>,
}

pub fn build(
    keys: &Keys,
    settings: &Settings,
    listen: &[Multiaddr],
    streams: Streams,
    gate: &Arc<Gate>,
    lanes: Arc<Lanes>,
) -> io::Result<Swarm<Stack>> {
    let keypair = Keypair::ed25519_from_bytes(keys.device_secret()).map_err(io::Error::other)?;
    let peer = keypair.public().to_peer_id();
    let (circuits, relayed) = relay::client::new(peer);
    let transport = transport(&keypair, circuits, lanes)?;
    // Whoever names the address to listen on gets no other socket.
    let is_open = listen.iter().any(|address| ip_of(address).is_some_and(|ip| ip.is_ipv4() && ip.is_unspecified()));
    let mdns = if is_open && settings.uses_mdns { discovery(peer) } else { None };
    let upnp = (is_open && settings.uses_upnp).then(upnp::tokio::Behaviour::default);
    let limits = connection_limits::ConnectionLimits::default()
        .with_max_pending_incoming(Some(MAX_HANDSHAKES))
        .with_max_established_incoming(Some(MAX_CIRCUITS as u32))
        .with_max_established_per_peer(Some(MAX_CONNECTIONS_PER_KEY));
    let stack = Stack {
        limits: connection_limits::Behaviour::new(limits),
        streams,
        relay: relay::Behaviour::new(peer, relay_config(gate)),
        relayed,
        punching: dcutr::Behaviour::new(peer),
        mdns: mdns.into(),
        upnp: upnp.into(),
    };
    let config = Config::with_tokio_executor().with_substream_upgrade_protocol_override(Version::V1Lazy);
    Ok(Swarm::new(transport, stack, peer, config))
}

fn transport(
    keypair: &Keypair,
    circuits: relay::client::Transport,
    lanes: Arc<Lanes>,
) -> io::Result<Boxed<(PeerId, StreamMuxerBox)>> {
    // The sockets are buffered because TLS reads only 4 KiB at a time.
    let sockets = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .map(|socket, _| futures::io::BufReader::with_capacity(READ_BYTES, socket));
    let streamed = circuits
        .or_transport(sockets)
        .upgrade(Version::V1Lazy)
        .authenticate(Tls::new(keypair)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    let mut config = quic::Config::new(keypair);
    config.keep_alive_interval = DAY;
    config.max_idle_timeout = 2 * DAY.as_millis() as u32;
    config.max_concurrent_stream_limit = MAX_CIRCUITS as u32;
    config.max_stream_data = 2 << 20;
    let datagrams = quic::tokio::Transport::new(config).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let throttled = streamed.or_transport(datagrams).map(move |either, _| {
        let (peer, muxer) = either.into_inner();
        (peer, StreamMuxerBox::new(Throttled { muxer, lanes }))
    });
    Ok(throttled.boxed())
}

fn discovery(peer: PeerId) -> Option<mdns::tokio::Behaviour> {
    let config = mdns::Config { ttl: DAY, query_interval: DAY / 24, enable_ipv6: false };
    match mdns::Behaviour::new(config, peer) {
        Ok(discovery) => Some(discovery),
        Err(error) => {
            tracing::debug!("members cannot be discovered on the LAN: {error}");
            None
        }
    }
}

fn relay_config(gate: &Arc<Gate>) -> relay::Config {
    let guard = |admits: fn(&Gate, _) -> bool| -> Vec<Box<dyn relay::RateLimiter>> {
        let gate = gate.clone();
        vec![Box::new(move |peer, _: &Multiaddr, _| device_of(peer).is_some_and(|device| admits(&gate, device)))]
    };
    relay::Config {
        max_reservations: MAX_CIRCUITS,
        max_reservations_per_peer: 8,
        reservation_duration: DAY,
        reservation_rate_limiters: guard(Gate::may_reserve),
        max_circuits: MAX_CIRCUITS,
        max_circuits_per_peer: MAX_CIRCUITS / 8,
        max_circuit_duration: 365 * DAY,
        max_circuit_bytes: u64::MAX,
        circuit_src_rate_limiters: guard(Gate::may_pass),
    }
}
