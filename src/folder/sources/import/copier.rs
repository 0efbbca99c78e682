//! Chooses each file's way in, directly to the holders or through the local disk, and keeps the steps in order that
//! wait for chunks to reach the holders.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use derive_new::new;

use super::destination::{Destination, Incoming, Staged};
use super::direct::{DirectUpload, DirectUploader};
use super::disk;
use super::job::{COPY_BYTES, ImportError, Job, Result};
use crate::folder::snapshot::Schedule;
use crate::format::chunker::Chunker;
use crate::format::keys::Keys;
use crate::format::tree::{Attributes, Slice};
use crate::runtime::report;
use crate::volume::Volume;
use crate::volume::attributes::SetIdBits;
use crate::volume::inode::{Body, Ino};

/// An import that has less than both to copy does not wait for any holder.
const DIRECT_AT_BYTES: u64 = 8 << 20;
const DIRECT_AT_FILES: u64 = 512;
const MAX_WAITING: usize = 32 << 10;
const DRAIN_AT_BYTES: u64 = 32 << 20;
/// This is the most that an import runs ahead of its upload, while holders take it. In a circle that is too small for
/// the direct way, all of an import comes through the local disk, and its progress is to be that of the upload.
const WAIT_AT_BYTES: u64 = 64 << 20;

/// Whether a file's content may stay off the local disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Locality {
    Anywhere,
    /// It may be pinned or ignored.
    Local,
}

pub enum Step {
    File(Box<Sent>),
    /// A name goes only after those that may stand for it have come.
    Deletion {
        directory: Ino,
        name: Vec<u8>,
        path: PathBuf,
    },
    /// A directory's time is set after its files have their names.
    Directory(Ino, Attributes),
}

/// A file that went the direct way.
pub struct Sent {
    incoming: Incoming,
    /// How many of its chunks have not been taken from the direct upload yet.
    chunks: usize,
    /// Whether all of it was sent.
    outcome: Result<bool>,
}

/// What copiers need of the folder.
#[derive(new)]
pub struct Copying {
    keys: Arc<Keys>,
    volume: Arc<Volume>,
    schedule: Arc<Schedule>,
    direct: Arc<DirectUploader>,
}

#[derive(new)]
pub struct Copier<'a> {
    copying: &'a Copying,
    job: Job<'a>,
    #[new(value = "vec![0; COPY_BYTES]")]
    buffer: Vec<u8>,
    /// It is kept for the sake of its buffer.
    #[new(default)]
    chunker: Option<Chunker>,
    /// Once it has given up, it stays closed for this import.
    #[new(default)]
    direct: Option<DirectUpload>,
    #[new(default)]
    waiting: VecDeque<Step>,
    /// While anything is staged, rounds keep this device's claim on packs that no file refers to yet.
    #[new(default)]
    marker: Option<Staged>,
    #[new(default)]
    read_bytes: u64,
    #[new(value = "true")]
    is_uploading: bool,
}

