//! One connection between two devices in memory, and its streams.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::flow;
use super::line::Line;
use crate::format::ids::DeviceId;
use crate::format::release::Protocol;
use crate::net::address::{Multiaddr, TransportKind};
use crate::net::connection::{BoxedStream, Connection, Exchange, Link, Route};
use crate::net::transport::Arrival;

/// A dial or a request takes this long, so that virtual time moves on even while devices talk without a break.
pub const LATENCY: Duration = Duration::from_millis(1);

/// One run of a device, as those who connect to it see it.
#[derive(Clone)]
pub struct Endpoint {
    pub device: DeviceId,
    pub address: Multiaddr,
    pub line: Arc<Line>,
    pub arrivals: mpsc::Sender<Arrival>,
    /// It is cancelled when the run ends, and closes the run's connections as a kernel would.
    pub running: CancellationToken,
}

struct End {
    endpoint: Endpoint,
    connection: OnceLock<Weak<Connection>>,
    closed: CancellationToken,
}

pub struct Wire {
    ends: [End; 2],
    /// Nothing crosses a wire that is cut, not even the news that an end was closed.
    is_cut: AtomicBool,
}

impl Wire {
    /// Returns the wire with the caller's connection and the callee's.
    pub fn connect(caller: &Endpoint, callee: &Endpoint) -> (Arc<Self>, [Arc<Connection>; 2]) {
        let end = |endpoint: &Endpoint| End {
            endpoint: endpoint.clone(),
            connection: OnceLock::new(),
            closed: CancellationToken::new(),
        };
        let wire = Arc::new(Self { ends: [end(caller), end(callee)], is_cut: AtomicBool::new(false) });
        let connections = [0, 1].map(|side| {
            let link = Side { wire: wire.clone(), side };
            let far = &link.far().endpoint;
            let is_inbound = side == 1;
            let route = Route {
                address: far.address.clone(),
                transport: TransportKind::Tcp,
                is_inbound,
                is_plain: !is_inbound,
            };
            let connection = Arc::new(Connection::new(far.device, route, Box::new(link)));
            wire.ends[side].connection.get_or_init(|| Arc::downgrade(&connection));
            connection
        });
        (wire, connections)
    }

    pub fn devices(&self) -> [DeviceId; 2] {
        self.ends.each_ref().map(|end| end.endpoint.device)
    }

    pub fn cut(&self) {
        self.is_cut.store(true, Ordering::Relaxed);
    }

    pub fn close_stopped_ends(&self) {
        for (side, end) in self.ends.iter().enumerate() {
            if end.endpoint.running.is_cancelled() {
                self.close(side);
            }
        }
    }

    fn is_cut(&self) -> bool {
        self.is_cut.load(Ordering::Relaxed)
    }

    fn close(&self, side: usize) {
        self.ends[side].closed.cancel();
        if !self.is_cut() {
            self.ends[1 - side].closed.cancel();
        }
    }
}

/// A wire as one of its two devices holds it.
struct Side {
    wire: Arc<Wire>,
    side: usize,
}

impl Side {
    fn near(&self) -> &End {
        &self.wire.ends[self.side]
    }

    fn far(&self) -> &End {
        &self.wire.ends[1 - self.side]
    }

    fn stream(&self, sender: flow::Sender, receiver: flow::Receiver, end: &End) -> BoxedStream {
        let closed = end.closed.clone().cancelled_owned().boxed().fuse();
        Box::new(Pipe { sender, receiver, wire: self.wire.clone(), closed })
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        self.close();
    }
}

impl Link for Side {
    fn open(&self) -> BoxFuture<'_, io::Result<BoxedStream>> {
        async {
            sleep(LATENCY).await;
            if self.near().closed.is_cancelled() {
                return Err(io::ErrorKind::NotConnected.into());
            }
            let (near_sender, far_receiver) = flow::open(&self.near().endpoint.line, &self.far().endpoint.line);
            let (far_sender, near_receiver) = flow::open(&self.far().endpoint.line, &self.near().endpoint.line);
            if !self.wire.is_cut()
                && let Some(connection) = self.far().connection.get().and_then(Weak::upgrade)
            {
                let exchange = Exchange::new(self.stream(far_sender, far_receiver, self.far()), connection);
                // A full queue drops the stream, which its sender sees as a failed call.
                _ = self.far().endpoint.arrivals.try_send(Arrival::Request(exchange));
            }
            Ok(self.stream(near_sender, near_receiver, self.near()))
        }
        .boxed()
    }

    fn protocol(&self) -> Option<Protocol> {
        Some(Protocol::V2)
    }

    fn close(&self) {
        self.wire.close(self.side);
    }

    fn closed(&self) -> BoxFuture<'_, ()> {
        self.near().closed.cancelled().boxed()
    }
}

struct Pipe {
    sender: flow::Sender,
    receiver: flow::Receiver,
    wire: Arc<Wire>,
    closed: futures::future::Fuse<BoxFuture<'static, ()>>,
}

impl Pipe {
    /// A step that cannot be done now fails once the connection is closed.
    fn fail_when_closed<T>(&mut self, context: &mut Context<'_>) -> Poll<io::Result<T>> {
        if !futures::future::FusedFuture::is_terminated(&self.closed) {
            ready!(self.closed.poll_unpin(context));
        }
        Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
    }
}

impl futures::AsyncRead for Pipe {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        if !self.wire.is_cut() {
            let read = self.receiver.poll_read(context, buffer);
            if read.is_ready() || self.receiver.expects_more() {
                return read;
            }
        }
        self.fail_when_closed(context)
    }
}

impl futures::AsyncWrite for Pipe {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if !self.wire.is_cut()
            && let Poll::Ready(written) = self.sender.poll_write(context, bytes)
        {
            return Poll::Ready(written);
        }
        self.fail_when_closed(context)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.wire.is_cut() { self.fail_when_closed(context) } else { Poll::Ready(Ok(())) }
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.wire.is_cut() {
            return self.fail_when_closed(context);
        }
        self.sender.finish();
        Poll::Ready(Ok(()))
    }
}
