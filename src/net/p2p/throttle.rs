//! Keeps what this device relays for others within its own limits. libp2p's relay has no hook for that, so its
//! streams are recognised by how they begin.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox};
use tokio::time::{Sleep, sleep};

use crate::net::lanes::Lanes;

const OPENING: &[u8] = b"\x13/multistream/1.0.0\n\x20/libp2p/circuit/relay/0.2.0/hop\n";

pub struct Throttled {
    pub muxer: StreamMuxerBox,
    pub lanes: Arc<Lanes>,
}

pub struct Substream {
    inner: SubstreamBox,
    lanes: Arc<Lanes>,
    /// What has still to come of the opening. None once it is known to be something else.
    awaited: Option<&'static [u8]>,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Throttled {
    fn wrap(&self, inner: SubstreamBox, awaited: Option<&'static [u8]>) -> Substream {
        Substream { inner, lanes: self.lanes.clone(), awaited, pause: None }
    }
}

impl StreamMuxer for Throttled {
    type Substream = Substream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Substream>> {
        self.muxer.poll_inbound_unpin(context).map_ok(|inner| self.wrap(inner, Some(OPENING)))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Substream>> {
        self.muxer.poll_outbound_unpin(context).map_ok(|inner| self.wrap(inner, None))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.muxer.poll_close_unpin(context)
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.muxer.poll_unpin(context)
    }
}

impl Substream {
    fn paced(
        &mut self,
        context: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut SubstreamBox>, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.poll_unpin(context));
            self.pause = None;
        }
        let length = ready!(step(Pin::new(&mut self.inner), context))?;
        let is_relayed = self.awaited.is_some_and(<[u8]>::is_empty);
        if is_relayed {
            let wait = self.lanes.charge_relayed(length);
            if !wait.is_zero() {
                self.pause = Some(Box::pin(sleep(wait)));
            }
        }
        Poll::Ready(Ok(length))
    }
}

impl AsyncRead for Substream {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let length = ready!(self.paced(context, |inner, context| inner.poll_read(context, buffer)))?;
        self.awaited = self.awaited.and_then(|awaited| awaited.strip_prefix(&buffer[..length.min(awaited.len())]));
        Poll::Ready(Ok(length))
    }
}

impl AsyncWrite for Substream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.paced(context, |inner, context| inner.poll_write(context, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(context)
    }
}
