//! The commands' side of the control socket.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, BufReader, Read as _, Write};
use std::num::NonZeroUsize;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures::StreamExt;
use lru::LruCache;
use serde::de::DeserializeOwned;

use super::output::{Bar, note};
use crate::backup::ReadError;
use crate::backup::history::{Listed, by_id};

use crate::backup::reader::{Kind, Read};
use crate::backup::remote::Remote;
use crate::backup::restore::Supplier;
use crate::backup::tree::Source;
use crate::daemon::control;
use crate::daemon::node::Node;
use crate::daemon::protocol::{Frame, History, MAX_ANSWER_BYTES, Newest, OTHER_RELEASE, Request, VERSION, frame};
use crate::disk::home::{Home, HomeLock};
use crate::format::ids::ChunkId;

use crate::settings::file::ConfigFile;

const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A daemon holds the lock for a moment before its socket is there.
const STARTUP_ATTEMPTS: usize = 100;

pub struct Client {
    stream: RefCell<BufReader<UnixStream>>,
    pages: RefCell<LruCache<ChunkId, Bytes>>,
    /// Those that only the merged tips have.
    merged_pages: HashMap<ChunkId, Bytes>,
    /// While this process stands in for the daemon, chunks need not pass through the socket.
    stand_in: Option<(Arc<Remote>, HomeLock)>,
}

impl Client {
    /// Whether there is no daemon, which would take in later what this command misses.
    pub fn is_standing_in(&self) -> bool {
        self.stand_in.is_some()
    }
    fn new(stream: UnixStream, stand_in: Option<(Arc<Remote>, HomeLock)>) -> Self {
        Self {
            stream: BufReader::new(stream).into(),
            pages: LruCache::new(CACHED_PAGES).into(),
            merged_pages: HashMap::new(),
            stand_in,
        }
    }