impl Copier<'_> {
    /// Queues a step behind the files that are on their way.
    pub fn enqueue(&mut self, step: Step) {
        self.waiting.push_back(step);
    }

    pub async fn copy(&mut self, to: &mut Destination<'_>, mut incoming: Incoming, locality: Locality) -> Result<()> {
        let found = &incoming.found;
        let is_large = self.read_bytes + found.len() >= DIRECT_AT_BYTES || to.copied_files() >= DIRECT_AT_FILES;
        let is_plain_file = found.is_file() && found.nlink() == 1 && incoming.staged.is_none();
        let may_go_direct = is_large && is_plain_file && locality == Locality::Anywhere;
        if may_go_direct && self.direct.is_none() {
            if self.marker.is_none() {
                self.marker = Some(to.stage(Body::File(Default::default())).await?);
            }
            self.direct = Some(self.copying.direct.start(self.job.meter.clone()));
        }
        if may_go_direct && self.is_direct_open() {
            return self.send_direct(to, incoming).await;
        }
        // The files that are on their way would otherwise get their names only after this long copy.
        let caught_up =
            if found.len() >= DIRECT_AT_BYTES { self.finish_all(to).await } else { self.finish_due(to).await };
        match caught_up {
            Ok(()) => self.copy_locally(to, &mut incoming, &[]).await,
            Err(error) => to.discard(&incoming, error).await,
        }
    }

    fn is_direct_open(&self) -> bool {
        self.direct.as_ref().is_some_and(DirectUpload::is_open)
    }

    /// Counts bytes that were read, and notices if nobody waits for the import any more.
    fn advance(&mut self, bytes: usize) -> Result<()> {
        self.read_bytes += bytes as u64;
        report(self.job.meter, "importing", self.read_bytes, 0);
        if self.job.meter.is_closed() { Err(ImportError::Interrupted) } else { Ok(()) }
    }

    /// Takes what follows `stored` through the local disk.
    async fn copy_locally(
        &mut self,
        to: &mut Destination<'_>,
        incoming: &mut Incoming,
        stored: &[(u64, Slice)],
    ) -> Result<()> {
        if let Err(error) = self.fill(to, incoming, stored).await {
            return to.discard(incoming, error).await;
        }
        to.place(incoming).await?;
        let now = self.job.watch.at(&incoming.path, || incoming.path.symlink_metadata());
        Ok(disk::check_unchanged(&incoming.found, now)?)
    }

    async fn fill(&mut self, to: &mut Destination<'_>, incoming: &mut Incoming, stored: &[(u64, Slice)]) -> Result<()> {
        let ino = to.extend(incoming, stored).await?;
        if !incoming.has_content() {
            return Ok(());
        }
        let Incoming { path, found, .. } = &*incoming;
        let watch = self.job.watch;
        let file = watch.at(path, || disk::open(path))?;
        let mut offset = to.with(|volume| volume.inode(ino)).await?.file().map_or(0, |file| file.size);
        while let Some(data) = watch.at(path, || disk::next_data(&file, found, offset)) {
            let length = (data.end - data.start).min(COPY_BYTES as u64) as usize;
            watch.at(path, || disk::read(&file, data.start, &mut self.buffer[..length]))?;
            to.with(|volume| volume.write_at(ino, data.start, &self.buffer[..length], SetIdBits::Keep)).await?;
            offset = data.start + length as u64;
            self.keep_pace().await;
            self.advance(length)?;
        }
        Ok(())
    }

    /// Lets the upload keep up, so that the copy takes little disk. With the holders away it goes on regardless.
    async fn keep_pace(&mut self) {
        let Copying { volume, schedule, .. } = self.copying;
        self.is_uploading |= schedule.rounds().problem.is_none();
        if self.is_uploading && volume.totals().pending_bytes >= DRAIN_AT_BYTES {
            schedule.drain();
        }
        let mut draining = schedule.begin_draining();
        while self.is_uploading && volume.totals().pending_bytes >= WAIT_AT_BYTES && !self.job.meter.is_closed() {
            self.is_uploading = draining.wait().await;
        }
    }

    async fn send_direct(&mut self, to: &mut Destination<'_>, incoming: Incoming) -> Result<()> {
        let watch = self.job.watch;
        let file = watch.at(&incoming.path, || disk::open(&incoming.path))?;
        let mut sent = Box::new(Sent { incoming, chunks: 0, outcome: Ok(false) });
        let mut chunker = self.chunker.take().unwrap_or_else(|| Chunker::new(self.copying.keys.chunker_seed()));
        let outcome = self.send_chunks(to, &file, &mut sent, &mut chunker).await;
        self.chunker = Some(chunker);

        let mut result = Ok(());
        sent.outcome = match outcome {
            Ok(true) => {
                let now = watch.at(&sent.incoming.path, || file.metadata());
                result = disk::check_unchanged(&sent.incoming.found, now).map_err(ImportError::from);
                Ok(true)
            }
            Ok(false) | Err(ImportError::Source(_)) => outcome,
            // This failure ends the import. The file is queued all the same, so that it leaves the staging directory.
            Err(error) => {
                result = Err(error);
                Err(ImportError::Interrupted)
            }
        };
        self.waiting.push_back(Step::File(sent));
        result
    }

    /// Returns false if the direct way closed meanwhile.
    async fn send_chunks(
        &mut self,
        to: &mut Destination<'_>,
        file: &File,
        sent: &mut Sent,
        chunker: &mut Chunker,
    ) -> Result<bool> {
        let watch = self.job.watch;
        let path = sent.incoming.path.clone();
        let mut offset = 0;
        while let Some(data) = watch.at(&path, || disk::next_data(file, &sent.incoming.found, offset)) {
            let read = |at, buffer: &mut [u8]| watch.at(&path, || disk::read(file, data.start + at, buffer));
            let mut chunks = chunker.cut(data.end - data.start);
            while let Some((at, chunk)) = chunks.next(read)? {
                let Some(direct) = self.direct.as_mut().filter(|direct| direct.is_open()) else { return Ok(false) };
                direct.send(data.start + at, chunk).await;
                sent.chunks += 1;
                self.advance(chunk.len())?;
                self.finish_ready(to).await?;
                self.stage_stored(to, sent).await?;
            }
            offset = data.end;
        }
        Ok(self.is_direct_open())
    }

    /// With nothing ahead of it in the queue, a long file takes its slices as they become safe.
    async fn stage_stored(&mut self, to: &mut Destination<'_>, sent: &mut Sent) -> Result<()> {
        if let Some(direct) = &self.direct
            && self.waiting.is_empty()
            && direct.stored_chunks() > 0
        {
            let slices = direct.take(sent.chunks);
            sent.chunks -= slices.len();
            to.extend(&mut sent.incoming, &slices).await?;
        }
        Ok(())
    }

    /// Finishes the steps that need not wait any longer. It is called between files.
    pub async fn finish_due(&mut self, to: &mut Destination<'_>) -> Result<()> {
        if self.waiting.len() >= MAX_WAITING {
            self.close_direct().await;
        }
        self.finish_ready(to).await?;
        self.direct.take_if(|direct| direct.has_ended_well());
        Ok(())
    }

    pub async fn finish_all(&mut self, to: &mut Destination<'_>) -> Result<()> {
        self.close_direct().await;
        self.finish_due(to).await
    }

    /// Finishes every step, and leaves nothing staged.
    pub async fn close(mut self, to: &mut Destination<'_>) -> Result<()> {
        let finished = self.finish_all(to).await;
        let unstaged = match &self.marker {
            Some(marker) => to.unstage(marker).await,
            None => Ok(()),
        };
        finished.and(unstaged)
    }

    async fn close_direct(&mut self) {
        if let Some(direct) = &mut self.direct {
            direct.close().await;
        }
    }

    async fn finish_ready(&mut self, to: &mut Destination<'_>) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(step) = self.next_ready() {
            let finished = match step {
                Step::File(sent) => Box::pin(self.finish_file(to, *sent)).await,
                Step::Deletion { .. } if outcome.is_err() => Ok(()),
                Step::Deletion { directory, name, path } => {
                    let deleted = to.delete(directory, &name).await;
                    to.note(&path, deleted)
                }
                Step::Directory(ino, attributes) => match to.set_attributes(ino, &attributes, None).await {
                    // It was deleted in the folder meanwhile.
                    Err(ImportError::Source(_)) => Ok(()),
                    outcome => outcome,
                },
            };
            // After a failure the other files must still leave the staging directory.
            outcome = outcome.and(finished);
        }
        outcome
    }

    fn next_ready(&mut self) -> Option<Step> {
        match (self.waiting.front()?, &self.direct) {
            (Step::File(sent), Some(direct)) if direct.is_open() && direct.stored_chunks() < sent.chunks => None,
            _ => self.waiting.pop_front(),
        }
    }

    async fn finish_file(
        &mut self,
        to: &mut Destination<'_>,
        Sent { mut incoming, chunks, outcome }: Sent,
    ) -> Result<()> {
        let slices = self.direct.as_ref().map(|direct| direct.take(chunks)).unwrap_or_default();
        let placed = match outcome {
            Ok(true) if slices.len() == chunks => to.place_stored(&mut incoming, &slices).await,
            Ok(_) => self.copy_locally(to, &mut incoming, &slices).await,
            Err(error) => to.discard(&incoming, error).await,
        };
        to.note(&incoming.path, placed)
    }
}
