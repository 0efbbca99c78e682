//! One connection to a device, and one request with its answer on it.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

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
const PIECE_BYTES: usize = 64 << 10;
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
        openings: mpsc::UnboundedSender<Opening>,
        commands: mpsc::WeakUnboundedSender<Command>,
    ) -> Self {
        let requests_in = Arc::new(Semaphore::new(MAX_REQUESTS_IN));
        Self { id, device, owner: OnceLock::new(), attention: Notify::new(), requests_in, openings, commands }
    }

    /// Sends a request. `patience` is how long the other side may stay silent.
    pub async fn open(self: &Arc<Self>, request: &Request, patience: Duration) -> Result<Exchange, CallError> {
        let (opening, opened) = oneshot::channel();
        self.openings.send(opening).map_err(|_| CallError::Lost)?;
        let stream = self.within(patience, async { opened.await.map_err(io::Error::other) }).await?;
        let mut exchange = Exchange { stream, connection: self.clone(), patience };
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
}

impl Exchange {
    pub(super) fn new(stream: Stream, connection: Arc<Connection>) -> Self {
        Self { stream, connection, patience: DEFAULT_PATIENCE }
    }

    pub async fn send(&mut self, record: &impl Record) -> Result<(), CallError> {
        let body = record.encode();
        self.send_bytes(&[&(body.len() as u32).to_le_bytes()[..], &body].concat(), None).await
    }

    pub async fn receive<R: Record>(&mut self, limit: usize) -> Result<R, CallError> {
        let length = u32::from_le_bytes(self.receive_bytes(4, None).await?.as_chunks().0[0]) as usize;
        within(R::KIND, length, limit)?;
        Ok(R::decode(&self.receive_bytes(length, None).await?)?)
    }

    pub async fn answer(&mut self) -> Result<Response, CallError> {
        match self.receive(Response::MAX_BYTES).await? {
            Response::Refused(refusal) => Err(refusal.into()),
            response => Ok(response),
        }
    }

    pub async fn done(&mut self) -> Result<(), CallError> {
        if self.answer().await? == Response::Done { Ok(()) } else { Err(CallError::UNEXPECTED) }
    }

    pub async fn send_bytes(&mut self, bytes: &[u8], meter: Option<&AtomicU64>) -> Result<(), CallError> {
        for piece in bytes.chunks(PIECE_BYTES) {
            self.connection.within(self.patience, self.stream.write_all(piece)).await?;
            meter.map(|meter| meter.fetch_add(piece.len() as u64, Ordering::Relaxed));
        }
        self.connection.within(self.patience, self.stream.flush()).await
    }

    pub async fn receive_bytes(&mut self, length: usize, meter: Option<&AtomicU64>) -> Result<Vec<u8>, CallError> {
        let mut bytes = vec![0; length];
        for piece in bytes.chunks_mut(PIECE_BYTES) {
            self.connection.within(self.patience, self.stream.read_exact(piece)).await?;
            meter.map(|meter| meter.fetch_add(piece.len() as u64, Ordering::Relaxed));
        }
        Ok(bytes)
    }

    /// Ends the stream in order. Dropping it instead would reset it, and could lose the last bytes.
    pub async fn finish(mut self) {
        _ = self.connection.within(self.patience, self.stream.close()).await;
    }
}
