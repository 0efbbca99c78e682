//! One connection to a device, and one request with its answer on it.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::Stream;
use libp2p::swarm::ConnectionId;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};

use super::streams::Opening;
use super::swarm::Command;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::record::Record;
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

pub struct Connection {
    pub id: ConnectionId,
    pub device: DeviceId,
    pub is_inbound: bool,
    /// Set once the other side has shown whose device it is.
    pub owner: OnceLock<OwnerId>,
    /// The other side has news, or has been slow to answer.
    pub attention: Notify,
    pub requests_in: Arc<Semaphore>,
    openings: mpsc::UnboundedSender<Opening>,
    commands: mpsc::WeakUnboundedSender<Command>,
}

impl Connection {
    pub(super) fn new(
        id: ConnectionId,
        device: DeviceId,
        is_inbound: bool,
        openings: mpsc::UnboundedSender<Opening>,
        commands: mpsc::WeakUnboundedSender<Command>,
    ) -> Self {
        let requests_in = Arc::new(Semaphore::new(MAX_REQUESTS_IN));
        Self {
            id,
            device,
            is_inbound,
            owner: OnceLock::new(),
            attention: Notify::new(),
            requests_in,
            openings,
            commands,
        }
    }

    /// Sends a request. `patience` is how long the other side may stay silent.
    pub async fn open(self: &Arc<Self>, request: &Request, patience: Duration) -> Result<Exchange, CallError> {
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
            self.attention.notify_one();
            CallError::Silent
        });
        result?.map_err(|_| CallError::Lost)
    }
}

pub struct Exchange {
    stream: Stream,
    pub connection: Arc<Connection>,
    pub patience: Duration,
    pub longest_work: Duration,
}

impl Exchange {
    pub(super) fn new(stream: Stream, connection: Arc<Connection>) -> Self {
        Self { stream, connection, patience: DEFAULT_PATIENCE, longest_work: DEFAULT_LONGEST_WORK }
    }

    pub async fn send(&mut self, record: &impl Record) -> Result<(), CallError> {
        let body = record.encode();
        for piece in [&(body.len() as u32).to_le_bytes()[..], &body].concat().chunks(PIECE_BYTES) {
            self.send_bytes(piece).await?;
        }
        Ok(())
    }

    pub async fn receive<R: Record>(&mut self, limit: usize) -> Result<R, CallError> {
        let mut length = [0; 4];
        self.receive_bytes(&mut length).await?;
        within(R::KIND, u32::from_le_bytes(length) as usize, limit)?;
        let mut body = vec![0; u32::from_le_bytes(length) as usize];
        for piece in body.chunks_mut(PIECE_BYTES) {
            self.receive_bytes(piece).await?;
        }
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
        self.connection.within(self.patience, self.stream.flush()).await
    }

    pub(super) async fn receive_bytes(&mut self, bytes: &mut [u8]) -> Result<(), CallError> {
        self.connection.within(self.patience, self.stream.read_exact(bytes)).await
    }

    /// Ends the stream in order. Dropping it instead would reset it, and could lose the last bytes.
    pub async fn finish(mut self) {
        _ = self.connection.within(self.patience, self.stream.close()).await;
    }
}
