//! Joins the frames of a transfer into fewer writes. yamux flushes after every 16 KiB, and each flush is a system call
//! here and a wake-up at the other end.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::io::BufWriter;
use futures::{AsyncRead, AsyncWrite};

pub const BATCH_BYTES: usize = 132 << 10;
/// Less than this is a message, and goes at once.
const FRAME_BYTES: usize = 16 << 10;

pub struct Batched<S> {
    stream: BufWriter<S>,
    has_grown: bool,
}

impl<S: AsyncWrite> Batched<S> {
    pub fn new(stream: S) -> Self {
        Self { stream: BufWriter::with_capacity(BATCH_BYTES, stream), has_grown: false }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Batched<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Batched<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.has_grown |= written.is_ready();
        written
    }

    /// Yields once, in case another frame is ready. It never waits for one.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_grown) && self.stream.buffer().len() >= FRAME_BYTES {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(context)
    }
}

#[cfg(test)]
mod tests {
    use futures::{AsyncWriteExt, FutureExt};

    use super::*;

    #[tokio::test]
    async fn a_message_goes_at_once_and_frames_when_no_more_follow() {
        let mut batched = Batched::new(Vec::new());
        for length in [12, FRAME_BYTES, FRAME_BYTES] {
            batched.write_all(&vec![1; length]).await.unwrap();
            batched.flush().now_or_never();
            assert_eq!(batched.stream.get_ref().len(), 12);
        }
        batched.flush().await.unwrap();
        assert_eq!(batched.stream.get_ref().len(), 12 + 2 * FRAME_BYTES);
    }
}
