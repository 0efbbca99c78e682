//! A stream that is left alone after its first error. libp2p's panics if it is used after its negotiation has failed.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{AsyncRead, AsyncWrite};

pub struct Fused<S> {
    stream: S,
    has_failed: bool,
}

impl<S: Unpin> Fused<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, has_failed: false }
    }

    fn step<T>(&mut self, step: impl FnOnce(Pin<&mut S>) -> Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if self.has_failed {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        let outcome = step(Pin::new(&mut self.stream));
        self.has_failed = matches!(outcome, Poll::Ready(Err(_)));
        outcome
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Fused<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.step(|stream| stream.poll_read(context, buffer))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Fused<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.step(|stream| stream.poll_write(context, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.step(|stream| stream.poll_flush(context))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.step(|stream| stream.poll_close(context))
    }
}

#[cfg(test)]
mod tests {
    use futures::{AsyncReadExt, TryStreamExt};

    use super::*;

    #[tokio::test]
    async fn nothing_reaches_a_stream_after_its_first_error() {
        let pieces = [Ok(vec![1]), Err(io::ErrorKind::ConnectionReset.into()), Ok(vec![2])];
        let mut stream = Fused::new(futures::stream::iter(pieces).into_async_read());
        let mut byte = [0];
        stream.read_exact(&mut byte).await.unwrap();
        for kind in [io::ErrorKind::ConnectionReset, io::ErrorKind::BrokenPipe] {
            assert_eq!(stream.read_exact(&mut byte).await.unwrap_err().kind(), kind);
        }
        assert_eq!(byte, [1]);
    }
}
