//! `import`: copies a tree into the volume without going through the kernel. It blocks.
//!
//! A file is built out of sight and takes its name when it is whole. Its local copy goes once it is safe.

pub mod source;

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use ignore::gitignore::Gitignore;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ignore_rules::matcher;
use super::tree::VolumePath;
use super::uploader::Uploader;
use super::{BackupError, Meter, report};
use crate::disk::files::{path_in, shown};
use crate::volume::attributes::Maker;
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::{HISTORY_NAME, Rename};
use crate::volume::{Volume, VolumeError};

const COPY_BYTES: usize = 1 << 20;
const DRAIN_AT_BYTES: u64 = 64 << 20;
/// The most that an import runs ahead of its upload, while holders take it.
const WAIT_AT_BYTES: u64 = 256 << 20;
/// The origin of a copy that the next import makes again.
const UNSETTLED: u64 = 0;
const MAX_ATTEMPTS: usize = 64;
const MAX_LISTED_PROBLEMS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Import {
    /// An absolute path without links.
    pub source: ByteBuf,
    pub destination: VolumePath,
    pub deletes: bool,
    pub excludes: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Imported {
    pub copied_files: u64,
    pub copied_bytes: u64,
    pub unchanged_files: u64,
    pub deleted: u64,
    pub problem_count: u64,
    /// Up to a limit.
    pub problems: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    /// About one file. The import goes on with the next.
    #[error(transparent)]
    Source(#[from] io::Error),
    #[error(transparent)]
    Backup(#[from] BackupError),
    #[error("it was interrupted")]
    Interrupted,
}

type Result<T> = std::result::Result<T, ImportError>;

fn refusal<T>(cause: impl fmt::Display) -> Result<T> {
    Err(io::Error::other(cause.to_string()).into())
}

/// An import never destroys the only copy of something that was written in the folder.
fn check_saved(inode: &Inode) -> Result<()> {
    if inode.file().is_some_and(|file| file.origin.is_none()) && (inode.is_dirty() || inode.is_local_only()) {
        return refusal(
            "a file in its place was written in the folder and is in no snapshot, so it stays. Run `kithfs sync` first, or delete it",
        );
    }
    Ok(())
}

pub struct Importer<'a> {
    uploader: &'a Arc<Uploader>,
    import: &'a Import,
    meter: &'a Meter,
    /// kithfs's own directories, which it must not copy into itself.
    own_paths: &'a [PathBuf],
    /// Where disks were mounted when this source was read before.
    mounts: &'a mut BTreeSet<ByteBuf>,
    excludes: Gitignore,
    links: HashMap<(u64, u64), Ino>,
    buffer: Vec<u8>,
    is_uploading: bool,
    imported: Imported,
}

impl<'a> Importer<'a> {
    pub fn run(
        uploader: &'a Arc<Uploader>,
        import: &'a Import,
        own_paths: &'a [PathBuf],
        mounts: &'a mut BTreeSet<ByteBuf>,
        meter: &'a Meter,
    ) -> Result<Imported> {
        let (excludes, buffer) = (matcher(import.excludes.iter().map(String::as_str)), vec![0; COPY_BYTES]);
        let (links, imported) = Default::default();
        let mut importer =
            Self { uploader, import, meter, own_paths, mounts, excludes, links, buffer, is_uploading: true, imported };
        importer.top()?;
        uploader.folder.volume.commit().map_err(BackupError::from)?;
        Ok(importer.imported)
    }

    fn top(&mut self) -> Result<()> {
        let source = path_in(&self.import.source);
        if let Some(own) = self.own_paths.iter().find(|own| source.starts_with(own)) {
            return refusal(format!("it is inside {}, which belongs to kithfs", shown(own)));
        }
        source.ancestors().try_for_each(|path| self.check_mounted(path, source::is_mount_point(path)))?;
        let found = fs::symlink_metadata(source)?;
        let Some((name, above)) = self.import.destination.0.split_last() else {
            return if found.is_dir() {
                self.entries(source, &found, Ino::ROOT)
            } else {
                refusal("only a directory can go into the root")
            };
        };

        let directory = above.iter().try_fold(Ino::ROOT, |directory, name| self.directory(directory, name, false))?;
        self.copy(source, &found, directory, name)
    }

    fn check_mounted(&mut self, path: &Path, is_mounted: bool) -> Result<()> {
        let key = ByteBuf::from(path.as_os_str().as_bytes());
        if is_mounted {
            self.mounts.insert(key);
        } else if self.mounts.contains(&key) {
            return refusal(format!(
                "no disk is mounted on {} now. If that is for good, run `kithfs import --forget` for it",
                shown(path)
            ));
        }
        Ok(())
    }

    /// Runs an operation, loading and making room as it needs.
    fn with<T>(&self, mut operation: impl FnMut(&Volume) -> crate::volume::Result<T>) -> Result<T> {
        let folder = &self.uploader.folder;
        // A quota refuses writes although the disk has room.
        for _ in 0..MAX_ATTEMPTS {
            match folder.with(&mut operation) {
                Err(BackupError::Volume(VolumeError::Crowded)) => {
                    folder.remote.runtime.block_on(self.uploader.make_room(COPY_BYTES as u64))?
                }
                Err(BackupError::Volume(VolumeError::Refused(errno))) => {
                    return Err(io::Error::from_raw_os_error(errno).into());
                }
                other => return Ok(other?),
            }
        }
        Err(BackupError::Volume(VolumeError::Crowded).into())
    }

    fn existing(&self, directory: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        self.with(|volume| volume.occupant(directory, name))
    }

    fn changed(&self, directory: Ino, name: &[u8]) {
        self.uploader.folder.announce(directory, Some(name));
        self.uploader.folder.announce(directory, None);
    }

    fn directory(&mut self, parent: Ino, name: &[u8], may_replace: bool) -> Result<Ino> {
        match self.existing(parent, name)? {
            Some((ino, inode)) if inode.is_directory() => return Ok(ino),
            Some(_) if may_replace => self.delete(parent, name)?,
            Some(_) => return refusal("the volume has a file where this directory belongs; --delete replaces it"),
            None => {}
        }
        let (ino, _) = self
            .with(|volume| volume.make(parent, Some(name), Body::Directory(Default::default()), Maker::own(0o755)))?;
        self.with(|volume| volume.release(ino, 1))?;
        self.changed(parent, name);
        Ok(ino)
    }

    fn copy(&mut self, path: &Path, found: &Metadata, directory: Ino, name: &[u8]) -> Result<()> {
        if (directory, name) == (Ino::ROOT, HISTORY_NAME) {
            return refusal("the name .snapshots is taken at the root; give another DEST");
        }
        let (attributes, special) = (source::attributes(path, found)?, source::special(path, found)?);
        if found.is_dir() {
            let ino = self.directory(directory, name, self.import.deletes)?;
            self.entries(path, found, ino)?;
            self.with(|volume| volume.assume(ino, &attributes, None))?
                .then(|| self.uploader.folder.announce(ino, None));
            return Ok(());
        }
        let (existing, origin) =
            (self.existing(directory, name)?, found.is_file().then(|| source::stamp(found).unwrap_or(UNSETTLED)));
        let identity = (found.nlink() > 1).then(|| (found.dev(), found.ino()));
        let linked = identity.and_then(|identity| self.links.get(&identity).copied());
        let is_current = |(ino, inode): &&(Ino, Inode)| match &inode.body {
            _ if linked.is_some() => linked == Some(*ino),
            Body::File(file) => origin.is_some_and(|it| it != UNSETTLED) && file.origin == origin,
            Body::Other(content) => Some(content) == special.as_ref(),
            Body::Directory(_) => false,
        };
        // The file may have changed since its first name was read, and must not get a newer stamp than its bytes.
        let assume =
            |volume: &Volume, ino| if linked.is_some() { Ok(false) } else { volume.assume(ino, &attributes, origin) };
        if let Some(&(ino, _)) = existing.as_ref().filter(is_current) {
            self.with(|volume| assume(volume, ino))?.then(|| self.uploader.folder.announce(ino, None));
            self.links.extend(identity.map(|identity| (identity, ino)));
            self.imported.unchanged_files += 1;
            return Ok(());
        }
        existing.iter().try_for_each(|(_, inode)| check_saved(inode))?;
        let replaces_directory = existing.as_ref().is_some_and(|(_, inode)| inode.is_directory());
        if replaces_directory && !self.import.deletes {
            return refusal("the volume has a directory where this file belongs; --delete replaces it");
        }
        let staged = rand::random::<u64>().to_string().into_bytes();
        let body = special.map_or(Body::File(Default::default()), Body::Other);
        let ino = self.with(|volume| match linked {
            Some(ino) => volume.link(ino, Ino::STAGING, &staged).map(|_| ino),
            None => volume.make(Ino::STAGING, Some(&staged), body.clone(), Maker::own(0o600)).map(|(ino, _)| ino),
        })?;
        let filled = if linked.is_none() && found.is_file() { self.fill(path, found, ino) } else { Ok(()) };
        let placed = filled.and_then(|()| {
            let pinned = existing.as_ref().is_some_and(|(_, inode)| inode.attributes.pinned);
            self.with(|volume| {
                assume(volume, ino).and_then(|_| if pinned { volume.set_pinned(ino, true) } else { Ok(false) })
            })?;
            replaces_directory.then(|| self.delete(directory, name)).transpose()?;
            self.with(|volume| volume.rename((Ino::STAGING, &staged), (directory, name), Rename::Replace))
        });
        if placed.is_err() {
            self.with(|volume| volume.remove(Ino::STAGING, &staged, false))?;
        }
        self.with(|volume| volume.release(ino, 1))?;
        self.with(Volume::commit_if_large)?;
        placed?;
        self.changed(directory, name);
        [linked, existing.map(|(ino, _)| ino)]
            .into_iter()
            .flatten()
            .for_each(|ino| self.uploader.folder.announce(ino, None));
        self.links.extend(identity.map(|identity| (identity, ino)));
        self.imported.copied_files += 1;
        let state = |found: &Metadata| (found.ino(), found.len(), found.mtime(), found.mtime_nsec());
        if found.is_file() && fs::symlink_metadata(path).is_ok_and(|now| state(&now) != state(found)) {
            return refusal("it changed while it was read, so its copy may mix two versions; import it again");
        }
        Ok(())
    }

    fn fill(&mut self, path: &Path, found: &Metadata, ino: Ino) -> Result<()> {
        let file = fs::File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
        let mut offset = 0;
        while let Some(data) = source::next_data(&file, found, offset) {
            let length = (data.end - data.start).min(COPY_BYTES as u64) as usize;
            file.read_exact_at(&mut self.buffer[..length], data.start).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::other("it shrank while it was read"),
                _ => error,
            })?;
            self.with(|volume| volume.write(ino, data.start, &self.buffer[..length], true))?;
            offset = data.start + length as u64;
            self.imported.copied_bytes += length as u64;
            self.keep_pace()?;
        }
        self.with(|volume| volume.allocate(ino, 0, found.size(), false, true))
    }

    /// Lets the upload keep up, so that the copy takes little disk. With the holders away it goes on regardless.
    fn keep_pace(&mut self) -> Result<()> {
        report(self.meter, "importing", self.imported.copied_bytes, 0);
        let folder = &self.uploader.folder;
        let pending = || folder.volume.totals().pending_bytes;
        self.is_uploading |= self.uploader.rounds.borrow().problem.is_none();
        if self.is_uploading && pending() >= DRAIN_AT_BYTES {
            self.uploader.drain();
        }
        while self.is_uploading && pending() >= WAIT_AT_BYTES && !self.meter.is_closed() {
            self.is_uploading = folder.remote.runtime.block_on(self.uploader.drain_once());
        }
        if self.meter.is_closed() { Err(ImportError::Interrupted) } else { Ok(()) }
    }

    fn is_excluded(&self, path: &Path, is_directory: bool) -> bool {
        let relative = path.strip_prefix(path_in(&self.import.source)).unwrap_or(path);
        self.own_paths.iter().any(|own| own == path) || self.excludes.matched(relative, is_directory).is_ignore()
    }

    fn entries(&mut self, path: &Path, found: &Metadata, directory: Ino) -> Result<()> {
        let mut names =
            fs::read_dir(path)?.map(|entry| entry.map(|entry| entry.file_name())).collect::<io::Result<Vec<_>>>()?;
        names.sort_unstable();
        for name in &names {
            let child = path.join(name);
            if self.meter.is_closed() {
                return Err(ImportError::Interrupted);
            } else if self.own_paths.contains(&child) {
                continue;
            }
            let copied = match fs::symlink_metadata(&child) {
                Ok(inner) if self.is_excluded(&child, inner.is_dir()) => Ok(()),
                Ok(inner) => {
                    let mounted =
                        if inner.is_dir() { self.check_mounted(&child, inner.dev() != found.dev()) } else { Ok(()) };
                    mounted.and_then(|()| self.copy(&child, &inner, directory, name.as_bytes()))
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                Err(error) => Err(error.into()),
            };
            self.note(&child, copied)?;
        }
        let mut cookie = 0;
        while let Some(page) =
            self.import.deletes.then(|| self.with(|volume| volume.page(directory, cookie))).transpose()?
        {
            let Some(last) = page.last() else { break };
            if names.is_empty() && path == path_in(&self.import.source) {
                return refusal(
                    "it is empty, like a disk that is not mounted. If it is meant to be, delete its copy in the folder",
                );
            }
            cookie = last.cookie;
            for entry in page {
                let (name, gone) = (std::ffi::OsStr::from_bytes(&entry.name), path.join(path_in(&entry.name)));
                if names.binary_search_by(|known| known.as_os_str().cmp(name)).is_err()
                    && !self.is_excluded(&gone, entry.inode.is_directory())
                {
                    let disk = self
                        .mounts
                        .iter()
                        .map(|mount| path_in(mount).to_owned())
                        .find(|mount| mount.starts_with(&gone));
                    let deleted = disk
                        .map_or(Ok(()), |disk| self.check_mounted(&disk, false))
                        .and_then(|()| self.delete(directory, &entry.name));
                    self.note(&gone, deleted)?;
                }
            }
        }
        Ok(())
    }

    fn note(&mut self, path: &Path, outcome: Result<()>) -> Result<()> {
        let Err(ImportError::Source(error)) = outcome else { return outcome };
        self.imported.problem_count += 1;
        if self.imported.problems.len() < MAX_LISTED_PROBLEMS {
            self.imported.problems.push(format!("{}: {error}", shown(path)));
        }
        Ok(())
    }

    fn delete(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        let (ino, inode) = self.with(|volume| volume.lookup(directory, name))?;
        check_saved(&inode)?;
        while let Some(page) = inode
            .is_directory()
            .then(|| self.with(|volume| volume.page(ino, 0)))
            .transpose()?
            .filter(|it| !it.is_empty())
        {
            page.iter().try_for_each(|entry| self.delete(ino, &entry.name))?;
        }
        self.with(|volume| volume.remove(directory, name, inode.is_directory()))?;
        self.with(Volume::commit_if_large)?;
        self.changed(directory, name);
        self.uploader.folder.announce(ino, None);
        self.imported.deleted += 1;
        Ok(())
    }
}
