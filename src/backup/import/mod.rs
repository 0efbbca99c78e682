//! `import`: copies a tree into the volume without going through the kernel. It blocks.
//!
//! A file is built out of sight and takes its name when it is whole. Any local copy goes once the backup of it
//! can lose a holder.

mod compare;
mod direct;
mod origin;
pub mod source;
mod staged;
mod waiting;
pub mod watch;

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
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
use self::origin::{SourceTag, is_same_state};
use self::staged::{Incoming, Staged};
use self::waiting::Waiting;
use self::watch::{Probes, Watch};
use super::ignore_rules::{self, matcher};
use super::tree::VolumePath;
use super::uploader::Uploader;
use super::{BackupError, Meter};
use crate::disk::files::{path_in, shown};
use crate::disk::mounts::mounts;
use crate::format::chunker::Chunker;
use crate::format::tree::Slice;
use crate::volume::attributes::Maker;
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::HISTORY_NAME;
use crate::volume::{Volume, VolumeError};

const COPY_BYTES: usize = 1 << 20;

const MAX_ATTEMPTS: usize = 64;
const MAX_LISTED_PROBLEMS: usize = 1000;
const MAX_LISTED_REPLACED: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Import {
    /// An absolute path. Links in it are followed anew each time.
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
    /// The files that were replaced or deleted although this source had not put them there.
    pub replaced_count: u64,
    /// Their paths in the volume, up to a limit.
    pub replaced: Vec<String>,
}

/// What one import of a source leaves for the next.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Memory {
    /// Where disks were mounted.
    mounts: BTreeSet<ByteBuf>,
    /// The source's path without links.
    pub resolved: ByteBuf,
    /// Its copies were made by format version 1, and do not say which source they are from.
    has_untagged_copies: bool,
}

impl Memory {
    pub fn has_mounts(&self) -> bool {
        !self.mounts.is_empty()
    }

    /// The disks that were mounted inside the source are expected at the same places inside the new one.
    fn move_to(&mut self, resolved: &Path) {
        let bytes = |path: &Path| ByteBuf::from(path.as_os_str().as_bytes());
        let before = std::mem::replace(&mut self.resolved, bytes(resolved));
        let moved = |mount: &ByteBuf| match path_in(mount).strip_prefix(path_in(&before)) {
            Ok(inside) if !before.is_empty() && *mount != before => bytes(&resolved.join(inside)),
            _ => mount.clone(),
        };
        self.mounts = self.mounts.iter().map(moved).collect();
    }
}

/// One import, and what it runs with.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub import: &'a Import,
    pub is_kept: bool,
    /// kithfs's own directories, which it must not copy into itself.
    pub own_paths: &'a [PathBuf],
    pub meter: &'a Meter,
    pub watch: &'a Watch,
    pub probes: &'a Probes,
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

/// Refuses a path that had a disk mounted on it before and has none now. Otherwise it remembers the disk.
fn check_mounted(memory: &mut Memory, import: &Import, path: &Path, is_mounted: bool) -> Result<()> {
    let key = ByteBuf::from(path.as_os_str().as_bytes());
    if is_mounted {
        memory.mounts.insert(key);
    } else if memory.mounts.contains(&key) {
        return refusal(format!(
            "no disk is mounted on {} now. If that is for good, run `kithfs import --forget` for {}, and import that again",
            shown(path),
            shown(path_in(&import.source))
        ));
    }
    Ok(())
}

/// Finds where the source is now.
fn resolve(job: Job, memory: &mut Memory) -> Result<(PathBuf, Metadata, SourceTag)> {
    let given = path_in(&job.import.source);
    job.watch.at(given, || {
        let resolved = given.canonicalize();
        if let Ok(resolved) = &resolved {
            if let Some(own) = job.own_paths.iter().find(|own| resolved.starts_with(own)) {
                return refusal(format!("it is inside {}, which belongs to kithfs", shown(own)));
            }
            memory.move_to(resolved);
        }
        // For a source that is not there, a disk that is missing is the better explanation.
        let last = path_in(&memory.resolved).to_owned();
        last.ancestors().try_for_each(|path| check_mounted(memory, job.import, path, source::is_mount_point(path)))?;
        let resolved = resolved?;
        let found = fs::symlink_metadata(&resolved)?;
        let tag = SourceTag::of(&resolved, &found, job.is_kept)?;
        Ok((resolved, found, tag))
    })
}

