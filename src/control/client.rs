//! The asking side of the control socket. It blocks, and it prints nothing.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, BufReader, Read as _, Write};
use std::num::NonZeroUsize;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures::future::LocalBoxFuture;
use futures::stream::{self, LocalBoxStream};
use futures::{FutureExt, StreamExt};
use lru::LruCache;

use super::answers::Newest;
use super::frames::{Frame, MAX_ANSWER_BYTES, OTHER_RELEASE, VERSION, encode};
use super::parts::Parts;
use super::requests::{self, AnyRequest, Chunks, Request};
use super::{handlers, server, socket};
use crate::disk::files::naming;
use crate::disk::home::{Home, HomeLock};
use crate::format::ids::ChunkId;
use crate::repository::tree::{ChunkSource, Kind, Read};
use crate::restore::ChunkStream;
use crate::runtime::Progress;

const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A daemon holds the lock for a moment before its socket is there.
const STARTUP_ATTEMPTS: usize = 100;
const STARTUP_PAUSE: Duration = Duration::from_millis(100);

pub struct Client {
    stream: RefCell<BufReader<UnixStream>>,
    pages: RefCell<LruCache<ChunkId, Bytes>>,
    /// Only the merged tips have these pages, so no holder could supply them.
    merged_pages: HashMap<ChunkId, Bytes>,
    stand_in: Option<StandIn>,
}

/// While this process stands in for the daemon, chunks need not pass through the socket.
struct StandIn {
    parts: Arc<Parts>,
    _lock: Option<HomeLock>,
}

/// What a command finds in a home.
pub enum Contact {
    Daemon(Box<Client>),
    /// No daemon runs, and none can start while the lock is held.
    Vacant(HomeLock),
}

impl Client {
    fn new(stream: UnixStream, stand_in: Option<StandIn>) -> Self {
        Self {
            stream: BufReader::new(stream).into(),
            pages: LruCache::new(CACHED_PAGES).into(),
            merged_pages: HashMap::new(),
            stand_in,
        }
    }

    /// Returns `None` if no daemon runs.
    pub fn try_connect(home: &Home) -> Result<Option<Self>> {
        match socket::connect(home) {
            Ok(stream) => Ok(Some(Self::new(stream, None))),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                Ok(None)
            }
            Err(error) => Err(naming(&home.socket)(error)).context("the daemon cannot be reached"),
        }
    }

    pub fn connect(home: &Home) -> Result<Self> {
        match Self::connect_or_lock(home)? {
            Contact::Daemon(client) => Ok(*client),
            Contact::Vacant(_) => bail!(
                "the daemon is not running. Start it with {}, or for now with {}",
                home.command("service install"),
                home.command("daemon")
            ),
        }
    }

    #[expect(clippy::disallowed_methods, reason = "a client has a thread to itself, and waits for another process")]
    pub fn connect_or_lock(home: &Home) -> Result<Contact> {
        home.require_identity()?;
        for _ in 0..STARTUP_ATTEMPTS {
            if let Some(client) = Self::try_connect(home)? {
                return Ok(Contact::Daemon(client.into()));
            }
            if let Some(lock) = home.try_lock()? {
                return Ok(Contact::Vacant(lock));
            }
            std::thread::sleep(STARTUP_PAUSE);
        }
        bail!("no daemon answers, and another kithfs command is using this machine's files; wait for it to end")
    }

    /// Serves a device of this very process, and keeps the lock of its home. Call it inside the tokio runtime.
    pub fn standing_in(parts: Arc<Parts>, lock: Option<HomeLock>) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        theirs.set_nonblocking(true)?;
        server::attach(&parts, tokio::net::UnixStream::from_std(theirs)?);
        Ok(Self::new(ours, Some(StandIn { parts, _lock: lock })))
    }

    /// Whether there is no daemon, which would take in later what this command misses.
    pub fn is_standing_in(&self) -> bool {
        self.stand_in.is_some()
    }

    /// The error is of the kind `Unsupported` if the daemon is of another release.
    pub fn ask<R: Request>(&self, request: R) -> io::Result<R::Answer> {
        self.ask_with_progress(request, |_| {})
    }

    pub fn ask_with_progress<R: Request>(
        &self,
        request: R,
        on_progress: impl FnMut(Progress),
    ) -> io::Result<R::Answer> {
        self.send(request.into())?;
        self.receive::<R>(on_progress)
    }

    /// The pages of merged snapshots can be read through this client afterwards.
    pub fn newest(&mut self) -> io::Result<Newest> {
        let mut newest = self.ask(requests::Newest {})?;
        if let Some(merged) = &mut newest.merged {
            for (id, bytes) in merged.pages.drain(..) {
                self.merged_pages.insert(id, bytes.into_vec().into());
            }
        }
        Ok(newest)
    }

    fn send(&self, request: AnyRequest) -> io::Result<()> {
        let frame = encode(&(VERSION, request));
        self.stream.borrow_mut().get_mut().write_all(&frame).map_err(stopped)
    }

    fn receive_bytes(&self, length: u32) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (length as usize).min(MAX_ANSWER_BYTES)];
        self.stream.borrow_mut().read_exact(&mut bytes).map_err(stopped)?;
        Ok(bytes)
    }

    fn receive<R: Request>(&self, mut on_progress: impl FnMut(Progress)) -> io::Result<R::Answer> {
        loop {
            let mut length = [0; 4];
            self.stream.borrow_mut().read_exact(&mut length).map_err(stopped)?;
            let bytes = self.receive_bytes(u32::from_le_bytes(length))?;
            match postcard::from_bytes(&bytes).map_err(|_| other_release())? {
                // These words are the one part of the protocol that all releases share.
                Frame::Failed(cause) if cause == OTHER_RELEASE => return Err(other_release()),
                Frame::Failed(cause) => return Err(io::Error::other(cause)),
                Frame::Progress(progress) => on_progress(progress),
                Frame::Done(answer) => return Ok(answer),
            }
        }
    }

    fn receive_chunk(&self) -> io::Result<Read> {
        match self.receive::<Chunks>(|_| {})? {
            Ok(length) => Ok(Ok(self.receive_bytes(length)?.into())),
            Err(error) => Ok(Err(error)),
        }
    }

    async fn fetch(&self, id: ChunkId, kind: Kind) -> Read {
        if let Some(stand_in) = &self.stand_in {
            return stand_in.parts.repository.reader.chunk(id, kind).await;
        }
        self.send(Chunks { ids: vec![id], kind }.into())?;
        self.receive_chunk()?
    }

    async fn fetch_unless_cached(&self, id: ChunkId, kind: Kind) -> Read {
        if let Some(page) = self.merged_pages.get(&id) {
            return Ok(page.clone());
        }
        if kind == Kind::Data {
            return self.fetch(id, kind).await;
        }
        if let Some(page) = self.pages.borrow_mut().get(&id) {
            return Ok(page.clone());
        }
        let page = self.fetch(id, kind).await?;
        self.pages.borrow_mut().put(id, page.clone());
        Ok(page)
    }
}

