//! The libp2p behaviour of kithfs itself: it opens streams on a chosen connection, and hands on those that arrive.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p::core::{Endpoint, Multiaddr};
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm, NetworkBehaviour,
    SubstreamProtocol, ToSwarm,
};
use libp2p::{PeerId, Stream};
use tokio::sync::{mpsc, oneshot};

use super::command::Command;
use super::fused::Fused;
use crate::format::release::Protocol;
use crate::net::address::{TransportKind, device_of};
use crate::net::connection::{BoxedStream, Connection, Exchange, Link, Route};
use crate::net::transport::Arrival;

/// A request for a new stream.
pub type Opening = oneshot::Sender<Stream>;

/// The end of a connection that its users hold. The [`Handler`] is the other, and lives as long as the connection.
struct HandlerLink {
    id: ConnectionId,
    openings: mpsc::UnboundedSender<Opening>,
    commands: mpsc::WeakUnboundedSender<Command>,
    protocol: Arc<OnceLock<Protocol>>,
}

impl Link for HandlerLink {
    fn open(&self) -> BoxFuture<'_, io::Result<BoxedStream>> {
        async {
            let (opening, opened) = oneshot::channel();
            self.openings.send(opening).map_err(|_| io::ErrorKind::NotConnected)?;
            let stream = opened.await.map_err(io::Error::other)?;
            Ok(boxed(stream))
        }
        .boxed()
    }

    fn protocol(&self) -> Option<Protocol> {
        self.protocol.get().copied()
    }

    fn close(&self) {
        if let Some(commands) = self.commands.upgrade() {
            // A swarm that has stopped has closed the connection already.
            _ = commands.send(Command::Close(self.id));
        }
    }

    fn closed(&self) -> BoxFuture<'_, ()> {
        self.openings.closed().boxed()
    }
}

fn boxed(stream: Stream) -> BoxedStream {
    Box::new(Fused::new(stream))
}

/// Offers some versions of the protocol for a stream, and says which of them was taken.
pub struct Upgrade(Vec<Protocol>);

impl UpgradeInfo for Upgrade {
    type Info = Protocol;
    type InfoIter = Vec<Protocol>;

    fn protocol_info(&self) -> Vec<Protocol> {
        self.0.clone()
    }
}

impl InboundUpgrade<Stream> for Upgrade {
    type Output = (Stream, Protocol);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: Protocol) -> Self::Future {
        ready(Ok((stream, protocol)))
    }
}

impl OutboundUpgrade<Stream> for Upgrade {
    type Output = (Stream, Protocol);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_outbound(self, stream: Stream, protocol: Protocol) -> Self::Future {
        ready(Ok((stream, protocol)))
    }
}

pub struct Streams {
    arrivals: mpsc::Sender<Arrival>,
    commands: mpsc::WeakUnboundedSender<Command>,
    /// Connections wait here until the swarm announces them.
    established: HashMap<ConnectionId, Arc<Connection>>,
}

impl Streams {
    pub fn new(arrivals: mpsc::Sender<Arrival>, commands: mpsc::WeakUnboundedSender<Command>) -> Self {
        Self { arrivals, commands, established: HashMap::new() }
    }

    pub fn take_established(&mut self, id: ConnectionId) -> Option<Arc<Connection>> {
        self.established.remove(&id)
    }

    fn handler(&mut self, id: ConnectionId, peer: PeerId, route: Route) -> Result<Handler, ConnectionDenied> {
        let device = device_of(peer).ok_or_else(|| ConnectionDenied::new("not an Ed25519 identity"))?;
        let (sender, openings) = mpsc::unbounded_channel();
        let protocol = Arc::new(OnceLock::new());
        let link = HandlerLink { id, openings: sender, commands: self.commands.clone(), protocol: protocol.clone() };
        let connection = Arc::new(Connection::new(device, route, Box::new(link)));
        self.established.insert(id, connection.clone());
        Ok(Handler { connection, protocol, openings, arrivals: self.arrivals.clone() })
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        let transport = TransportKind::of(local);
        let address = if transport == TransportKind::Relay { local } else { remote }.clone();
        self.handler(id, peer, Route { address, transport, is_inbound: true, is_plain: false })
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        _: Endpoint,
        port: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        // Hole punching dials from the listening port, and nothing else does.
        let transport = TransportKind::of(address);
        let is_plain = port == PortUse::New && transport != TransportKind::Relay;
        self.handler(id, peer, Route { address: address.clone(), transport, is_inbound: false, is_plain })
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}

pub struct Handler {
    connection: Arc<Connection>,
    /// The first stream settles it.
    protocol: Arc<OnceLock<Protocol>>,
    openings: mpsc::UnboundedReceiver<Opening>,
    arrivals: mpsc::Sender<Arrival>,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opening;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(Upgrade(Protocol::ALL.into()), ())
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<Upgrade, Opening, Infallible>> {
        match self.openings.poll_recv(context) {
            Poll::Ready(Some(opening)) => {
                // Offering a choice costs a round trip, so it is offered only until the first answer.
                let offered = self.protocol.get().map_or(Protocol::ALL.into(), |&agreed| vec![agreed]);
                let protocol = SubstreamProtocol::new(Upgrade(offered), opening);
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
            }
            _ => Poll::Pending,
        }
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), Opening>) {
        match event {
            ConnectionEvent::FullyNegotiatedOutbound(opened) => {
                let (stream, protocol) = opened.protocol;
                self.protocol.get_or_init(|| protocol);
                // A caller that has lost patience no longer wants the stream.
                _ = opened.info.send(stream);
            }

            ConnectionEvent::FullyNegotiatedInbound(opened) => {
                let (stream, protocol) = opened.protocol;
                self.protocol.get_or_init(|| protocol);
                let exchange = Exchange::new(boxed(stream), self.connection.clone());
                // A full queue drops the stream, which its sender sees as a failed call.
                _ = self.arrivals.try_send(Arrival::Request(exchange));
            }
            _ => {}
        }
    }
}
