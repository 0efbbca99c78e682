//! Carries out a restore's steps in batches, each fed by one stream of chunks.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use rustix::fs::{AtFlags, OFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::build::{Building, Built, Task, begin, build, discard, give_name};
use super::existing::{open, stat};
use super::{Place, Setback, Supplier, Witness, metadata};
use crate::backup::ReadError;
use crate::backup::reader::Read;
use crate::backup::tree::VolumePath;
use crate::format::FormatError;
use crate::format::chunker::MIN_CHUNK;
use crate::format::tree::{Content, Node, Slice};

const BATCH_STEPS: usize = 24 << 10;
/// Each is open until its batch is done.
const BATCH_DIRECTORIES: u64 = 8 << 10;
/// Enough files that two parcels are seldom in one directory, whose lock they would share.
const PARCEL_TASKS: usize = 1024;
const PARCEL_BYTES: usize = 4 << 20;
const PARCELS_AT_ONCE: usize = 3;

pub enum Step {
    Begin {
        place: Place,
        node: Node,
        resumes: bool,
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
    /// The same, for one that keeps its attributes.
    Leave,
}

pub struct Writer<'a> {
    supplier: &'a dyn Supplier,
    pub witness: &'a mut dyn Witness,
    steps: Vec<Step>,
    directories: u64,
    most_directories: u64,
    parcel: Vec<Task>,
    parcel_bytes: usize,
    builders: VecDeque<JoinHandle<Built>>,
    unfinished: Option<Building>,
    last_lost: VolumePath,
}

impl<'a> Writer<'a> {
    pub fn new(supplier: &'a dyn Supplier, witness: &'a mut dyn Witness) -> Self {
        let most_directories = BATCH_DIRECTORIES.min(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 3);
        let (steps, directories, parcel, parcel_bytes, builders, unfinished, last_lost) = Default::default();
        Self {
            supplier,
            witness,
            steps,
            directories,
            most_directories,
            parcel,
            parcel_bytes,
            builders,
            unfinished,
            last_lost,
        }
    }

    pub fn push(&mut self, step: Step) -> io::Result<()> {
        self.directories += u64::from(matches!(step, Step::Finish(..) | Step::Leave));
        self.steps.push(step);
        if self.steps.len() >= BATCH_STEPS || self.directories >= self.most_directories { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let steps = std::mem::take(&mut self.steps);
        let ids =
            steps.iter().filter_map(|step| if let Step::Write(_, slice) = step { Some(slice.chunk) } else { None });
        let mut chunks = self.supplier.stream(ids.collect());
        let mut finished = Vec::new();
        self.directories = 0;
        for step in steps {
            match step {
                Step::Begin { place, node, resumes } => self.parcel.push(Task::Begin { place, node, resumes }),
                Step::Write(offset, slice) => {
                    let chunk = chunks.next().unwrap_or_else(|| Err(io::ErrorKind::UnexpectedEof.into()))?;
                    self.witness.advance(slice.length.into());
                    self.parcel.push(cut(slice, chunk).map_or_else(Task::Fail, |bytes| Task::Write(offset, bytes)));
                    self.parcel_bytes += slice.length as usize;
                    // A parcel that ends within a file holds the next one up.
                    (self.parcel_bytes >= 2 * PARCEL_BYTES).then(|| self.post()).transpose()?;
                }
                Step::Fail(error) => self.parcel.push(Task::Fail(io::Error::other(error))),
                Step::End => {
                    self.parcel.push(Task::End);
                    let is_full = self.parcel.len() >= PARCEL_TASKS || self.parcel_bytes >= PARCEL_BYTES;
                    is_full.then(|| self.post()).transpose()?;
                }
                Step::Link { first, place, node } => self.settle().map(|()| self.link(&first, &place, &node))?,
                Step::Finish(directory, node, path) => finished.push((directory, node, path)),
                Step::Leave => {}
            }
        }
        self.settle()?;
        for (directory, node, path) in finished {
            _ = metadata::apply(directory.as_fd(), &node).map_err(|error| self.setback(Setback::Inexact, path, &error));
        }
        Ok(())
    }

    fn post(&mut self) -> io::Result<()> {
        let Some(first) = self.parcel.first() else { return Ok(()) };
        self.wait(if matches!(first, Task::Begin { .. }) { PARCELS_AT_ONCE - 1 } else { 0 })?;
        let (unfinished, parcel) = (self.unfinished.take(), std::mem::take(&mut self.parcel));
        self.parcel_bytes = 0;
        self.builders.push_back(thread::Builder::new().spawn(move || build(unfinished, parcel))?);
        Ok(())
    }

    /// Returns once every step so far is carried out.
    fn settle(&mut self) -> io::Result<()> {
        self.post().and_then(|()| self.wait(0))
    }

    fn wait(&mut self, left: usize) -> io::Result<()> {
        while self.builders.len() > left
            && let Some(builder) = self.builders.pop_front()
        {
            let built = builder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            self.unfinished = built.unfinished;
            built.sizes.into_iter().for_each(|bytes| self.witness.restored(bytes, false));
            built.setbacks.into_iter().for_each(|(kind, path, error)| self.setback(kind, path, &error));
            built.failure.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn link(&mut self, first: &Place, place: &Place, node: &Node) {
        let inode = |at: &Place| stat(&at.directory, &at.name).ok().flatten().map(|found| (found.st_dev, found.st_ino));
        if inode(place).is_some_and(|there| inode(first) == Some(there)) {
            return;
        }
        let partial = place.partial(node);
        discard(place, node);
        let linked = match rustix::fs::linkat(
            &first.directory,
            &first.name[..],
            &place.directory,
            &partial[..],
            AtFlags::empty(),
        ) {
            Err(Errno::NOENT) if self.last_lost == place.path => return,
            Err(Errno::NOENT) => Err(io::Error::other("it is another name of a file that was not restored")),
            // A filesystem without hard links gets copies.
            Err(Errno::PERM | Errno::XDEV | Errno::OPNOTSUPP) => copy(first, place, node).map(|file| {
                self.witness.setback(Setback::Inexact, &place.path, &"it is a copy: a hard link cannot be made there");
                _ = metadata::apply(file.as_fd(), node);
            }),
            other => other.map_err(Into::into),
        };
        if let Err(error) = linked.and_then(|()| give_name(place, node)) {
            discard(place, node);
            self.setback(Setback::Lost, place.path.clone(), &error);
        }
    }

    fn setback(&mut self, kind: Setback, path: VolumePath, error: &io::Error) {
        self.witness.setback(kind, &path, error);
        if kind == Setback::Lost {
            self.last_lost = path;
        }
    }
}

/// What has arrived is written, so that the next run has less to fetch, and nothing is written afterwards.
impl Drop for Writer<'_> {
    fn drop(&mut self) {
        _ = self.post();
        while self.wait(0).is_err() {}
    }
}

/// A small slice is copied, or it would hold its whole block in memory.
fn cut(slice: Slice, chunk: Read) -> io::Result<Bytes> {
    let chunk = chunk.map_err(io::Error::other)?;
    let bytes = slice.of(&chunk).ok_or_else(|| io::Error::other(FormatError::Damaged("a chunk")))?;
    Ok(if bytes.len() < MIN_CHUNK { Bytes::copy_from_slice(bytes) } else { chunk.slice_ref(bytes) })
}

fn copy(first: &Place, place: &Place, node: &Node) -> io::Result<File> {
    let mut file = begin(place, node, false)?;
    if matches!(node.content, Content::File { .. }) {
        io::copy(&mut open(&first.directory, &first.name, OFlags::RDONLY)?, &mut file)?;
    }
    Ok(file)
}
