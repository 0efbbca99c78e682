//! Builds files under their partial names, and names each once it is whole. Several batches are built at once.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use rustix::fs::{Advice, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::existing::kind_of;
use super::job::Setback;
use super::metadata;
use super::place::{Place, open};
use crate::format::tree::{Content, Node};
use crate::repository::tree::VolumePath;

/// A write of this size is sent on to the disk at once.
const EAGER_BYTES: usize = 256 << 10;

/// Whether a file's partial name is there from a restore that was interrupted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Afresh,
    Resume,
}

pub enum Operation {
    Begin { place: Place, node: Node, start: Start },
    Write(u64, Bytes),
    Fail(io::Error),
    End,
}

pub struct Building {
    place: Place,
    node: Node,
    file: io::Result<File>,
}

#[derive(Default)]
pub struct Built {
    /// The file that the next batch goes on with.
    pub unfinished: Option<Building>,
    /// The size of each file that is in place.
    pub sizes: Vec<u64>,
    pub setbacks: Vec<(Setback, VolumePath, io::Error)>,
    /// What ends the whole restore.
    pub failure: Option<io::Error>,
}

pub fn build(unfinished: Option<Building>, batch: Vec<Operation>) -> Built {
    let mut built = Built { unfinished, ..Built::default() };
    for operation in batch {
        if built.failure.is_some() {
            break;
        }
        match operation {
            Operation::Begin { place, node, start } => {
                let file = begin(&place, &node, start);
                built.unfinished = Some(Building { place, node, file });
            }
            Operation::Write(offset, bytes) => built.attempt(|file| write(file, offset, &bytes)),
            Operation::Fail(error) => built.attempt(|_| Err(error)),
            Operation::End => built.end(),
        }
    }
    built
}

impl Built {
    /// A failure spoils only the file being built, unless the disk is full. Then that file keeps its partial name.
    fn attempt(&mut self, write: impl FnOnce(&File) -> io::Result<()>) {
        let Some(Building { file, .. }) = &mut self.unfinished else { return };
        match file.as_ref().map_or(Ok(()), write) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                self.unfinished = None;
                self.failure = Some(error);
            }
            Err(error) => *file = Err(error),
            Ok(()) => {}
        }
    }

    fn end(&mut self) {
        let Some(Building { place, node, file }) = self.unfinished.take() else { return };
        let named = file.and_then(|file| {
            if let Err(error) = metadata::apply(file.as_fd(), &node) {
                self.setbacks.push((Setback::Inexact, place.path.clone(), error));
            }
            give_name(&place, &node)
        });
        if let Err(error) = named {
            discard(&place, &node);
            self.setbacks.push((Setback::Lost, place.path, error));
        } else if matches!(node.content, Content::File { .. }) {
            self.sizes.push(node.size());
        }
    }
}

/// Removes a partial name. Usually there is none, so a failure means nothing.
pub fn discard(place: &Place, node: &Node) {
    rustix::fs::unlinkat(&place.directory, &place.partial(node)[..], AtFlags::empty()).ok();
}

fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.write_all_at(bytes, offset)?;
    // The restore ends with a sync, which has little to wait for if the disk has been busy all along. This is only
    // advice, which a filesystem may refuse.
    if bytes.len() >= EAGER_BYTES {
        rustix::fs::fadvise(file, offset, NonZeroU64::new(bytes.len() as u64), Advice::DontNeed).ok();
    }
    Ok(())
}

pub fn begin(place: &Place, node: &Node, start: Start) -> io::Result<File> {
    let partial = &place.partial(node)[..];
    if start == Start::Resume && matches!(node.content, Content::File { .. }) {
        // It may have got its final mode just before the interruption.
        let as_path = open(&place.directory, partial, OFlags::PATH)?;
        rustix::fs::chmod(metadata::path_of(as_path.as_fd()), Mode::from_raw_mode(0o600))?;
        let file = open(&place.directory, partial, OFlags::WRONLY)?;
        file.set_len(node.size())?;
        return Ok(file);
    }
    let made = match create(place, partial, node) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            rustix::fs::unlinkat(&place.directory, partial, AtFlags::empty())?;
            create(place, partial, node)?
        }
        made => made?,
    };
    metadata::remove_inherited_acls(made.as_fd())?;
    Ok(made)
}

fn create(Place { directory, .. }: &Place, partial: &[u8], node: &Node) -> io::Result<File> {
    match &node.content {
        Content::File { data_bytes, .. } => {
            let file = open(directory, partial, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
            // A file with holes may end in one.
            if *data_bytes < node.size() {
                file.set_len(node.size())?;
            }
            return Ok(file);
        }
        Content::Symlink(target) => rustix::fs::symlinkat(&target[..], directory, partial)?,
        special => {
            let (kind, device) = kind_of(special);
            rustix::fs::mknodat(directory, partial, kind, Mode::from_raw_mode(0o600), device)?;
        }
    }
    open(directory, partial, OFlags::PATH)
}

pub fn give_name(place: &Place, node: &Node) -> io::Result<()> {
    let Place { directory, name, .. } = place;
    let partial = &place.partial(node)[..];
    let flags = if place.overwrites { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
    match rustix::fs::renameat_with(directory, partial, directory, &name[..], flags) {
        // Network filesystems lack the flag.
        Err(Errno::INVAL) if place.stat()?.is_none() => {
            Ok(rustix::fs::renameat(directory, partial, directory, &name[..])?)
        }
        renamed => Ok(renamed?),
    }
}
