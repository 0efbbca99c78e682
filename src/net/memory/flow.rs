//! One direction of one stream: the bytes on their way, and the window that holds the sender back.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep_until};

use super::line::Line;

const WINDOW_BYTES: usize = 256 << 10;
/// A stream has at most this much waiting for the line, so that streams share it in turns.
const SEGMENT_BYTES: usize = 32 << 10;

#[derive(Default)]
struct Flow {
    /// Each segment comes with the time at which it arrives.
    segments: VecDeque<(Instant, Bytes)>,
    unread_bytes: usize,
    ends_at: Option<Instant>,
    is_abandoned: bool,
    sender: Option<Waker>,
    receiver: Option<Waker>,
}

fn wake(waiting: &mut Option<Waker>) {
    if let Some(waker) = waiting.take() {
        waker.wake();
    }
}

#[derive(Default)]
struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    fn poll_until(&mut self, moment: Instant, context: &mut Context<'_>) -> Poll<()> {
        if moment <= Instant::now() {
            return Poll::Ready(());
        }
        self.0.insert(Box::pin(sleep_until(moment))).poll_unpin(context)
    }
}

pub struct Sender {
    flow: Arc<Mutex<Flow>>,
    from: Arc<Line>,
    to: Arc<Line>,
    /// When all that was written will have left, and how much of it may not have yet.
    leaves_at: Instant,
    waiting_bytes: usize,
    timer: Timer,
}

pub struct Receiver {
    flow: Arc<Mutex<Flow>>,
    timer: Timer,
}

pub fn open(from: &Arc<Line>, to: &Arc<Line>) -> (Sender, Receiver) {
    let flow = Arc::<Mutex<Flow>>::default();
    let sender = Sender {
        flow: flow.clone(),
        from: from.clone(),
        to: to.clone(),
        leaves_at: Instant::now(),
        waiting_bytes: 0,
        timer: Timer::default(),
    };
    (sender, Receiver { flow, timer: Timer::default() })
}

impl Sender {
    pub fn poll_write(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.waiting_bytes == SEGMENT_BYTES {
            ready!(self.timer.poll_until(self.leaves_at, context));
            self.waiting_bytes = 0;
        }
        let mut flow = self.flow.lock();
        if flow.is_abandoned || flow.ends_at.is_some() {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if flow.unread_bytes >= WINDOW_BYTES {
            flow.sender = Some(context.waker().clone());
            return Poll::Pending;
        }
        let length = bytes.len().min(SEGMENT_BYTES - self.waiting_bytes);
        if length > 0 {
            self.waiting_bytes += length;
            self.leaves_at = self.from.send(&self.to, length);
            let arrives_at = self.leaves_at + self.from.delay_to(&self.to);
            flow.segments.push_back((arrives_at, Bytes::copy_from_slice(&bytes[..length])));
            flow.unread_bytes += length;
            wake(&mut flow.receiver);
        }
        Poll::Ready(Ok(length))
    }

    pub fn finish(&mut self) {
        let mut flow = self.flow.lock();
        flow.ends_at.get_or_insert(Instant::now() + self.from.delay_to(&self.to));
        wake(&mut flow.receiver);
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.finish();
    }
}

impl Receiver {
    pub fn poll_read(&mut self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut flow = self.flow.lock();
        let Some((arrives_at, segment)) = flow.segments.front_mut() else {
            flow.receiver = Some(context.waker().clone());
            let Some(ends_at) = flow.ends_at else { return Poll::Pending };
            return self.timer.poll_until(ends_at, context).map(|()| Ok(0));
        };
        ready!(self.timer.poll_until(*arrives_at, context));
        let length = buffer.len().min(segment.len());
        segment.copy_to_slice(&mut buffer[..length]);
        if segment.is_empty() {
            flow.segments.pop_front();
        }
        flow.unread_bytes -= length;
        wake(&mut flow.sender);
        Poll::Ready(Ok(length))
    }

    /// Whether something is still on its way, which a close of the connection must not overtake.
    pub fn expects_more(&self) -> bool {
        let flow = self.flow.lock();
        !flow.segments.is_empty() || flow.ends_at.is_some()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let mut flow = self.flow.lock();
        flow.is_abandoned = true;
        wake(&mut flow.sender);
    }
}