pub struct Importer<'a> {
    uploader: &'a Arc<Uploader>,
    import: &'a Import,
    meter: &'a Meter,
    own_paths: &'a [PathBuf],
    watch: &'a Watch,
    probes: &'a Probes,
    memory: &'a mut Memory,
    /// The source, without links.
    root: PathBuf,
    tag: SourceTag,
    /// Those inside the source.
    mount_points: HashSet<PathBuf>,
    /// The copies whose pending content the local disk has lost.
    damaged: HashSet<Ino>,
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
    pub fn run(uploader: &'a Arc<Uploader>, job: Job<'a>, memory: &'a mut Memory) -> Result<Imported> {
        let Job { import, own_paths, meter, watch, probes, .. } = job;
        let (root, found, tag) = resolve(job, memory)?;
        let mount_points = mounts()?.into_iter().map(|mount| mount.point).filter(|it| it.starts_with(&root)).collect();
        let (excludes, buffer) = (matcher(import.excludes.iter().map(String::as_str)), vec![0; COPY_BYTES]);
        let (links, chunker, direct, waiting, marker, imported) = Default::default();
        let ledger = &uploader.folder.remote.ledger;
        let mut importer = Self {
            uploader,
            import,
            meter,
            own_paths,
            watch,
            probes,
            memory,
            root,
            tag,
            mount_points,
            damaged: ledger.unsaved.read(|unsaved| unsaved.listed.iter().map(|it| it.ino).collect()),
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
        let outcome = importer.top(&found).and(importer.catch_up(true));
        outcome.and(importer.marker.as_ref().map_or(Ok(()), |marker| importer.unstage(marker)))?;
        uploader.folder.volume.commit().map_err(BackupError::from)?;
        importer.memory.has_untagged_copies = false;
        Ok(importer.imported)
    }

    fn top(&mut self, found: &Metadata) -> Result<()> {
        let source = &self.root.clone();
        let Some((name, above)) = self.import.destination.0.split_last() else {
            return if found.is_dir() {
                let names = self.watch.at(source, || source::names(source, found))?;
                self.entries(source, found, names, Ino::ROOT, false)
            } else {
                refusal("only a directory can go into the root")
            };
        };

        let (mut directory, mut stays_local) = (Ino::ROOT, self.keeps_local(Ino::ROOT)?);
        for name in above {
            directory = self.directory(directory, name, false)?;
            stays_local |= self.keeps_local(directory)?;
        }
        self.copy(source, found, directory, name, stays_local)
    }

    /// Whether some of what goes below a directory may have to stay here, because it is pinned or ignored.
    fn keeps_local(&self, directory: Ino) -> Result<bool> {
        let is_pinned = self.with(|volume| volume.inode(directory))?.attributes.pinned;
        Ok(is_pinned || self.existing(directory, ignore_rules::FILE_NAME)?.is_some())
    }

    fn check_mounted(&mut self, path: &Path, is_mounted: bool) -> Result<()> {
        check_mounted(self.memory, self.import, path, is_mounted)
    }

    /// Whether something else than this source has put a file there.
    fn is_foreign(&self, inode: &Inode) -> bool {
        let is_own = |origin| self.tag.has_made(origin) || self.memory.has_untagged_copies;
        inode.file().is_some_and(|file| !file.origin.is_some_and(is_own))
    }

    /// An import never destroys the only copy of something that came from elsewhere.
    fn check_saved(&self, inode: &Inode) -> Result<()> {
        let is_published = inode.changed <= self.uploader.folder.volume.totals().published;
        if !self.is_foreign(inode) || (is_published && !inode.is_dirty() && !inode.is_local_only()) {
            return Ok(());
        }
        refusal(match inode.file().and_then(|file| file.origin) {
            None => {
                "a file in its place was written in the folder and is in no snapshot, so it stays. Run `kithfs sync` first, or delete it"
            }
            Some(_) => {
                "a file in its place came from another source and is in no snapshot, so it stays. Give another DEST, or run `kithfs sync` first"
            }
        })
    }

    /// For a file from elsewhere that has just lost its name.
    fn note_replaced(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        self.imported.replaced_count += 1;
        if self.imported.replaced.len() < MAX_LISTED_REPLACED {
            let above = self.with(|volume| volume.path_of(directory))?.unwrap_or_default();
            self.imported.replaced.push(shown(&path_in(&above).join(path_in(name))));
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
        let attributes = self.watch.at(path, || source::attributes(path, found))?;
        let special = self.watch.at(path, || source::special(path, found))?;
        if found.is_dir() {
            // First, so that a directory that cannot be read is not backed up as an empty one.
            let names = self.watch.at(path, || source::names(path, found))?;
            let ino = self.directory(directory, name, self.import.deletes)?;
            self.entries(path, found, names, ino, stays_local)?;
            self.waiting.push_back(Waiting::Directory(ino, attributes));
            return Ok(());
        }
        let existing = self.existing(directory, name)?;
        let origin = found.is_file().then(|| self.tag.origin(source::stamp(found)));
        let identity = (found.nlink() > 1).then(|| (found.dev(), found.ino()));
        let linked = identity.and_then(|identity| self.links.get(&identity).copied());
        let is_current = |(ino, inode): &&(Ino, Inode)| match &inode.body {
            _ if linked.is_some() => linked == Some(*ino),
            Body::File(file) => {
                let is_unchanged = origin.zip(file.origin).is_some_and(|(now, then)| is_same_state(now, then));
                is_unchanged || self.is_equal_to_foreign(*ino, inode, path, found)
            }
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

    /// The same photo on a second card, or a source that is imported again after a recovery, replaces nothing.
    fn is_equal_to_foreign(&self, ino: Ino, inode: &Inode, path: &Path, found: &Metadata) -> bool {
        let size = inode.file().map_or(0, |file| file.size);
        // Comparing the holes of a sparse file could take far longer than copying it.
        let is_comparable =
            found.is_file() && found.len() == size && inode.data_bytes() >= size / 2 && inode.link.is_none();
        is_comparable
            && self.is_foreign(inode)
            && compare::has_same_content(&self.uploader.folder, ino, size, path, self.watch).unwrap_or(false)
    }

    /// Whether some of a file's content has been given up for lost, so that the source must supply it again.
    fn is_lost(&self, ino: Ino, inode: &Inode) -> bool {
        let is_gone = |(_, slice): &(u64, Slice)| {
            let places = self.uploader.folder.remote.ledger.locate(slice.chunk);
            places.is_ok_and(|places| places.iter().all(|(_, state)| state.is_written_off))
        };
        if self.damaged.contains(&ino) {
            return true;
        } else if !self.has_losses || !inode.may_lack_content() {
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
        let relative = path.strip_prefix(&self.root).unwrap_or(path);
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
            }
            // Even looking at a share can hang, so one that is excluded is not touched, and any other is tried first.
            let is_mount_point = self.mount_points.contains(&child);
            if self.own_paths.contains(&child) || (is_mount_point && self.is_excluded(&child, true)) {
                continue;
            }
            let answer = if is_mount_point { self.probes.check(&child) } else { Ok(()) };
            let copied = match answer.and_then(|()| self.watch.at(&child, || fs::symlink_metadata(&child))) {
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
        source::check_disk(&self.watch.at(path, || fs::symlink_metadata(path))?, found)?;
        let mut cookie = 0;
        while let Some(page) =
            self.import.deletes.then(|| self.with(|volume| volume.page(directory, cookie))).transpose()?
        {
            let Some(last) = page.last() else { break };
            if names.is_empty() && (path == self.root || self.memory.mounts.iter().any(|it| path_in(it) == path)) {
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
                        .memory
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
        if error.kind() == io::ErrorKind::NotFound && self.watch.at(path, || fs::symlink_metadata(path)).is_err() {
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
        self.check_saved(&inode)?;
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
        if self.is_foreign(&inode) {
            self.note_replaced(directory, name)?;
        }
        Ok(())
    }
}
