//! One connection to a device, and one request with its answer on it.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::swarm::ConnectionId;
use libp2p::{Multiaddr, Stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};

use super::address::{Transport, ip_of, is_private};
use super::fused::Fused;
use super::lanes::Sounding;
use super::streams::Opening;
use super::swarm::Command;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::record::Record;
use crate::format::release::{Feature, Protocol, Release};
use crate::format::wire::{Refusal, Request, Response};
use crate::format::{FormatError, within};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(20);
/// Patience starts afresh with each piece, so a slow link is not taken for a dead one.
pub(super) const PIECE_BYTES: usize = 64 << 10;
const WORKING_EVERY: Duration = Duration::from_secs(5);
const DEFAULT_LONGEST_WORK: Duration = Duration::from_secs(600);
const MAX_REQUESTS_IN: usize = 256;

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
    pub transport: Transport,
    pub is_inbound: bool,
    /// This device dialled it without any help, so the other is reachable from here.
    pub is_plain: bool,
}

/// What is known of whether the other side is still there.
#[derive(Clone, Copy)]
pub struct Pulse {
    pub heard_at: Instant,
    /// A write goes through only as the other side takes the ones before.
    pub written_bytes: u64,
    pub exchanges: usize,
    pub interval: Duration,
    /// A reason to probe at once: how many probes may then go unanswered.
    pub doubt: Option<u32>,
    /// A probe that followed a planned silence has had no answer yet.
    pub is_in_question: bool,
}

pub struct Connection {
    pub id: ConnectionId,
    pub device: DeviceId,
    pub route: Route,
    /// Set once the other side has shown whose device it is.
    pub owner: OnceLock<OwnerId>,
    /// Set by the first stream.
    pub(super) protocol: OnceLock<Protocol>,
    /// Set once this device has introduced itself and asked.
    release: OnceLock<Release>,
    pub stint: AtomicU64,
    /// This device's address as the other side sees it, and whether that is one of its own.
    pub seen_as: OnceLock<(IpAddr, bool)>,
    /// It is only for finding a router's timeout.
    pub is_for_trials: AtomicBool,
    /// The other side has news.
    pub attention: Notify,
    /// The other side is in the middle of sending a history of heads.
    pub is_sending_history: AtomicBool,
    pub requests_in: Arc<Semaphore>,
    pub pulse: Mutex<Pulse>,
    pub(super) doubted: Notify,
    pub(super) sounding: Mutex<Sounding>,
    /// With the last byte that was sent on it.
    probes: tokio::sync::Mutex<Option<(Fused<Stream>, u8)>>,
    openings: mpsc::UnboundedSender<Opening>,
    commands: mpsc::WeakUnboundedSender<Command>,
}

impl Connection {
    pub(super) fn new(
        id: ConnectionId,
        device: DeviceId,
        route: Route,
        openings: mpsc::UnboundedSender<Opening>,
        commands: mpsc::WeakUnboundedSender<Command>,
    ) -> Self {
        let (owner, stint, seen_as, is_for_trials, attention, doubted, sounding, probes) = Default::default();
        let pulse = Pulse {
            heard_at: Instant::now(),
            written_bytes: 0,
            exchanges: 0,
            interval: Duration::ZERO,
            doubt: None,
            is_in_question: false,
        };
        let (pulse, requests_in) = (Mutex::new(pulse), Arc::new(Semaphore::new(MAX_REQUESTS_IN)));
        Self {
            id,
            device,
            route,
            owner,
            protocol: OnceLock::new(),
            release: OnceLock::new(),
            stint,
            seen_as,
            is_for_trials,
            attention,
            is_sending_history: AtomicBool::new(false),
            requests_in,
            pulse,
            doubted,
            sounding,
            probes,
            openings,
            commands,
        }
    }

    /// Whether no router that could forget it is in the way.
    pub fn is_local(&self) -> bool {
        let is_translated = self.seen_as.get().is_some_and(|(_, is_own)| !is_own);
        self.route.transport != Transport::Relay && ip_of(&self.route.address).is_some_and(is_private) && !is_translated
    }

