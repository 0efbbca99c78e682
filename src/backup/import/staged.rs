//! Builds a file out of sight, from its source or from slices that holders have, and gives it its name.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use super::{COPY_BYTES, ImportError, Importer, Result, refusal, source};
use crate::backup::report;
use crate::format::tree::{Attributes, Slice};
use crate::volume::Volume;
use crate::volume::attributes::Maker;
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::Rename;

const DRAIN_AT_BYTES: u64 = 32 << 20;
/// The most that an import runs ahead of its upload, while holders take it. In a circle that is too small for the direct
/// way all of an import comes this way, and its progress is to be that of the upload.
const WAIT_AT_BYTES: u64 = 64 << 20;

/// Something in the source, other than a directory, on its way to a name.
pub struct Incoming {
    pub path: PathBuf,
    pub found: Metadata,
    pub directory: Ino,
    pub name: Vec<u8>,
    /// With its origin. None for a further name of a file, which must not get a newer stamp than its bytes.
    pub attributes: Option<(Attributes, Option<u64>)>,
    pub staged: Option<Staged>,
}

/// An inode that is held, and its name in the staging directory.
pub type Staged = (Ino, Vec<u8>);

pub fn read(file: &File, offset: u64, buffer: &mut [u8]) -> Result<()> {
    Ok(file.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("it shrank while it was read"),
        _ => error,
    })?)
}

impl Incoming {
    fn has_content(&self) -> bool {
        self.attributes.is_some() && self.found.is_file()
    }

    pub fn open(&self) -> io::Result<File> {
        File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(&self.path)
    }

    pub fn check_unchanged(&self, now: io::Result<Metadata>) -> Result<()> {
        let state = |found: &Metadata| (found.ino(), found.len(), found.mtime(), found.mtime_nsec());
        if self.found.is_file() && now.is_ok_and(|now| state(&now) != state(&self.found)) {
            return refusal("it changed while it was read, so its copy may mix two versions; import it again");
        }
        Ok(())
    }
}

