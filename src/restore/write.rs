//! Carries out a restore's steps in rounds, each fed by one stream of chunks.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;
use futures::StreamExt;
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::build::{Building, Built, Operation, Start, begin, build, discard, give_name};
use super::job::{ChunkStream, Listener, Setback};
use super::metadata;
use super::place::{Place, open};
use crate::format::FormatError;
use crate::format::chunker::MIN_CHUNK;
use crate::format::ids::ChunkId;
use crate::format::tree::{Content, Node, Slice};
use crate::repository::ReadError;
use crate::repository::tree::{Read, VolumePath};
use crate::runtime::{Task, Tasks};

const ROUND_STEPS: usize = 24 << 10;
/// Each directory is open until its round is done.
const ROUND_DIRECTORIES: u64 = 8 << 10;
/// With this many files, two batches are seldom in one directory, whose lock they would share.
const BATCH_OPERATIONS: usize = 1024;
const BATCH_BYTES: usize = 4 << 20;
const BATCHES_AT_ONCE: usize = 3;

pub enum Step {
    Begin {
        place: Place,
        node: Node,
        start: Start,
    },
    Write(u64, Slice),
    Fail(ReadError),
    End,
    Link {
        first: Place,
        place: Place,
        node: Node,
    },
    /// Everything in a directory is done.
    Finish(Arc<OwnedFd>, Node, VolumePath),
    /// The same, for a directory that keeps its attributes.
    Leave,
}

impl Step {
    fn chunk(&self) -> Option<ChunkId> {
        if let Self::Write(_, slice) = self { Some(slice.chunk) } else { None }
    }
}

fn most_open_directories() -> u64 {
    ROUND_DIRECTORIES.min(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 3)
}

/// The caller must `close` it.
#[derive(new)]
pub struct Writer<'a> {
    chunks: &'a dyn ChunkStream,
    tasks: &'a Tasks,
    pub listener: &'a mut dyn Listener,
    #[new(default)]
    steps: Vec<Step>,
    #[new(default)]
    directories: u64,
    #[new(value = "most_open_directories()")]
    most_directories: u64,
    #[new(default)]
    batch: Vec<Operation>,
    #[new(default)]
    batch_bytes: usize,
    #[new(default)]
    builders: VecDeque<Task<Built>>,
    #[new(default)]
    unfinished: Option<Building>,
    #[new(default)]
    last_lost: VolumePath,
}

