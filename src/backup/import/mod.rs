//! `import`: copies a tree into the volume without going through the kernel. It blocks.
//!
//! A file is built out of sight and takes its name when it is whole. Any local copy goes once it is safe.

mod direct;
pub mod source;
mod staged;
mod waiting;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use ignore::gitignore::Gitignore;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use self::direct::Direct;
use self::staged::{Incoming, Staged};
use self::waiting::Waiting;
use super::ignore_rules::{self, matcher};
use super::tree::VolumePath;
use super::uploader::Uploader;
use super::{BackupError, Meter};
use crate::disk::files::{path_in, shown};
use crate::format::chunker::Chunker;
use crate::format::tree::Slice;
use crate::volume::attributes::Maker;
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::HISTORY_NAME;
use crate::volume::{Volume, VolumeError};

const COPY_BYTES: usize = 1 << 20;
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
    /// Kept for its buffer.
    chunker: Option<Chunker>,
    /// Once it has given up, it stays closed for this import.
    direct: Option<Direct>,
    waiting: VecDeque<Waiting>,
    /// While anything is staged, rounds keep this device's claim on packs that no file refers to yet.
    marker: Option<Staged>,
    last_alias: u64,
    read_bytes: u64,
    is_uploading: bool,
    /// The content of some files is neither here nor on holders.
    has_losses: bool,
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
        let (links, chunker, direct, waiting, marker, imported) = Default::default();
        let ledger = &uploader.folder.remote.ledger;
        let mut importer = Self {
            uploader,
            import,
            meter,
            own_paths,
            mounts,
            excludes,
            links,
            buffer,
            chunker,
            direct,
            waiting,
            marker,
            last_alias: rand::random::<u64>() >> 1,
            read_bytes: 0,
            is_uploading: true,
            has_losses: ledger.losses.get().missing_files > 0 && ledger.lineage.get().relearning.is_none(),
            imported,
        };
        let outcome = importer.top().and(importer.catch_up(true));
        outcome.and(importer.marker.as_ref().map_or(Ok(()), |marker| importer.unstage(marker)))?;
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
                self.entries(source, &found, source::names(source, &found)?, Ino::ROOT, false)
            } else {
                refusal("only a directory can go into the root")
            };
        };

        let (mut directory, mut stays_local) = (Ino::ROOT, self.keeps_local(Ino::ROOT)?);
        for name in above {
            directory = self.directory(directory, name, false)?;
            stays_local |= self.keeps_local(directory)?;
        }
        self.copy(source, &found, directory, name, stays_local)
    }

    /// Whether some of what goes below a directory may have to stay here, because it is pinned or ignored.
    fn keeps_local(&self, directory: Ino) -> Result<bool> {
        let is_pinned = self.with(|volume| volume.inode(directory))?.attributes.pinned;
        Ok(is_pinned || self.existing(directory, ignore_rules::FILE_NAME)?.is_some())
    }

    fn check_mounted(&mut self, path: &Path, is_mounted: bool) -> Result<()> {
        let key = ByteBuf::from(path.as_os_str().as_bytes());
        if is_mounted {
            self.mounts.insert(key);
        } else if self.mounts.contains(&key) {
            return refusal(format!(
                "no disk is mounted on {} now. If that is for good, run `kithfs import --forget` for {}, and import that again",
                shown(path),
                shown(path_in(&self.import.source))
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

    fn copy(&mut self, path: &Path, found: &Metadata, directory: Ino, name: &[u8], stays_local: bool) -> Result<()> {
        if (directory, name) == (Ino::ROOT, HISTORY_NAME) {
            return refusal("the name .snapshots is taken at the root; give another DEST");
        }
        let (attributes, special) = (source::attributes(path, found)?, source::special(path, found)?);
        if found.is_dir() {
            // First, so that a directory that cannot be read is not backed up as an empty one.
            let names = source::names(path, found)?;
            let ino = self.directory(directory, name, self.import.deletes)?;
            self.entries(path, found, names, ino, stays_local)?;
            self.waiting.push_back(Waiting::Directory(ino, attributes));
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
        let attributes = linked.is_none().then_some((attributes, origin));
        if let Some(&(ino, _)) = existing.as_ref().filter(is_current).filter(|(ino, inode)| !self.is_lost(*ino, inode))
        {
            if let Some((attributes, origin)) = &attributes {
                self.with(|volume| volume.assume(ino, attributes, *origin))?
                    .then(|| self.uploader.folder.announce(ino, None));
            }
            self.links.extend(identity.map(|identity| (identity, ino)));
            self.imported.unchanged_files += 1;
            return Ok(());
        }
        self.check_replaceable(existing.as_ref())?;
        let is_plain = linked.is_none() && special.is_none();
        let body = special.map_or(Body::File(Default::default()), Body::Other);
        let staged = (!is_plain).then(|| self.stage(body, linked)).transpose()?;
        let stays_local = stays_local || existing.is_some_and(|(_, inode)| inode.attributes.pinned);
        let (path, found, name) = (path.to_owned(), found.clone(), name.to_vec());
        self.bring_in(Incoming { path, found, directory, name, attributes, staged }, stays_local)
    }

    /// Whether some of a file's content has been given up for lost, so that the source must supply it again.
    fn is_lost(&self, ino: Ino, inode: &Inode) -> bool {
        let is_gone = |(_, slice): &(u64, Slice)| {
            let places = self.uploader.folder.remote.ledger.locate(slice.chunk);
            places.is_ok_and(|places| places.iter().all(|(_, state)| state.is_written_off))
        };
        if !self.has_losses || !inode.may_lack_content() {
            return false;
        }
        let mut from = 0;
        loop {
            let Ok(absent) = self.with(|volume| volume.absent(ino, from..u64::MAX)) else { return true };
            match absent.last() {
                _ if absent.iter().any(is_gone) => return true,
                Some((at, slice)) => from = at + u64::from(slice.length),
                None => return false,
            }
        }
    }

    fn is_excluded(&self, path: &Path, is_directory: bool) -> bool {
        let relative = path.strip_prefix(path_in(&self.import.source)).unwrap_or(path);
        self.own_paths.iter().any(|own| own == path) || self.excludes.matched(relative, is_directory).is_ignore()
    }

    fn entries(
        &mut self,
        path: &Path,
        found: &Metadata,
        names: Vec<OsString>,
        directory: Ino,
        stays_local: bool,
    ) -> Result<()> {
        let has_rules = names.iter().any(|name| name.as_bytes() == ignore_rules::FILE_NAME);
        let stays_local = stays_local || has_rules || self.keeps_local(directory)?;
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
                    mounted.and_then(|()| self.copy(&child, &inner, directory, name.as_bytes(), stays_local))
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                Err(error) => Err(error.into()),
            };
            self.note(&child, copied)?;
            self.catch_up(false)?;
        }
        source::check_disk(&fs::symlink_metadata(path)?, found)?;
        let mut cookie = 0;
        while let Some(page) =
            self.import.deletes.then(|| self.with(|volume| volume.page(directory, cookie))).transpose()?
        {
            let Some(last) = page.last() else { break };
            if names.is_empty()
                && (path == path_in(&self.import.source) || self.mounts.iter().any(|it| path_in(it) == path))
            {
                return refusal(
                    "it is empty, like a disk that is not mounted. If it is meant to be, delete its copy in the folder",
                );
            }
            cookie = last.cookie;
            for entry in page {
                let (name, gone) = (OsStr::from_bytes(&entry.name), path.join(path_in(&entry.name)));
                if names.binary_search_by(|known| known.as_os_str().cmp(name)).is_err()
                    && !self.is_excluded(&gone, entry.inode.is_directory())
                {
                    let disk = self
                        .mounts
                        .iter()
                        .map(|mount| path_in(mount).to_owned())
                        .find(|mount| mount.starts_with(&gone));
                    match disk.map_or(Ok(()), |disk| self.check_mounted(&disk, false)) {
                        Ok(()) => self.waiting.push_back(Waiting::Deletion(directory, entry.name, gone)),
                        error => self.note(&gone, error)?,
                    }
                    self.catch_up(false)?;
                }
            }
        }
        Ok(())
    }

    fn note(&mut self, path: &Path, outcome: Result<()>) -> Result<()> {
        let Err(ImportError::Source(error)) = outcome else { return outcome };
        // It was deleted while it was being read, as temporary files are.
        if error.kind() == io::ErrorKind::NotFound && fs::symlink_metadata(path).is_err() {
            return Ok(());
        }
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
