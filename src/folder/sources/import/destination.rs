//! An import's changes in the volume. It builds a file out of sight, gives it its name, and counts what it has done.

use std::collections::HashMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use derive_new::new;

use super::job::{COPY_BYTES, ImportError, Imported, Job, Result};
use super::origin::SourceTag;
use crate::disk::files::{path_in, shown};
use crate::folder::error::FolderError;
use crate::folder::notices::Notices;
use crate::folder::on_demand::Loader;
use crate::folder::room::RoomMaker;
use crate::format::tree::{Attributes, Slice};
use crate::repository::history::Health;
use crate::volume::attributes::Maker;
use crate::volume::content::Allocation;
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::Rename;
use crate::volume::{self, Volume, VolumeError};

const MAX_ATTEMPTS: usize = 64;
const MAX_LISTED_PROBLEMS: usize = 1000;
const MAX_LISTED_REPLACED: usize = 100;

/// An inode that is held, and its name in the staging directory.
pub struct Staged {
    pub ino: Ino,
    alias: Vec<u8>,
}

/// Something in the source, other than a directory, on its way to a name.
pub struct Incoming {
    pub path: PathBuf,
    pub found: Metadata,
    pub directory: Ino,
    pub name: Vec<u8>,
    /// They come with its origin. A further name of a file has none, as it must not get a newer stamp than its bytes.
    pub attributes: Option<(Attributes, Option<u64>)>,
    pub staged: Option<Staged>,
}

impl Incoming {
    pub fn has_content(&self) -> bool {
        self.attributes.is_some() && self.found.is_file()
    }
}

/// The volume as an import uses it.
#[derive(new)]
pub struct VolumeAccess {
    volume: Arc<Volume>,
    loader: Arc<Loader>,
    notices: Arc<Notices>,
    room: Arc<RoomMaker>,
}

#[derive(new)]
pub struct Destination<'a> {
    access: &'a VolumeAccess,
    job: Job<'a>,
    tag: SourceTag,
    has_untagged_copies: bool,
    /// How the backup stood when the import began.
    health: &'a Health,
    /// It starts at random, so that two imports use different names in the staging directory.
    last_alias: u64,
    /// The copies of files with hard links, by their device and inode in the source.
    #[new(default)]
    links: HashMap<(u64, u64), Ino>,
    #[new(default)]
    imported: Imported,
}

