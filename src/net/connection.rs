//! One connection to a device, and one request with its answer on it.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout};

use super::address::{Multiaddr, TransportKind, ip_of, is_private};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::record::Record;
use crate::format::release::{Feature, Protocol, Release};
use crate::format::wire::{Refusal, Request, Response};
use crate::format::{FormatError, within};
use crate::policy::delay::Delays;

const DEFAULT_PATIENCE: Duration = Duration::from_secs(20);
/// Patience starts afresh with each piece, so a slow link is not taken for a dead one.
pub(super) const PIECE_BYTES: usize = 64 << 10;
const WORKING_EVERY: Duration = Duration::from_secs(5);
const DEFAULT_LONGEST_WORK: Duration = Duration::from_secs(600);
const MAX_REQUESTS_IN: usize = 256;
/// A probe that takes longer than this counts as unanswered.
pub(super) const ANSWER_WITHIN: Duration = Duration::from_secs(4);
/// Linux keeps a UDP flow for long only once it has been used after its first two seconds.
pub(super) const FIRST_UDP_PROBE: Duration = Duration::from_secs(3);

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub type BoxedStream = Box<dyn Stream>;

/// The transport's side of a connection.
pub trait Link: Send + Sync {
    fn open(&self) -> BoxFuture<'_, io::Result<BoxedStream>>;

    /// The version that both sides speak. It is known once there has been a stream.
    fn protocol(&self) -> Option<Protocol>;

    fn close(&self);

    fn closed(&self) -> BoxFuture<'_, ()>;
}

/// It tells connections apart within this process, and means nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(u64);

impl ConnectionId {
    fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("the connection was lost")]
    Lost,
    #[error("it does not answer")]
    Silent,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Format(#[from] FormatError),
}

impl CallError {
    pub const UNEXPECTED: Self = Self::Format(FormatError::Damaged("its answer"));

    /// Whether it says something about a fragment, and not about the way to it.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Refused(Refusal::Damaged | Refusal::Missing))
    }
}

/// Which way a connection goes.
#[derive(Clone, Debug)]
pub struct Route {
    pub address: Multiaddr,
    pub transport: TransportKind,
    pub is_inbound: bool,
    /// This device dialled it without any help, so the other is reachable from here.
    pub is_plain: bool,
}

/// What is known of whether the other side is still there.
#[derive(Clone, Copy)]
pub struct Pulse {
    pub heard_at: Instant,
    /// This shows life too, since a write goes through only as the other side takes the ones before.
    pub written_bytes: u64,
    pub exchanges: usize,
    pub interval: Duration,
    /// A reason to probe at once: how many probes may then go unanswered.
    pub doubt: Option<u32>,
    /// A probe that followed a planned silence has had no answer yet.
    pub is_in_question: bool,
}

/// This device's address as the other side sees it.
#[derive(Clone, Copy)]
pub(super) struct SeenAs {
    pub ip: IpAddr,
    /// One of this machine's interfaces has it, so no router has translated it.
    pub is_own: bool,
}

/// The round trips that are measured on a connection while it carries repair.
#[derive(Default)]
pub(super) struct RoundTrips {
    pub delays: Delays,
    pub next_at: Option<Instant>,
}

/// The stream that carries this side's probes. It stays open, so that a probe is a single byte.
struct ProbeStream {
    stream: BoxedStream,
    last_sent: u8,
}

pub struct Connection {
    pub id: ConnectionId,
    pub device: DeviceId,
    pub route: Route,
    /// It is set once the other side has shown whose device it is.
    pub owner: OnceLock<OwnerId>,
    /// The other side's incarnation.
    incarnation: AtomicU64,
    /// The connection is only for finding a router's timeout.
    pub is_for_trials: AtomicBool,
    /// The other side has news.
    pub attention: Notify,
    /// The other side is in the middle of sending a history of heads.
    pub is_sending_history: AtomicBool,
    pub requests_in: Arc<Semaphore>,
    pub pulse: Mutex<Pulse>,
    pub(super) seen_as: OnceLock<SeenAs>,
    pub(super) doubted: Notify,
    pub(super) round_trips: Mutex<RoundTrips>,
    /// It is set once this device has introduced itself and asked.
    release: OnceLock<Release>,
    probes: tokio::sync::Mutex<Option<ProbeStream>>,
    link: Box<dyn Link>,
}