    /// None if no daemon runs.
    pub fn try_connect(home: &Home) -> Result<Option<Self>> {
        match control::connect(home) {
            Ok(stream) => Ok(Some(Self::new(stream, None))),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                Ok(None)
            }
            Err(error) => Err(crate::disk::files::naming(&home.socket)(error)).context("the daemon cannot be reached"),
        }
    }

    pub fn connect(home: &Home) -> Result<Self> {
        match Self::connect_or_lock(home)? {
            Ok(client) => Ok(client),
            Err(_) => bail!(
                "the daemon is not running. Start it with {}, or for now with {}",
                home.command("service install"),
                home.command("daemon")
            ),
        }
    }

    /// Without a daemon, this process stands in for one, as far as reading backups goes.
    pub fn connect_or_stand_in(home: &Home) -> Result<Self> {
        let lock = match Self::connect_or_lock(home)? {
            Ok(client) => return Ok(client),
            Err(lock) => lock,
        };
        let _runtime = super::runtime()?.enter();
        let node = Node::start(home, home.read_keys()?, ConfigFile::read(&home.config)?.settings()?, false)?;
        let (ours, theirs) = UnixStream::pair()?;
        theirs.set_nonblocking(true)?;
        tokio::spawn(control::serve(node.clone(), tokio::net::UnixStream::from_std(theirs)?));
        Ok(Self::new(ours, Some((node.remote.clone(), lock))))
    }

    fn connect_or_lock(home: &Home) -> Result<Result<Self, HomeLock>> {
        home.require_identity()?;
        for _ in 0..STARTUP_ATTEMPTS {
            if let Some(client) = Self::try_connect(home)? {
                return Ok(Ok(client));
            } else if let Some(lock) = home.try_lock()? {
                return Ok(Err(lock));
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        bail!("no daemon answers, and another kithfs command is using this machine's files; wait for it to end")
    }

    fn send(&self, request: &Request) -> io::Result<()> {
        self.stream.borrow_mut().get_mut().write_all(&frame(&(VERSION, request))).map_err(stopped)
    }

    fn receive<T: DeserializeOwned>(&self, bar: &mut Option<Bar>) -> io::Result<T> {
        let (mut stream, mut length) = (self.stream.borrow_mut(), [0; 4]);
        loop {
            stream.read_exact(&mut length).map_err(stopped)?;
            let mut bytes = vec![0; (u32::from_le_bytes(length) as usize).min(MAX_ANSWER_BYTES)];
            stream.read_exact(&mut bytes).map_err(stopped)?;
            match postcard::from_bytes(&bytes).map_err(|_| other_release())? {
                Frame::Failed(cause) if cause == OTHER_RELEASE => return Err(other_release()),
                Frame::Progress(progress) => bar.get_or_insert_with(Bar::new).show(progress),
                Frame::Failed(cause) => return Err(io::Error::other(cause)),
                Frame::Done(value) => return Ok(value),
            }
        }
    }

    /// Shows the progress meanwhile.
    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> io::Result<T> {
        self.send(request)?;
        self.receive(&mut None)
    }

    /// Says so if the list may be incomplete.
    pub fn history(&self) -> Result<History> {
        let history: History = self.ask(&Request::History)?;
        warn_of_doubts(history.gap.as_deref(), history.is_confirmed);
        Ok(history)
    }

    /// Says so if there may be a newer one. The pages of merged snapshots can be read through this client afterwards.
    pub fn newest(&mut self) -> Result<Newest> {
        let mut newest: Newest = self.ask(&Request::Newest)?;
        warn_of_doubts(newest.gap.as_deref(), newest.is_confirmed);
        let pages = newest.merged.iter_mut().flat_map(|merged| merged.pages.drain(..));
        self.merged_pages.extend(pages.map(|(id, bytes)| (id, bytes.into_vec().into())));
        Ok(newest)
    }

    fn receive_chunk(&self) -> io::Result<Read> {
        let length = match self.receive::<Result<u32, ReadError>>(&mut None)? {
            Ok(length) => (length as usize).min(MAX_ANSWER_BYTES),
            Err(error) => return Ok(Err(error)),
        };
        let mut bytes = vec![0; length];
        self.stream.borrow_mut().read_exact(&mut bytes).map_err(stopped)?;
        Ok(Ok(bytes.into()))
    }
}

impl History {
    pub fn with_released(self, client: &Client) -> Result<Self> {
        Ok(Self { released: client.ask(&Request::Released)?, ..self })
    }

    /// Adds the released snapshots if one of `ids` names no other.
    pub fn reaching(self, client: &Client, ids: &[String]) -> Result<Self> {
        if ids.iter().all(|id| by_id(&self.snapshots, id).is_ok()) { Ok(self) } else { self.with_released(client) }
    }

    /// In the order in which they were made.
    pub fn all(&self) -> Vec<Listed> {
        let mut all = [&self.released[..], &self.snapshots].concat();
        all.sort_by_key(|(_, snapshot)| snapshot.counter);
        all
    }
}

fn warn_of_doubts(gap: Option<&str>, is_confirmed: bool) {
    if let Some(gap) = gap {
        note(format_args!("warning: part of the index cannot be read, so snapshots may be missing: {gap}"));
    }
    if !is_confirmed {
        note("warning: no other member answers, so there may be newer snapshots");
    }
}

fn other_release() -> io::Error {
    let advice = "with `systemctl --user restart kithfs`, or by stopping `kithfs daemon` and starting it again";
    io::Error::new(io::ErrorKind::Unsupported, format!("{OTHER_RELEASE} {advice}"))
}

fn stopped(_: io::Error) -> io::Error {
    io::Error::other("the daemon stopped before it had answered")
}

impl Source for Client {
    fn chunk(&self, id: ChunkId, kind: Kind) -> Read {
        if let Some(page) = self.merged_pages.get(&id) {
            return Ok(page.clone());
        }
        let fetch = || match &self.stand_in {
            Some((remote, _)) => remote.chunk(id, kind),
            None => self.send(&Request::Chunks(vec![id], kind)).and_then(|()| self.receive_chunk())?,
        };
        if kind == Kind::Data { fetch() } else { self.pages.borrow_mut().try_get_or_insert(id, fetch).cloned() }
    }
}

impl Supplier for Client {
    fn stream(&self, ids: Vec<ChunkId>) -> Box<dyn Iterator<Item = io::Result<Read>> + '_> {
        if let Some((remote, _)) = &self.stand_in {
            let mut chunks = Box::pin(remote.stream(ids, Kind::Bulk));
            return Box::new(std::iter::from_fn(move || remote.runtime.block_on(chunks.next()).map(Ok)));
        }
        let count = ids.len();
        match self.send(&Request::Chunks(ids, Kind::Bulk)) {
            Ok(()) => Box::new((0..count).map(|_| self.receive_chunk())),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }
}