impl Destination<'_> {
    /// Runs an operation, loading and making room as it needs.
    pub async fn with<T>(&self, mut operation: impl FnMut(&Volume) -> volume::Result<T>) -> Result<T> {
        // A quota refuses writes although the disk has room, so the attempts are limited.
        for _ in 0..MAX_ATTEMPTS {
            match self.access.loader.with(&mut operation).await {
                Err(FolderError::Volume(VolumeError::DiskFull)) => {
                    Box::pin(self.access.room.make_room(COPY_BYTES as u64)).await?
                }
                Err(FolderError::Volume(VolumeError::Refused(errno))) => {
                    return Err(io::Error::from_raw_os_error(errno).into());
                }
                outcome => return Ok(outcome?),
            }
        }
        Err(FolderError::Volume(VolumeError::DiskFull).into())
    }

    pub fn commit(self) -> Result<Imported> {
        self.access.volume.commit().map_err(FolderError::from)?;
        Ok(self.imported)
    }

    pub fn copied_files(&self) -> u64 {
        self.imported.copied_files
    }

    /// A failure that concerns one path is listed, and the import goes on. Any other is returned.
    pub fn note(&mut self, path: &Path, outcome: Result<()>) -> Result<()> {
        let Err(ImportError::Source(error)) = outcome else { return outcome };
        // It was deleted while it was being read, as temporary files are.
        if error.kind() == io::ErrorKind::NotFound && self.job.watch.at(path, || path.symlink_metadata()).is_err() {
            return Ok(());
        }
        self.imported.problem_count += 1;
        if self.imported.problems.len() < MAX_LISTED_PROBLEMS {
            self.imported.problems.push(format!("{}: {error}", shown(path)));
        }
        Ok(())
    }

    pub async fn existing(&self, directory: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        self.with(|volume| volume.occupant(directory, name)).await
    }

    /// The copy that this import has of another name of a file.
    pub fn other_name(&self, found: &Metadata) -> Option<Ino> {
        self.links.get(&(found.dev(), found.ino())).copied().filter(|_| found.nlink() > 1)
    }

    fn remember_link(&mut self, found: &Metadata, ino: Ino) {
        if found.nlink() > 1 {
            self.links.insert((found.dev(), found.ino()), ino);
        }
    }

    /// Whether something else than this source has put a file there.
    pub fn is_foreign(&self, inode: &Inode) -> bool {
        let is_own = |origin| self.tag.has_made(origin) || self.has_untagged_copies;
        inode.file().is_some_and(|file| !file.origin.is_some_and(is_own))
    }

    /// An import never destroys the only copy of something that came from elsewhere.
    fn check_saved(&self, inode: &Inode) -> Result<()> {
        if !self.is_foreign(inode) {
            return Ok(());
        }
        let is_published = inode.changed <= self.access.volume.totals().published;
        let is_in_snapshot = is_published && !inode.is_dirty() && !inode.is_local_only();
        if is_in_snapshot && !self.health.is_at_risk() {
            return Ok(());
        }
        Err(ImportError::refusal(match inode.file().and_then(|file| file.origin) {
            _ if is_in_snapshot => {
                "a file in its place may be in no snapshot, since part of the backup is lost or unconfirmed, so it stays. \
                 Give another DEST, or do what `kithfs status` advises first"
            }
            None => {
                "a file in its place was written in the folder and is in no snapshot, so it stays. Run `kithfs sync` \
                 first, or delete it"
            }
            Some(_) => {
                "a file in its place came from another source and is in no snapshot, so it stays. Give another DEST, or \
                 run `kithfs sync` first"
            }
        }))
    }

    pub fn check_replaceable(&self, existing: &Inode) -> Result<()> {
        self.check_saved(existing)?;
        if existing.is_directory() && !self.job.import.deletes {
            return Err(ImportError::refusal(
                "the volume has a directory where this file belongs; --delete replaces it",
            ));
        }
        Ok(())
    }

    /// Lists a file that has just lost its name, if it came from elsewhere.
    async fn note_if_foreign(&mut self, directory: Ino, name: &[u8], old: &Inode) -> Result<()> {
        if !self.is_foreign(old) {
            return Ok(());
        }
        self.imported.replaced_count += 1;
        if self.imported.replaced.len() < MAX_LISTED_REPLACED {
            let above = self.with(|volume| volume.path_of(directory)).await?.unwrap_or_default();
            self.imported.replaced.push(shown(&path_in(&above).join(path_in(name))));
        }
        Ok(())
    }

    fn announce_name(&self, directory: Ino, name: &[u8]) {
        self.access.notices.send(directory, Some(name));
        self.access.notices.send(directory, None);
    }

    /// Finds or makes a directory. A file in its place is refused.
    pub async fn directory(&mut self, parent: Ino, name: &[u8]) -> Result<Ino> {
        match self.existing(parent, name).await? {
            Some((ino, inode)) if inode.is_directory() => Ok(ino),
            Some(_) => {
                Err(ImportError::refusal("the volume has a file where this directory belongs; --delete replaces it"))
            }
            None => self.make_directory(parent, name).await,
        }
    }

    /// As `directory`, but an import that deletes replaces a file in its place.
    pub async fn directory_or_replace(&mut self, parent: Ino, name: &[u8]) -> Result<Ino> {
        if self.job.import.deletes && self.existing(parent, name).await?.is_some_and(|(_, inode)| !inode.is_directory())
        {
            self.delete(parent, name).await?;
        }
        self.directory(parent, name).await
    }

    async fn make_directory(&self, parent: Ino, name: &[u8]) -> Result<Ino> {
        let make =
            |volume: &Volume| volume.make(parent, Some(name), Body::Directory(Default::default()), Maker::own(0o755));
        let (ino, _) = self.with(make).await?;
        self.with(|volume| volume.release(ino, 1)).await?;
        self.announce_name(parent, name);
        Ok(ino)
    }

    pub async fn set_attributes(&self, ino: Ino, attributes: &Attributes, origin: Option<u64>) -> Result<()> {
        if self.with(|volume| volume.set_imported_attributes(ino, attributes, origin)).await? {
            self.access.notices.send(ino, None);
        }
        Ok(())
    }

    /// The volume has this file already, as `ino`.
    pub async fn keep(&mut self, ino: Ino, incoming: &Incoming) -> Result<()> {
        if let Some((attributes, origin)) = &incoming.attributes {
            self.set_attributes(ino, attributes, *origin).await?;
        }
        self.remember_link(&incoming.found, ino);
        self.imported.unchanged_files += 1;
        Ok(())
    }

    /// Deletes a name, with everything below it.
    pub async fn delete(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        let (ino, inode) = self.with(|volume| volume.lookup(directory, name)).await?;
        self.check_saved(&inode)?;
        if inode.is_directory() {
            Box::pin(self.delete_entries(ino)).await?;
            self.with(|volume| volume.remove_directory(directory, name)).await?;
        } else {
            self.with(|volume| volume.unlink(directory, name)).await?;
        }
        self.with(Volume::commit_if_large).await?;
        self.announce_name(directory, name);
        self.access.notices.send(ino, None);
        self.imported.deleted += 1;
        self.note_if_foreign(directory, name, &inode).await
    }

    async fn delete_entries(&mut self, directory: Ino) -> Result<()> {
        loop {
            let page = self.with(|volume| volume.page(directory, 0)).await?;
            if page.is_empty() {
                return Ok(());
            }
            for entry in page {
                self.delete(directory, &entry.name).await?;
            }
        }
    }

    fn next_alias(&mut self) -> Vec<u8> {
        self.last_alias += 1;
        format!("{:x}", self.last_alias).into_bytes()
    }

    pub async fn stage(&mut self, body: Body) -> Result<Staged> {
        let alias = self.next_alias();
        let (ino, _) =
            self.with(|volume| volume.make(Ino::STAGING, Some(&alias), body.clone(), Maker::own(0o600))).await?;
        Ok(Staged { ino, alias })
    }

    /// Stages a further name of a file.
    pub async fn stage_link(&mut self, ino: Ino) -> Result<Staged> {
        let alias = self.next_alias();
        self.with(|volume| volume.link(ino, Ino::STAGING, &alias)).await?;
        Ok(Staged { ino, alias })
    }

    pub async fn unstage(&self, Staged { ino, alias }: &Staged) -> Result<()> {
        self.with(|volume| volume.unlink(Ino::STAGING, alias)).await?;
        self.with(|volume| volume.release(*ino, 1)).await
    }

    /// Stages a file, if it is not staged yet, and adds slices that holders have to its end.
    pub async fn extend(&mut self, incoming: &mut Incoming, slices: &[(u64, Slice)]) -> Result<Ino> {
        let ino = match &incoming.staged {
            Some(staged) => staged.ino,
            None => incoming.staged.insert(self.stage(Body::File(Default::default())).await?).ino,
        };
        if !slices.is_empty() {
            self.with(|volume| volume.append_stored(ino, slices)).await?;
        }
        Ok(ino)
    }

    /// `slices` are the last of a file that holders have whole.
    pub async fn place_stored(&mut self, incoming: &mut Incoming, slices: &[(u64, Slice)]) -> Result<()> {
        let Incoming { found, directory, name, attributes, staged, .. } = &*incoming;
        // A small new file is made in one step.
        if let Some((attributes, origin)) = attributes.as_ref().filter(|_| staged.is_none())
            && self
                .with(|volume| volume.make_stored((*directory, name), attributes, *origin, found.len(), slices))
                .await?
        {
            return self.count(incoming).await;
        }
        match self.extend(incoming, slices).await {
            Ok(_) => self.place(incoming).await,
            Err(error) => self.discard(incoming, error).await,
        }
    }

    /// Drops what was staged of a file that failed, and returns the failure.
    pub async fn discard(&self, incoming: &Incoming, failure: ImportError) -> Result<()> {
        if let Some(staged) = &incoming.staged {
            self.unstage(staged).await?;
        }
        Err(failure)
    }

    /// Gives a staged file that is whole its name.
    pub async fn place(&mut self, incoming: &Incoming) -> Result<()> {
        let Some(staged) = &incoming.staged else { return Ok(()) };
        let replaced = match self.give_name(incoming, staged).await {
            Ok(replaced) => replaced,
            Err(error) => return self.discard(incoming, error).await,
        };
        self.with(|volume| volume.release(staged.ino, 1)).await?;
        for ino in [staged.ino].into_iter().chain(replaced) {
            self.access.notices.send(ino, None);
        }
        self.remember_link(&incoming.found, staged.ino);
        self.count(incoming).await
    }

    /// Returns what had the name before.
    async fn give_name(&mut self, incoming: &Incoming, Staged { ino, alias }: &Staged) -> Result<Option<Ino>> {
        let Incoming { found, directory, name, .. } = incoming;
        let existing = self.existing(*directory, name).await?;
        let old = existing.as_ref().map(|(_, inode)| inode);
        if let Some(old) = old {
            self.check_replaceable(old)?;
        }
        // A file may end in a hole.
        if incoming.has_content() {
            self.with(|volume| volume.fallocate(*ino, 0, found.size(), Allocation::Extend)).await?;
        }
        if let Some((attributes, origin)) = &incoming.attributes {
            self.with(|volume| volume.set_imported_attributes(*ino, attributes, *origin)).await?;
        }
        if old.is_some_and(|old| old.attributes.pinned) {
            self.with(|volume| volume.set_pinned(*ino, true)).await?;
        }
        if old.is_some_and(Inode::is_directory) {
            self.delete(*directory, name).await?;
        }
        self.with(|volume| volume.rename_unseen((Ino::STAGING, alias), (*directory, name), Rename::Replace)).await?;
        if let Some(old) = old {
            self.note_if_foreign(*directory, name, old).await?;
        }
        Ok(existing.map(|(ino, _)| ino))
    }

    async fn count(&mut self, placed: &Incoming) -> Result<()> {
        self.announce_name(placed.directory, &placed.name);
        self.imported.copied_files += 1;
        if placed.has_content() {
            self.imported.copied_bytes += placed.found.len();
        }
        self.with(Volume::commit_if_large).await
    }
}