impl Connection {
    pub(super) fn new(device: DeviceId, route: Route, link: Box<dyn Link>) -> Self {
        let pulse = Pulse {
            heard_at: Instant::now(),
            written_bytes: 0,
            exchanges: 0,
            interval: Duration::ZERO,
            doubt: None,
            is_in_question: false,
        };
        Self {
            id: ConnectionId::next(),
            device,
            route,
            owner: OnceLock::new(),
            incarnation: AtomicU64::new(0),
            is_for_trials: AtomicBool::new(false),
            attention: Notify::new(),
            is_sending_history: AtomicBool::new(false),
            requests_in: Arc::new(Semaphore::new(MAX_REQUESTS_IN)),
            pulse: Mutex::new(pulse),
            seen_as: OnceLock::new(),
            doubted: Notify::new(),
            round_trips: Mutex::default(),
            release: OnceLock::new(),
            probes: tokio::sync::Mutex::default(),
            link,
        }
    }

    /// The number that the other side gave as it introduced itself. It changes when that device starts, wakes or moves.
    pub fn incarnation(&self) -> u64 {
        self.incarnation.load(Ordering::Relaxed)
    }

    pub fn set_incarnation(&self, incarnation: u64) {
        self.incarnation.store(incarnation, Ordering::Relaxed);
    }

    pub fn is_relayed(&self) -> bool {
        self.route.transport == TransportKind::Relay
    }

    /// Whether the other side sees this device at a router's address.
    pub(super) fn is_translated(&self) -> bool {
        self.seen_as.get().is_some_and(|seen| !seen.is_own)
    }

    /// Whether no router that could forget it is in the way.
    pub fn is_local(&self) -> bool {
        !self.is_relayed() && ip_of(&self.route.address).is_some_and(is_private) && !self.is_translated()
    }

    /// Whether it leads to a member beyond this network that can be dialled from here.
    pub(super) fn is_outer(&self) -> bool {
        self.route.is_plain && !self.is_local()
    }

    pub fn is_unused(&self) -> bool {
        self.pulse.lock().exchanges == 0
    }

    pub(super) fn silence(&self) -> Duration {
        self.pulse.lock().heard_at.elapsed()
    }

    /// How long it may be silent before it is probed.
    pub fn keepalive_interval(&self) -> Duration {
        self.pulse.lock().interval
    }

    /// Finds out what the other side can do. This device must have introduced itself.
    pub async fn learn_release(self: &Arc<Self>) -> Result<&Release, CallError> {
        let release = match self.link.protocol() {
            Some(Protocol::V2) => match self.ask(&Request::Release).await? {
                Response::Release(release) => release,
                _ => return Err(CallError::UNEXPECTED),
            },
            _ => Release::first(),
        };
        Ok(self.release.get_or_init(|| release))
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.release.get().is_some_and(|release| release.has(feature))
    }

    pub fn hear(&self) {
        self.pulse.lock().heard_at = Instant::now();
    }

    /// Has the connection probed now, and closed after `probes` unanswered ones.
    pub fn doubt(&self, probes: u32) {
        let mut pulse = self.pulse.lock();
        pulse.doubt = Some(pulse.doubt.map_or(probes, |known| known.min(probes)));
        self.doubted.notify_one();
    }

    /// Returns the round trip. It waits for as long as its caller does.
    pub async fn probe(self: &Arc<Self>) -> Result<Duration, CallError> {
        let mut probes = self.probes.lock().await;
        let ProbeStream { stream, last_sent } = match &mut *probes {
            Some(open) => open,
            None => {
                let exchange = self.open(&Request::Probe, DEFAULT_LONGEST_WORK).await?;
                probes.insert(ProbeStream { stream: exchange.stream, last_sent: 0 })
            }
        };
        *last_sent = last_sent.wrapping_add(1);
        let probe = [*last_sent];
        let sent_at = Instant::now();
        stream.write_all(&probe).await.map_err(|_| CallError::Lost)?;
        stream.flush().await.map_err(|_| CallError::Lost)?;
        // The echoes of earlier probes, whose callers gave up, may come first.
        loop {
            let mut echo = [0];
            stream.read_exact(&mut echo).await.map_err(|_| CallError::Lost)?;
            self.hear();
            if echo == probe {
                return Ok(sent_at.elapsed());
            }
        }
    }

    /// Sends a request. `patience` is how long the other side may stay silent.
    pub async fn open(self: &Arc<Self>, request: &Request, patience: Duration) -> Result<Exchange, CallError> {
        // Every request passes here, so no device is sent one that it cannot parse.
        if request.feature().is_some_and(|feature| !self.has(feature)) {
            return Err(Refusal::Invalid.into());
        }
        let stream = self.within(patience, self.link.open()).await?;
        let mut exchange = Exchange::new(stream, self.clone());
        exchange.patience = patience;
        exchange.send(request).await?;
        Ok(exchange)
    }

    pub async fn ask(self: &Arc<Self>, request: &Request) -> Result<Response, CallError> {
        self.open(request, DEFAULT_PATIENCE).await?.answer().await
    }

    pub async fn tell(self: &Arc<Self>, request: &Request) -> Result<(), CallError> {
        self.open(request, DEFAULT_PATIENCE).await?.done().await
    }