    /// Finds out what the other side can do. This device must have introduced itself.
    pub async fn learn_release(self: &Arc<Self>) -> Result<&Release, CallError> {
        let release = match self.protocol.get() {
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

    /// Has it probed now, and closed after `probes` unanswered ones.
    pub fn doubt(&self, probes: u32) {
        let mut pulse = self.pulse.lock();
        pulse.doubt = Some(pulse.doubt.map_or(probes, |known| known.min(probes)));
        self.doubted.notify_one();
    }

    /// Returns the round trip. It waits for as long as its caller does.
    pub async fn probe(self: &Arc<Self>) -> Result<Duration, CallError> {
        let mut probes = self.probes.lock().await;
        let (stream, number) = match &mut *probes {
            Some(open) => open,
            none => none.insert((self.open(&Request::Probe, DEFAULT_LONGEST_WORK).await?.stream, 0)),
        };
        *number = number.wrapping_add(1);
        let (sent_at, mut echo) = (Instant::now(), [!*number]);
        stream.write_all(&[*number]).await.and(stream.flush().await).map_err(|_| CallError::Lost)?;
        while echo != [*number] {
            stream.read_exact(&mut echo).await.map_err(|_| CallError::Lost)?;
            self.hear();
        }
        Ok(sent_at.elapsed())
    }

    /// Sends a request. `patience` is how long the other side may stay silent.
    pub async fn open(self: &Arc<Self>, request: &Request, patience: Duration) -> Result<Exchange, CallError> {
        // Every request passes here, so no device is sent one that it cannot parse.
        if request.feature().is_some_and(|feature| !self.has(feature)) {
            return Err(Refusal::Invalid.into());
        }
        let (opening, opened) = oneshot::channel();
        self.openings.send(opening).map_err(|_| CallError::Lost)?;
        let stream = self.within(patience, async { opened.await.map_err(io::Error::other) }).await?;
        let mut exchange = Exchange { patience, ..Exchange::new(stream, self.clone()) };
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
        if let Some(commands) = self.commands.upgrade() {
            _ = commands.send(Command::Close(self.id));
        }
    }

    pub async fn closed(&self) {
        self.openings.closed().await;
    }

    async fn within<T>(&self, patience: Duration, step: impl Future<Output = io::Result<T>>) -> Result<T, CallError> {
        let result = tokio::time::timeout(patience, step).await.map_err(|_| {
            self.doubt(1);
            CallError::Silent
        });
        result?.map_err(|_| CallError::Lost)
    }
}

pub struct Exchange {
    stream: Fused<Stream>,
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
    pub(super) fn new(stream: Stream, connection: Arc<Connection>) -> Self {
        connection.pulse.lock().exchanges += 1;
        let (stream, _open) = (Fused::new(stream), Open(connection.clone()));
        let (patience, longest_work) = (DEFAULT_PATIENCE, DEFAULT_LONGEST_WORK);
        Self { stream, connection, patience, longest_work, is_behind: false, _open }
    }

    /// For a stream that stays open.
    pub(super) fn into_parts(self) -> (Fused<Stream>, Arc<Connection>) {
        (self.stream, self.connection)
    }

    pub async fn send(&mut self, record: &impl Record) -> Result<(), CallError> {
        let body = record.encode();
        for piece in [&(body.len() as u32).to_le_bytes()[..], &body].concat().chunks(PIECE_BYTES) {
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
        Ok(within(R::KIND, length, limit).map(|()| length)?)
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
            match tokio::time::timeout(WORKING_EVERY, &mut work).await {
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
        self.connection.within(self.patience, self.stream.read_exact(bytes)).await.inspect(|()| self.connection.hear())
    }

    /// Ends the stream in order. It is reset if the other side is still sending, since nothing else wakes a sender
    /// that has filled its window.
    pub async fn finish(mut self) {
        if !self.is_behind {
            _ = self.connection.within(self.patience, self.stream.close()).await;
        }
    }
}