impl Importer<'_> {
    /// A new inode, or a further name of `linked`.
    pub(super) fn stage(&mut self, body: Body, linked: Option<Ino>) -> Result<Staged> {
        self.last_alias += 1;
        let alias = format!("{:x}", self.last_alias).into_bytes();
        let ino = self.with(|volume| match linked {
            Some(ino) => volume.link(ino, Ino::STAGING, &alias).map(|_| ino),
            None => volume.make(Ino::STAGING, Some(&alias), body.clone(), Maker::own(0o600)).map(|(ino, _)| ino),
        })?;
        Ok((ino, alias))
    }

    pub(super) fn unstage(&self, (ino, alias): &Staged) -> Result<()> {
        self.with(|volume| volume.remove(Ino::STAGING, alias, false))?;
        self.with(|volume| volume.release(*ino, 1))
    }

    /// Stages it, if it is not yet, and adds slices to its end.
    pub(super) fn extend(&mut self, incoming: &mut Incoming, slices: &[(u64, Slice)]) -> Result<Ino> {
        let ino = match &incoming.staged {
            Some((ino, _)) => *ino,
            None => incoming.staged.insert(self.stage(Body::File(Default::default()), None)?).0,
        };
        (!slices.is_empty()).then(|| self.with(|volume| volume.append_stored(ino, slices))).transpose()?;
        Ok(ino)
    }

    /// `slices` are the last of a file that holders have whole.
    pub(super) fn place_stored(&mut self, incoming: &mut Incoming, slices: &[(u64, Slice)]) -> Result<()> {
        let Incoming { found, directory, name, attributes, staged, .. } = &*incoming;
        if let (Some((attributes, origin)), None) = (attributes, staged)
            && self.with(|volume| volume.make_stored((*directory, name), attributes, *origin, found.len(), slices))?
        {
            return self.count(incoming);
        }
        let filled = self.extend(incoming, slices).map(drop);
        self.place(incoming, filled)
    }

    /// Takes what follows `slices` through the local disk.
    pub(super) fn copy_and_place(&mut self, incoming: &mut Incoming, slices: &[(u64, Slice)]) -> Result<()> {
        let filled = self.extend(incoming, slices).and_then(|ino| self.fill(incoming, ino));
        self.place(incoming, filled)?;
        incoming.check_unchanged(self.watch.at(&incoming.path, || fs::symlink_metadata(&incoming.path)))
    }

    fn fill(&mut self, incoming: &Incoming, ino: Ino) -> Result<()> {
        if !incoming.has_content() {
            return Ok(());
        }
        let Incoming { path, found, .. } = incoming;
        let file = self.watch.at(path, || incoming.open())?;
        let mut offset = self.with(|volume| volume.inode(ino))?.file().map_or(0, |file| file.size);
        while let Some(data) = self.watch.at(path, || source::next_data(&file, found, offset)) {
            let length = (data.end - data.start).min(COPY_BYTES as u64) as usize;
            self.watch.at(path, || read(&file, data.start, &mut self.buffer[..length]))?;
            self.with(|volume| volume.write(ino, data.start, &self.buffer[..length], true))?;
            offset = data.start + length as u64;
            self.keep_pace();
            self.advance(length)?;
        }
        Ok(())
    }

    pub(super) fn advance(&mut self, bytes: usize) -> Result<()> {
        self.read_bytes += bytes as u64;
        report(self.meter, "importing", self.read_bytes, 0);
        if self.meter.is_closed() { Err(ImportError::Interrupted) } else { Ok(()) }
    }

    /// Lets the upload keep up, so that the copy takes little disk. With the holders away it goes on regardless.
    fn keep_pace(&mut self) {
        let folder = &self.uploader.folder;
        let pending = || folder.volume.totals().pending_bytes;
        self.is_uploading |= self.uploader.rounds.borrow().problem.is_none();
        if self.is_uploading && pending() >= DRAIN_AT_BYTES {
            self.uploader.drain();
        }
        while self.is_uploading && pending() >= WAIT_AT_BYTES && !self.meter.is_closed() {
            self.is_uploading = folder.remote.runtime.block_on(self.uploader.drain_once());
        }
    }

    /// Gives it its name if it was filled, and drops it if not.
    pub(super) fn place(&mut self, incoming: &Incoming, filled: Result<()>) -> Result<()> {
        let &Incoming { ref found, directory, ref name, staged: Some(ref staged), .. } = incoming else {
            return filled;
        };
        let (ino, alias) = (staged.0, &staged.1);
        let placed = filled.and_then(|()| {
            let existing = self.existing(directory, name)?;
            let replaces_directory = self.check_replaceable(existing.as_ref())?;
            if incoming.has_content() {
                self.with(|volume| volume.allocate(ino, 0, found.size(), false, true))?;
            }
            if let Some((attributes, origin)) = &incoming.attributes {
                self.with(|volume| volume.assume(ino, attributes, *origin))?;
            }
            if existing.as_ref().is_some_and(|(_, inode)| inode.attributes.pinned) {
                self.with(|volume| volume.set_pinned(ino, true))?;
            }
            replaces_directory.then(|| self.delete(directory, name)).transpose()?;
            self.with(|volume| volume.rename_unseen((Ino::STAGING, alias), (directory, name), Rename::Replace))?;
            if existing.as_ref().is_some_and(|(_, inode)| self.is_foreign(inode)) {
                self.note_replaced(directory, name)?;
            }
            Ok(existing.map(|(ino, _)| ino))
        });
        if placed.is_ok() { self.with(|volume| volume.release(ino, 1)) } else { self.unstage(staged) }?;
        [Some(ino), placed?].into_iter().flatten().for_each(|ino| self.uploader.folder.announce(ino, None));
        self.links.extend((found.nlink() > 1).then(|| ((found.dev(), found.ino()), ino)));
        self.count(incoming)
    }

    fn count(&mut self, placed: &Incoming) -> Result<()> {
        self.changed(placed.directory, &placed.name);
        self.imported.copied_files += 1;
        self.imported.copied_bytes += if placed.has_content() { placed.found.len() } else { 0 };
        self.with(Volume::commit_if_large)
    }

    /// Returns whether what is in the way is a directory.
    pub(super) fn check_replaceable(&self, existing: Option<&(Ino, Inode)>) -> Result<bool> {
        let Some((_, inode)) = existing else { return Ok(false) };
        self.check_saved(inode)?;
        if inode.is_directory() && !self.import.deletes {
            return refusal("the volume has a directory where this file belongs; --delete replaces it");
        }
        Ok(inode.is_directory())
    }
}
