//! Builds files under their partial names, and names each once it is whole. Several parcels are built at once.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use rustix::fs::{Advice, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::existing::{kind_of, open, stat};
use super::{Place, Setback, metadata};
use crate::backup::tree::VolumePath;
use crate::format::tree::{Content, Node};

const EAGER_BYTES: usize = 256 << 10;

pub enum Task {
    Begin { place: Place, node: Node, resumes: bool },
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
    /// The file that the next parcel goes on with.
    pub unfinished: Option<Building>,
    /// The size of each file that is in place.
    pub sizes: Vec<u64>,
    pub setbacks: Vec<(Setback, VolumePath, io::Error)>,
    /// What ends the whole restore.
    pub failure: Option<io::Error>,
}

pub fn build(unfinished: Option<Building>, parcel: Vec<Task>) -> Built {
    let mut built = Built { unfinished, ..Built::default() };
    for task in parcel {
        match task {
            _ if built.failure.is_some() => break,
            Task::Begin { place, node, resumes } => {
                built.unfinished = Some(Building { file: begin(&place, &node, resumes), place, node })
            }
            Task::Write(offset, bytes) => built
                .attempt(|file| file.write_all_at(&bytes, offset).map(|()| start_writing(file, offset, bytes.len()))),
            Task::Fail(error) => built.attempt(|_| Err(error)),
            Task::End => built.end(),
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
                (self.unfinished, self.failure) = (None, Some(error))
            }
            Err(error) => *file = Err(error),
            Ok(()) => {}
        }
    }

    fn end(&mut self) {
        let Some(Building { place, node, file }) = self.unfinished.take() else { return };
        let named = file.and_then(|file| {
            let flaw = metadata::apply(file.as_fd(), &node).err();
            self.setbacks.extend(flaw.map(|error| (Setback::Inexact, place.path.clone(), error)));
            give_name(&place, &node)
        });
        match named {
            Ok(()) => self.sizes.extend(matches!(node.content, Content::File { .. }).then(|| node.size())),
            Err(error) => {
                discard(&place, &node);
                self.setbacks.push((Setback::Lost, place.path, error));
            }
        }
    }
}

pub fn discard(place: &Place, node: &Node) {
    _ = rustix::fs::unlinkat(&place.directory, &place.partial(node)[..], AtFlags::empty());
}

/// The restore ends with a sync, which has little to wait for if the disk has been busy all along.
fn start_writing(file: &File, offset: u64, length: usize) {
    if length >= EAGER_BYTES {
        _ = rustix::fs::fadvise(file, offset, NonZeroU64::new(length as u64), Advice::DontNeed);
    }
}

pub fn begin(place: &Place, node: &Node, resumes: bool) -> io::Result<File> {
    let (directory, partial) = (&place.directory, &place.partial(node)[..]);
    let is_file = matches!(node.content, Content::File { .. });
    if resumes && is_file {
        // It may have got its final mode just before the interruption.
        rustix::fs::chmod(
            metadata::path_of(open(directory, partial, OFlags::PATH)?.as_fd()),
            Mode::from_raw_mode(0o600),
        )?;
        return open(directory, partial, OFlags::WRONLY).and_then(|file| file.set_len(node.size()).map(|()| file));
    }
    let create = || match (&node.content, kind_of(&node.content)) {
        (Content::File { data_bytes, .. }, _) => {
            let file = open(directory, partial, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
            if *data_bytes < node.size() { file.set_len(node.size()).map(|()| file) } else { Ok(file) }
        }
        (Content::Symlink(target), _) => {
            rustix::fs::symlinkat(&target[..], directory, partial)?;
            open(directory, partial, OFlags::PATH)
        }
        (_, (kind, device)) => {
            rustix::fs::mknodat(directory, partial, kind, Mode::from_raw_mode(0o600), device)?;
            open(directory, partial, OFlags::PATH)
        }
    };
    let made = create().or_else(|error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            rustix::fs::unlinkat(directory, partial, AtFlags::empty()).map_err(Into::into).and_then(|()| create())
        }
        _ => Err(error),
    })?;
    metadata::disinherit(made.as_fd()).map(|()| made)
}

pub fn give_name(place: &Place, node: &Node) -> io::Result<()> {
    let (directory, partial) = (&place.directory, &place.partial(node)[..]);
    let flags = if place.overwrites { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
    Ok(match rustix::fs::renameat_with(directory, partial, directory, &place.name[..], flags) {
        // Network filesystems lack the flag.
        Err(Errno::INVAL) if stat(directory, &place.name)?.is_none() => {
            rustix::fs::renameat(directory, partial, directory, &place.name[..])
        }
        other => other,
    }?)
}