impl Writer<'_> {
    pub async fn push(&mut self, step: Step) -> io::Result<()> {
        if matches!(step, Step::Finish(..) | Step::Leave) {
            self.directories += 1;
        }
        self.steps.push(step);
        if self.steps.len() >= ROUND_STEPS || self.directories >= self.most_directories {
            Box::pin(self.flush()).await
        } else {
            Ok(())
        }
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        let steps = std::mem::take(&mut self.steps);
        let mut chunks = self.chunks.stream(steps.iter().filter_map(Step::chunk).collect());
        let mut finished = Vec::new();
        self.directories = 0;
        for step in steps {
            match step {
                Step::Begin { place, node, start } => self.batch.push(Operation::Begin { place, node, start }),
                Step::Write(offset, slice) => {
                    let chunk = chunks.next().await.ok_or(io::ErrorKind::UnexpectedEof)??;
                    self.write(offset, slice, chunk).await?;
                }
                Step::Fail(error) => self.batch.push(Operation::Fail(io::Error::other(error))),
                Step::End => {
                    self.batch.push(Operation::End);
                    if self.batch.len() >= BATCH_OPERATIONS || self.batch_bytes >= BATCH_BYTES {
                        self.start_batch().await?;
                    }
                }
                Step::Link { first, place, node } => {
                    self.settle().await?;
                    self.link(&first, &place, &node);
                }
                Step::Finish(directory, node, path) => finished.push((directory, node, path)),
                Step::Leave => {}
            }
        }
        self.settle().await?;
        for (directory, node, path) in finished {
            if let Err(error) = metadata::apply(directory.as_fd(), &node) {
                self.setback(Setback::Inexact, path, &error);
            }
        }
        Ok(())
    }

    /// After a failure, writes what has arrived, so that the next run has less to fetch. Nothing is written afterwards.
    pub async fn close(mut self) {
        let mut outcome = self.start_batch().await;
        while !self.builders.is_empty() {
            outcome = outcome.and(self.wait_until_left(0).await);
        }
        if let Err(error) = outcome {
            tracing::debug!("the last of what had arrived was not written: {error}");
        }
    }

    async fn write(&mut self, offset: u64, slice: Slice, chunk: Read) -> io::Result<()> {
        self.listener.advance(slice.length.into());
        self.batch.push(match cut(slice, chunk) {
            Ok(bytes) => Operation::Write(offset, bytes),
            Err(error) => Operation::Fail(error),
        });
        self.batch_bytes += slice.length as usize;
        // A batch that ends within a file holds the next one up, so it may grow larger.
        if self.batch_bytes >= 2 * BATCH_BYTES { self.start_batch().await } else { Ok(()) }
    }

    async fn start_batch(&mut self) -> io::Result<()> {
        let may_run_beside = match self.batch.first() {
            None => return Ok(()),
            Some(Operation::Begin { .. }) => BATCHES_AT_ONCE - 1,
            // It goes on with the file that the last batch began.
            Some(_) => 0,
        };
        self.wait_until_left(may_run_beside).await?;
        let unfinished = self.unfinished.take();
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        self.builders.push_back(self.tasks.blocking(move || build(unfinished, batch)));
        Ok(())
    }

    /// Returns once every step so far is carried out.
    async fn settle(&mut self) -> io::Result<()> {
        self.start_batch().await?;
        self.wait_until_left(0).await
    }

    async fn wait_until_left(&mut self, left: usize) -> io::Result<()> {
        while self.builders.len() > left
            && let Some(builder) = self.builders.pop_front()
        {
            let built = builder.await;
            self.unfinished = built.unfinished;
            for bytes in built.sizes {
                self.listener.restored(bytes);
            }
            for (kind, path, error) in built.setbacks {
                self.setback(kind, path, &error);
            }
            if let Some(failure) = built.failure {
                return Err(failure);
            }
        }
        Ok(())
    }

    fn link(&mut self, first: &Place, place: &Place, node: &Node) {
        let inode = |at: &Place| at.stat().ok().flatten().map(|found| (found.st_dev, found.st_ino));
        if inode(place).is_some_and(|there| inode(first) == Some(there)) {
            return;
        }
        discard(place, node);
        let linked = match first.link_to(&place.directory, &place.partial(node)) {
            Err(Errno::NOENT) if self.last_lost == place.path => return,
            Err(Errno::NOENT) => Err(io::Error::other("it is another name of a file that was not restored")),
            Err(Errno::PERM | Errno::XDEV | Errno::OPNOTSUPP) => self.copy(first, place, node),
            linked => linked.map_err(Into::into),
        };
        if let Err(error) = linked.and_then(|()| give_name(place, node)) {
            discard(place, node);
            self.setback(Setback::Lost, place.path.clone(), &error);
        }
    }

    /// A filesystem without hard links gets copies.
    fn copy(&mut self, first: &Place, place: &Place, node: &Node) -> io::Result<()> {
        let mut file: File = begin(place, node, Start::Afresh)?;
        if matches!(node.content, Content::File { .. }) {
            io::copy(&mut open(&first.directory, &first.name, OFlags::RDONLY)?, &mut file)?;
        }
        self.listener.setback(Setback::Inexact, &place.path, &"it is a copy: a hard link cannot be made there");
        // The path is reported as inexact already.
        metadata::apply(file.as_fd(), node).ok();
        Ok(())
    }

    fn setback(&mut self, kind: Setback, path: VolumePath, error: &io::Error) {
        self.listener.setback(kind, &path, error);
        if kind == Setback::Lost {
            self.last_lost = path;
        }
    }
}

/// A small slice is copied, or it would hold its whole block in memory.
fn cut(slice: Slice, chunk: Read) -> io::Result<Bytes> {
    let chunk = chunk.map_err(io::Error::other)?;
    let bytes = slice.of(&chunk).ok_or_else(|| io::Error::other(FormatError::Damaged("a chunk")))?;
    Ok(if bytes.len() < MIN_CHUNK { Bytes::copy_from_slice(bytes) } else { chunk.slice_ref(bytes) })
}
