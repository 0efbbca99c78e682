//! Carries out a restore's steps in batches, each fed by one stream of chunks.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use rustix::fs::{Advice, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::existing::{kind_of, open, stat};
use super::{Place, Setback, Supplier, Witness, metadata};
use crate::backup::ReadError;
use crate::backup::tree::VolumePath;
use crate::format::FormatError;
use crate::format::tree::{Content, Node, Slice};

const BATCH_STEPS: usize = 24 << 10;
/// Each is open until its batch is done.
const BATCH_DIRECTORIES: u64 = 8 << 10;
const EAGER_BYTES: usize = 256 << 10;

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
    Finish(Rc<OwnedFd>, Node, VolumePath),
    /// The same, for one that keeps its attributes.
    Leave,
}

struct Building {
    place: Place,
    node: Node,
    file: io::Result<File>,
}

pub struct Writer<'a> {
    supplier: &'a dyn Supplier,
    pub witness: &'a mut dyn Witness,
    steps: Vec<Step>,
    directories: u64,
    most_directories: u64,
    building: Option<Building>,
    last_lost: VolumePath,
}

impl<'a> Writer<'a> {
    pub fn new(supplier: &'a dyn Supplier, witness: &'a mut dyn Witness) -> Self {
        let most_directories = BATCH_DIRECTORIES.min(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 3);
        let (steps, directories, building, last_lost) = Default::default();
        Self { supplier, witness, steps, directories, most_directories, building, last_lost }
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
        self.directories = 0;
        for step in steps {
            match step {
                Step::Begin { place, node, resumes } => {
                    self.building = Some(Building { file: begin(&place, &node, resumes), place, node })
                }
                Step::Write(offset, slice) => {
                    let chunk = chunks.next().unwrap_or_else(|| Err(io::ErrorKind::UnexpectedEof.into()))?;
                    self.witness.advance(slice.length.into());
                    self.attempt(|file| {
                        let chunk = chunk.map_err(io::Error::other)?;
                        let bytes =
                            slice.of(&chunk).ok_or_else(|| io::Error::other(FormatError::Damaged("a chunk")))?;
                        file.write_all_at(bytes, offset).map(|()| start_writing(file, offset, bytes.len()))
                    })?;
                }
                Step::Fail(error) => self.attempt(|_| Err(io::Error::other(error)))?,
                Step::End => self.building.take().into_iter().for_each(|building| self.end(building)),
                Step::Link { first, place, node } => self.link(&first, &place, &node),
                Step::Finish(directory, node, path) => self.set_attributes(&directory, &node, &path),
                Step::Leave => {}
            }
        }
        Ok(())
    }

    /// A failure spoils only the file being built, unless the disk is full.
    fn attempt(&mut self, write: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
        let Some(Building { file, .. }) = &mut self.building else { return Ok(()) };
        match file.as_ref().map_or(Ok(()), write) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => return Err(error),
            Err(error) => *file = Err(error),
            Ok(()) => {}
        }
        Ok(())
    }

    fn end(&mut self, Building { place, node, file }: Building) {
        let named = file.and_then(|file| {
            self.set_attributes(&file, &node, &place.path);
            give_name(&place, &node)
        });
        match named {
            Ok(()) if matches!(node.content, Content::File { .. }) => self.witness.restored(node.size(), false),
            Ok(()) => {}
            Err(error) => self.lose(&place, &node, &error),
        }
    }

    fn link(&mut self, first: &Place, place: &Place, node: &Node) {
        let inode = |at: &Place| stat(&at.directory, &at.name).ok().flatten().map(|found| (found.st_dev, found.st_ino));
        if inode(place).is_some_and(|there| inode(first) == Some(there)) {
            return;
        }
        let partial = place.partial(node);
        _ = rustix::fs::unlinkat(&place.directory, &partial[..], AtFlags::empty());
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
            self.lose(place, node, &error);
        }
    }

    fn set_attributes(&mut self, file: &impl AsFd, node: &Node, path: &VolumePath) {
        if let Err(error) = metadata::apply(file.as_fd(), node) {
            self.witness.setback(Setback::Inexact, path, &error);
        }
    }

    fn lose(&mut self, place: &Place, node: &Node, error: &io::Error) {
        _ = rustix::fs::unlinkat(&place.directory, &place.partial(node)[..], AtFlags::empty());
        self.witness.setback(Setback::Lost, &place.path, error);
        self.last_lost = place.path.clone();
    }
}

/// The restore ends with a sync, which has little to wait for if the disk has been busy all along.
fn start_writing(file: &File, offset: u64, length: usize) {
    if length >= EAGER_BYTES {
        _ = rustix::fs::fadvise(file, offset, NonZeroU64::new(length as u64), Advice::DontNeed);
    }
}

fn begin(place: &Place, node: &Node, resumes: bool) -> io::Result<File> {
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
    create().or_else(|error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            rustix::fs::unlinkat(directory, partial, AtFlags::empty()).map_err(Into::into).and_then(|()| create())
        }
        _ => Err(error),
    })
}

fn copy(first: &Place, place: &Place, node: &Node) -> io::Result<File> {
    let mut file = begin(place, node, false)?;
    if matches!(node.content, Content::File { .. }) {
        io::copy(&mut open(&first.directory, &first.name, OFlags::RDONLY)?, &mut file)?;
    }
    Ok(file)
}

fn give_name(place: &Place, node: &Node) -> io::Result<()> {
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