    pub fn close(&self) {
        self.link.close();
    }

    pub async fn closed(&self) {
        self.link.closed().await;
    }

    async fn within<T>(&self, patience: Duration, step: impl Future<Output = io::Result<T>>) -> Result<T, CallError> {
        match timeout(patience, step).await {
            Ok(Ok(done)) => Ok(done),
            Ok(Err(_)) => Err(CallError::Lost),
            Err(_) => {
                self.doubt(1);
                Err(CallError::Silent)
            }
        }
    }
}

/// One request with its answer, on a stream of its own.
pub struct Exchange {
    stream: BoxedStream,
    pub connection: Arc<Connection>,
    pub patience: Duration,
    pub longest_work: Duration,
    /// The other side is sending something that has not been read to its end.
    pub(super) is_behind: bool,
    _open: Open,
}

/// Counts an exchange for as long as it lasts.
struct Open(Arc<Connection>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.pulse.lock().exchanges -= 1;
    }
}

impl Exchange {
    pub(super) fn new(stream: BoxedStream, connection: Arc<Connection>) -> Self {
        connection.pulse.lock().exchanges += 1;
        Self {
            stream,
            _open: Open(connection.clone()),
            connection,
            patience: DEFAULT_PATIENCE,
            longest_work: DEFAULT_LONGEST_WORK,
            is_behind: false,
        }
    }

    /// Takes out a stream that stays open, so that it no longer counts as a use of the connection.
    pub(super) fn into_parts(self) -> (BoxedStream, Arc<Connection>) {
        (self.stream, self.connection)
    }

    pub async fn send(&mut self, record: &impl Record) -> Result<(), CallError> {
        let body = record.encode();
        let length = (body.len() as u32).to_le_bytes();
        let message = [&length[..], &body].concat();
        for piece in message.chunks(PIECE_BYTES) {
            self.send_bytes(piece).await?;
        }
        Ok(())
    }

    async fn receive<R: Record>(&mut self, limit: usize) -> Result<R, CallError> {
        let length = self.receive_length::<R>(limit).await?;
        self.receive_body(length).await
    }

    pub async fn receive_length<R: Record>(&mut self, limit: usize) -> Result<usize, CallError> {
        let mut length = [0; 4];
        self.receive_bytes(&mut length).await?;
        let length = u32::from_le_bytes(length) as usize;
        self.is_behind = true;
        within(R::KIND, length, limit)?;
        Ok(length)
    }

    pub async fn receive_body<R: Record>(&mut self, length: usize) -> Result<R, CallError> {
        let mut body = vec![0; length];
        for piece in body.chunks_mut(PIECE_BYTES) {
            self.receive_bytes(piece).await?;
        }
        self.is_behind = false;
        Ok(R::decode(&body)?)
    }

    /// Waits for as long as the other side says that it is working on it, up to a limit.
    pub async fn answer(&mut self) -> Result<Response, CallError> {
        let started = Instant::now();
        loop {
            match self.receive(Response::MAX_BYTES).await? {
                Response::Working if started.elapsed() < self.longest_work => {}
                Response::Working => return Err(CallError::Silent),
                Response::Refused(refusal) => return Err(refusal.into()),
                response => return Ok(response),
            }
        }
    }

    /// Does some work for the other side, and tells it meanwhile that the answer is coming.
    pub async fn working<T>(&mut self, work: impl Future<Output = T>) -> Result<T, CallError> {
        let mut work = std::pin::pin!(work);
        loop {
            match timeout(WORKING_EVERY, &mut work).await {
                Ok(done) => return Ok(done),
                Err(_) => self.send(&Response::Working).await?,
            }
        }
    }

    pub async fn done(&mut self) -> Result<(), CallError> {
        if self.answer().await? == Response::Done { Ok(()) } else { Err(CallError::UNEXPECTED) }
    }

    pub(super) async fn send_bytes(&mut self, bytes: &[u8]) -> Result<(), CallError> {
        self.connection.within(self.patience, self.stream.write_all(bytes)).await?;
        self.connection.pulse.lock().written_bytes += bytes.len() as u64;
        self.connection.within(self.patience, self.stream.flush()).await
    }

    pub(super) async fn receive_bytes(&mut self, bytes: &mut [u8]) -> Result<(), CallError> {
        self.connection.within(self.patience, self.stream.read_exact(bytes)).await?;
        self.connection.hear();
        Ok(())
    }

    /// Ends the stream in order. It is reset if the other side is still sending, since nothing else wakes a sender
    /// that has filled its window.
    pub async fn finish(mut self) {
        if !self.is_behind {
            // The answer is out, and the other side may well have dropped the stream already.
            _ = self.connection.within(self.patience, self.stream.close()).await;
        }
    }
}
