//! Chooses each file's way in, and keeps the steps in order that wait for chunks to reach the holders.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::direct::Direct;
use super::staged::{Incoming, read};
use super::{ImportError, Importer, Result, source};
use crate::format::chunker::Chunker;
use crate::format::tree::Attributes;
use crate::volume::inode::{Body, Ino};

/// An import that has less than both to copy does not wait for any holder.
const DIRECT_AT_BYTES: u64 = 8 << 20;
const DIRECT_AT_FILES: u64 = 512;
const MAX_WAITING: usize = 32 << 10;

pub enum Waiting {
    File(Box<Sent>),
    /// A name goes only after those that may stand for it have come.
    Deletion(Ino, Vec<u8>, PathBuf),
    /// Its time is set after its files have their names.
    Directory(Ino, Attributes),
}

pub struct Sent {
    incoming: Incoming,
    /// Those whose slices have not been taken from the direct way yet.
    chunks: usize,
    /// Whether all of it was sent.
    outcome: Result<bool>,
}

impl Importer<'_> {
    /// `stays_local` keeps it off the direct way.
    pub(super) fn bring_in(&mut self, mut incoming: Incoming, stays_local: bool) -> Result<()> {
        let found = &incoming.found;
        let is_large =
            self.read_bytes + found.len() >= DIRECT_AT_BYTES || self.imported.copied_files >= DIRECT_AT_FILES;
        let may_go = is_large && !stays_local && found.is_file() && found.nlink() == 1 && incoming.staged.is_none();
        if may_go && self.direct.is_none() {
            if self.marker.is_none() {
                self.marker = Some(self.stage(Body::File(Default::default()), None)?);
            }
            self.direct = Direct::start(self.uploader.clone(), self.meter.clone()).ok();
        }
        if !(may_go && self.is_direct()) {
            // Those that wait must not wait for a long copy.
            return match self.catch_up(found.len() >= DIRECT_AT_BYTES) {
                Ok(()) => self.copy_and_place(&mut incoming, &[]),
                error => self.place(&incoming, error),
            };
        }
        let file = self.watch.at(&incoming.path, || incoming.open())?;
        let mut sent = Box::new(Sent { incoming, chunks: 0, outcome: Ok(false) });
        let fresh = || Chunker::new(self.uploader.folder.remote.keys.chunker_seed());
        let mut chunker = self.chunker.take().unwrap_or_else(fresh);
        let is_sent = self.send(&file, &mut sent, &mut chunker);
        self.chunker = Some(chunker);
        let (outcome, verdict) = match is_sent {
            Ok(true) => {
                (Ok(true), sent.incoming.check_unchanged(self.watch.at(&sent.incoming.path, || file.metadata())))
            }
            outcome @ (Ok(false) | Err(ImportError::Source(_))) => (outcome, Ok(())),
            Err(error) => (Err(ImportError::Interrupted), Err(error)),
        };
        sent.outcome = outcome;
        self.waiting.push_back(Waiting::File(sent));
        verdict
    }

    fn is_direct(&self) -> bool {
        self.direct.as_ref().is_some_and(Direct::is_open)
    }

    /// False if the direct way closed meanwhile.
    fn send(&mut self, file: &std::fs::File, sent: &mut Sent, chunker: &mut Chunker) -> Result<bool> {
        let mut offset = 0;
        let watch = self.watch;
        let path = sent.incoming.path.clone();
        while let Some(data) =
            watch.at(&path, || source::next_data(file, &sent.incoming.found, offset)).filter(|_| self.is_direct())
        {
            let send = |at, chunk: &[u8]| {
                self.direct.iter_mut().for_each(|direct| direct.send(data.start + at, chunk));
                sent.chunks += 1;
                self.advance(chunk.len())?;
                self.finish_waiting()?;
                if let Some(direct) =
                    self.direct.as_ref().filter(|it| self.waiting.is_empty() && it.stored_chunks() > 0)
                {
                    let slices = direct.take(sent.chunks);
                    sent.chunks -= slices.len();
                    self.extend(&mut sent.incoming, &slices)?;
                }
                Ok(self.is_direct())
            };
            chunker.cut_each(
                data.end - data.start,
                |at, buffer| watch.at(&path, || read(file, data.start + at, buffer)),
                send,
            )?;
            offset = data.end;
        }
        Ok(self.is_direct())
    }

    /// Between files: finishes what need not wait any longer, or everything.
    pub(super) fn catch_up(&mut self, is_whole: bool) -> Result<()> {
        if let Some(direct) = self.direct.as_mut().filter(|_| is_whole || self.waiting.len() >= MAX_WAITING) {
            direct.close();
        }
        self.finish_waiting()?;
        self.direct.take_if(|direct| direct.has_ended_well());
        Ok(())
    }

    fn finish_waiting(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(next) = self.next_due() {
            let finished = match next {
                Waiting::File(sent) => self.finish_file(*sent),
                Waiting::Deletion(..) if outcome.is_err() => Ok(()),
                Waiting::Deletion(directory, name, path) => {
                    let deleted = self.delete(directory, &name);
                    self.note(&path, deleted)
                }
                Waiting::Directory(ino, attributes) => self.finish_directory(ino, &attributes),
            };
            // The rest must leave the staging directory all the same.
            outcome = outcome.and(finished);
        }
        outcome
    }

    fn next_due(&mut self) -> Option<Waiting> {
        match (self.waiting.front()?, &self.direct) {
            (Waiting::File(sent), Some(direct)) if direct.is_open() && direct.stored_chunks() < sent.chunks => None,
            _ => self.waiting.pop_front(),
        }
    }

    fn finish_file(&mut self, Sent { mut incoming, chunks, outcome }: Sent) -> Result<()> {
        let slices = self.direct.as_ref().map(|direct| direct.take(chunks)).unwrap_or_default();
        let placed = match outcome {
            Ok(true) if slices.len() == chunks => self.place_stored(&mut incoming, &slices),
            Ok(_) => self.copy_and_place(&mut incoming, &slices),
            Err(error) => self.place(&incoming, Err(error)),
        };
        self.note(&incoming.path, placed)
    }

    fn finish_directory(&self, ino: Ino, attributes: &Attributes) -> Result<()> {
        match self.with(|volume| volume.assume(ino, attributes, None)) {
            Ok(true) => self.uploader.folder.announce(ino, None),
            // It was deleted in the folder meanwhile.
            Ok(false) | Err(ImportError::Source(_)) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