fn other_release() -> io::Error {
    let advice = "with `systemctl --user restart kithfs`, or by stopping `kithfs daemon` and starting it again";
    io::Error::new(io::ErrorKind::Unsupported, format!("{OTHER_RELEASE} {advice}"))
}

fn stopped(_: io::Error) -> io::Error {
    io::Error::other("the daemon stopped before it had answered")
}

/// Reading from the socket blocks, so a client belongs in a job or on a command's own thread.
impl ChunkSource for Client {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        self.fetch_unless_cached(id, kind).boxed_local()
    }
}

impl ChunkStream for Client {
    /// The chunks occupy the socket, so all of them must be taken before anything else is asked.
    fn stream(&self, ids: Vec<ChunkId>) -> LocalBoxStream<'_, io::Result<Read>> {
        let count = ids.len();
        let request = Chunks { ids, kind: Kind::Bulk };
        if let Some(StandIn { parts, .. }) = &self.stand_in {
            return handlers::chunks(parts, request).map(Ok).boxed_local();
        }
        match self.send(request.into()) {
            Ok(()) => stream::repeat_with(|| self.receive_chunk()).take(count).boxed_local(),
            Err(error) => stream::iter([Err(error)]).boxed_local(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Shutdown;

    use super::*;

    /// Returns a client to which the daemon has already sent all that it will, and the daemon's end.
    fn answered_with(frames: &[Frame<u64>]) -> (Client, UnixStream) {
        let (ours, mut daemon) = UnixStream::pair().unwrap();
        for frame in frames {
            daemon.write_all(&encode(frame)).unwrap();
        }
        daemon.shutdown(Shutdown::Write).unwrap();
        (Client::new(ours, None), daemon)
    }

    #[test]
    fn progress_goes_to_the_caller_before_the_answer() {
        let progress = Progress { doing: "moving".into(), done_bytes: 1, total_bytes: 2 };
        let (client, mut daemon) = answered_with(&[Frame::Progress(progress.clone()), Frame::Done(7)]);
        let mut seen = Vec::new();
        assert_eq!(client.ask_with_progress(requests::Shed {}, |progress| seen.push(progress)).unwrap(), 7);
        assert_eq!(seen, [progress]);
        let mut request = [0; 6];
        daemon.read_exact(&mut request).unwrap();
        assert_eq!(request, [2, 0, 0, 0, VERSION, 19]);
    }

    #[test]
    fn another_release_is_told_apart_from_a_failure_and_from_silence() {
        let error_after = |frames: &[Frame<u64>]| {
            let (client, _daemon) = answered_with(frames);
            client.ask(requests::Shed {}).unwrap_err()
        };
        assert_eq!(error_after(&[Frame::Failed(OTHER_RELEASE.into())]).kind(), io::ErrorKind::Unsupported);
        assert_eq!(error_after(&[Frame::Failed("no room".into())]).to_string(), "no room");
        assert_eq!(error_after(&[]).to_string(), "the daemon stopped before it had answered");
    }
}
