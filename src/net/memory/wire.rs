//! One connection between two devices in memory, and its streams.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead as _, AsyncWrite as _, DuplexStream, ReadBuf};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::format::ids::DeviceId;
use crate::format::release::Protocol;
use crate::net::address::{Multiaddr, TransportKind};
use crate::net::connection::{BoxedStream, Connection, Exchange, Link, Route};
use crate::net::transport::Arrival;

/// A dial or a request takes this long, so that virtual time moves on even while devices talk without a break.
pub const LATENCY: Duration = Duration::from_millis(1);
const WINDOW_BYTES: usize = 256 << 10;

/// One run of a device, as those who connect to it see it.
#[derive(Clone)]
pub struct Endpoint {
    pub device: DeviceId,
    pub address: Multiaddr,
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

    pub fn cut_if_it_serves(&self, device: DeviceId) {
        if self.ends.iter().any(|end| end.endpoint.device == device) {
            self.is_cut.store(true, Ordering::Relaxed);
        }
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

    fn stream(&self, pipe: DuplexStream, end: &End) -> BoxedStream {
        Box::new(Pipe { pipe, wire: self.wire.clone(), closed: end.closed.clone().cancelled_owned().boxed().fuse() })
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
            let (near, far) = tokio::io::duplex(WINDOW_BYTES);
            if !self.wire.is_cut()
                && let Some(connection) = self.far().connection.get().and_then(Weak::upgrade)
            {
                let exchange = Exchange::new(self.stream(far, self.far()), connection);
                // A full queue drops the stream, which its sender sees as a failed call.
                _ = self.far().endpoint.arrivals.try_send(Arrival::Request(exchange));
            }
            Ok(self.stream(near, self.near()))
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
    pipe: DuplexStream,
    wire: Arc<Wire>,
    closed: futures::future::Fuse<BoxFuture<'static, ()>>,
}

impl Pipe {
    /// A step that cannot be done now fails once the connection is closed.
    fn step<T>(
        &mut self,
        context: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut DuplexStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if !self.wire.is_cut()
            && let Poll::Ready(outcome) = step(Pin::new(&mut self.pipe), context)
        {
            return Poll::Ready(outcome);
        }
        if !futures::future::FusedFuture::is_terminated(&self.closed) {
            ready!(self.closed.poll_unpin(context));
        }
        Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
    }
}

impl futures::AsyncRead for Pipe {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(buffer);
        ready!(self.step(context, |pipe, context| pipe.poll_read(context, &mut buffer)))?;
        Poll::Ready(Ok(buffer.filled().len()))
    }
}

impl futures::AsyncWrite for Pipe {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.step(context, |pipe, context| pipe.poll_write(context, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.step(context, |pipe, context| pipe.poll_flush(context))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.step(context, |pipe, context| pipe.poll_shutdown(context))
    }
}
