//! Walks a source, and decides for each name whether it is new, unchanged or gone.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use derive_new::new;
use ignore::gitignore::Gitignore;

use super::compare::Comparer;
use super::copier::{Copier, Copying, Locality, Step};
use super::destination::{Destination, Incoming, VolumeAccess};
use super::disk;
use super::hangs::Probes;
use super::job::{ImportError, Imported, Job, Memory, Result, unmounted};
use super::origin::{SourceTag, is_same_state};
use crate::disk::files::{path_in, shown};
use crate::disk::mounts::mounts;
use crate::folder::snapshot::UnsavedPaths;
use crate::folder::snapshot::ignore_rules::{self, matcher};
use crate::format::tree::Content;
use crate::repository::history::HealthCheck;
use crate::runtime::{Clock, Random};
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::HISTORY_NAME;

#[derive(new)]
pub struct Importer {
    access: Arc<VolumeAccess>,
    copying: Arc<Copying>,
    comparer: Arc<Comparer>,
    probes: Arc<Probes>,
    health: Arc<HealthCheck>,
    unsaved: Arc<UnsavedPaths>,
    clock: Clock,
    random: Random,
}

impl Importer {
    pub async fn run(&self, job: Job<'_>, memory: &mut Memory) -> Result<Imported> {
        let (root, found, tag) = job.watch.at(path_in(&job.import.source), || self.resolve(job, memory))?;
        let first_alias = self.random.value::<u64>() >> 1;
        let health = self.health.now()?;
        let mut scanner = Scanner {
            importer: self,
            job,
            to: Destination::new(&self.access, job, tag, memory.has_untagged_copies, &health, first_alias),
            copier: Copier::new(&self.copying, job),
            tag,
            mount_points: mounts()?
                .into_iter()
                .map(|mount| mount.point)
                .filter(|point| point.starts_with(&root))
                .collect(),
            excludes: matcher(job.import.excludes.iter().map(String::as_str)),
            damaged: self.unsaved.get().listed.iter().map(|unsaved| unsaved.ino).collect(),
            has_losses: health.missing_files > 0 && !health.is_relearning,
            root: &root,
            memory,
        };
        let scanned = scanner.top(&found).await;
        let Scanner { mut to, copier, .. } = scanner;
        let closed = copier.close(&mut to).await;
        scanned.and(closed)?;
        let imported = to.commit()?;
        memory.has_untagged_copies = false;
        Ok(imported)
    }

    /// Finds where the source is now.
    fn resolve(&self, job: Job, memory: &mut Memory) -> Result<(PathBuf, Metadata, SourceTag)> {
        let resolved = path_in(&job.import.source).canonicalize();
        if let Ok(resolved) = &resolved {
            if let Some(own) = job.own_paths.iter().find(|own| resolved.starts_with(own)) {
                return Err(ImportError::refusal(format!("it is inside {}, which belongs to kithfs", shown(own))));
            }
            memory.move_to(resolved);
        }
        // For a source that is not there, a disk that is missing is the better explanation.
        let last_known = path_in(&memory.resolved).to_owned();
        for path in last_known.ancestors() {
            memory.check_mounted(job.import, path, disk::is_mount_point(path))?;
        }
        let resolved = resolved?;
        let found = resolved.symlink_metadata()?;
        let tag = SourceTag::of(&resolved, &found, job.is_kept, &self.random)?;
        Ok((resolved, found, tag))
    }
}

/// A directory in the source, and its copy.
struct Pair<'a> {
    path: &'a Path,
    found: &'a Metadata,
    /// They are in order.
    names: Vec<OsString>,
    copy: Ino,
}

struct Scanner<'a> {
    importer: &'a Importer,
    job: Job<'a>,
    to: Destination<'a>,
    copier: Copier<'a>,
    memory: &'a mut Memory,
    /// The source, without links.
    root: &'a Path,
    tag: SourceTag,
    /// The mount points inside the source.
    mount_points: HashSet<PathBuf>,
    excludes: Gitignore,
    /// The copies whose pending content the local disk has lost.
    damaged: HashSet<Ino>,
    /// The content of some files is neither here nor on holders.
    has_losses: bool,
}

impl Scanner<'_> {
    async fn top(&mut self, found: &Metadata) -> Result<()> {
        let path = self.root;
        let Some((name, above)) = self.job.import.destination.0.split_last() else {
            if !found.is_dir() {
                return Err(ImportError::refusal("only a directory can go into the root"));
            }
            let names = self.job.watch.at(path, || disk::names(path, found))?;
            return self.directory(Pair { path, found, names, copy: Ino::ROOT }, Locality::Anywhere).await;
        };
        let mut directory = Ino::ROOT;
        let mut locality = self.locality_in(directory, Locality::Anywhere).await?;
        for name in above {
            directory = self.to.directory(directory, name).await?;
            locality = self.locality_in(directory, locality).await?;
        }
        self.entry(path, found, directory, name, locality).await
    }

    /// What goes below a directory may have to stay here, because it is pinned or ignored.
    async fn locality_in(&self, directory: Ino, above: Locality) -> Result<Locality> {
        let is_local = above == Locality::Local
            || self.to.with(|volume| volume.inode(directory)).await?.attributes.pinned
            || self.to.existing(directory, ignore_rules::FILE_NAME).await?.is_some();
        Ok(if is_local { Locality::Local } else { Locality::Anywhere })
    }

    async fn entry(
        &mut self,
        path: &Path,
        found: &Metadata,
        directory: Ino,
        name: &[u8],
        locality: Locality,
    ) -> Result<()> {
        if directory == Ino::ROOT && name == HISTORY_NAME {
            return Err(ImportError::refusal("the name .snapshots is taken at the root; give another DEST"));
        }
        let watch = self.job.watch;
        let attributes = watch.at(path, || disk::attributes(path, found))?;
        if found.is_dir() {
            // The names are read first, so that a directory that cannot be read is not backed up as an empty one.
            let names = watch.at(path, || disk::names(path, found))?;
            let copy = self.to.directory_or_replace(directory, name).await?;
            Box::pin(self.directory(Pair { path, found, names, copy }, locality)).await?;
            self.copier.enqueue(Step::Directory(copy, attributes));
            return Ok(());
        }

        let special = watch.at(path, || disk::special(path, found))?;
        let origin = found.is_file().then(|| self.tag.origin(disk::stamp(found, &self.importer.clock)));
        let other_name = self.to.other_name(found);
        let attributes = other_name.is_none().then_some((attributes, origin));
        let incoming = Incoming {
            path: path.to_owned(),
            found: found.clone(),
            directory,
            name: name.to_vec(),
            attributes,
            staged: None,
        };
        self.leaf(incoming, special, other_name, locality).await
    }

    /// `special` is the content of what is not a regular file, and `other_name` the copy of another link to it.
    async fn leaf(
        &mut self,
        mut incoming: Incoming,
        special: Option<Content>,
        other_name: Option<Ino>,
        mut locality: Locality,
    ) -> Result<()> {
        if let Some((ino, inode)) = self.to.existing(incoming.directory, &incoming.name).await? {
            let is_current = match other_name {
                Some(other_name) => other_name == ino,
                None => self.is_same(ino, &inode, &incoming, special.as_ref()).await,
            };
            if is_current && !self.is_lost(ino, &inode).await {
                return self.to.keep(ino, &incoming).await;
            }
            self.to.check_replaceable(&inode)?;
            if inode.attributes.pinned {
                locality = Locality::Local;
            }
        }
        if let Some(other_name) = other_name {
            incoming.staged = Some(self.to.stage_link(other_name).await?);
        } else if let Some(special) = special {
            incoming.staged = Some(self.to.stage(Body::Other(special)).await?);
        }
        self.copier.copy(&mut self.to, incoming, locality).await
    }

    async fn is_same(&self, ino: Ino, inode: &Inode, incoming: &Incoming, special: Option<&Content>) -> bool {
        let file = match &inode.body {
            Body::File(file) => file,
            Body::Other(content) => return Some(content) == special,
            Body::Directory(_) => return false,
        };
        let origin = incoming.attributes.as_ref().and_then(|(_, origin)| *origin);
        if origin.zip(file.origin).is_some_and(|(now, then)| is_same_state(now, then)) {
            return true;
        }
        // The same photo on a second card, or a source that is imported again after a recovery, replaces nothing.
        // Comparing the holes of a sparse file could take far longer than copying it, though.
        let Incoming { path, found, .. } = incoming;
        let is_comparable =
            found.is_file() && found.len() == file.size && inode.data_bytes() >= file.size / 2 && inode.link.is_none();
        is_comparable
            && self.to.is_foreign(inode)
            && self.importer.comparer.has_same_content(ino, file.size, path, self.job.watch).await.unwrap_or(false)
    }

    /// Whether the source must supply a file again although it has not changed.
    async fn is_lost(&self, ino: Ino, inode: &Inode) -> bool {
        let may_be_lost = self.has_losses && inode.may_lack_content();
        self.damaged.contains(&ino) || (may_be_lost && self.importer.comparer.has_lost_content(ino).await)
    }

    fn is_excluded(&self, path: &Path, is_directory: bool) -> bool {
        let relative = path.strip_prefix(self.root).unwrap_or(path);
        self.job.own_paths.iter().any(|own| own == path) || self.excludes.matched(relative, is_directory).is_ignore()
    }

    async fn directory(&mut self, pair: Pair<'_>, above: Locality) -> Result<()> {
        let has_rules = pair.names.iter().any(|name| name.as_bytes() == ignore_rules::FILE_NAME);
        let locality = if has_rules { Locality::Local } else { self.locality_in(pair.copy, above).await? };
        for name in &pair.names {
            if self.job.meter.is_closed() {
                return Err(ImportError::Interrupted);
            }
            let path = pair.path.join(name);
            let copied = self.child(&pair, &path, name, locality).await;
            self.to.note(&path, copied)?;
            self.copier.finish_due(&mut self.to).await?;
        }
        let now = self.job.watch.at(pair.path, || pair.path.symlink_metadata())?;
        disk::check_disk(&now, pair.found)?;
        if self.job.import.deletes { self.delete_missing(&pair).await } else { Ok(()) }
    }

    async fn child(&mut self, parent: &Pair<'_>, path: &Path, name: &OsStr, locality: Locality) -> Result<()> {
        // Even looking at a share can hang, so one that is excluded is not touched, and any other is tried first.
        let is_mount_point = self.mount_points.contains(path);
        if self.job.own_paths.iter().any(|own| own == path) || (is_mount_point && self.is_excluded(path, true)) {
            return Ok(());
        }
        if is_mount_point {
            self.importer.probes.check(path).await?;
        }
        let found = match self.job.watch.at(path, || path.symlink_metadata()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            found => found?,
        };
        if self.is_excluded(path, found.is_dir()) {
            return Ok(());
        }
        if found.is_dir() {
            let is_mounted = found.dev() != parent.found.dev();
            self.memory.check_mounted(self.job.import, path, is_mounted)?;
        }
        self.entry(path, &found, parent.copy, name.as_bytes(), locality).await
    }

    /// Deletes from a copy the names that the source no longer has.
    async fn delete_missing(&mut self, pair: &Pair<'_>) -> Result<()> {
        let may_be_unmounted =
            pair.names.is_empty() && (pair.path == self.root || self.memory.mounts().any(|mount| mount == pair.path));
        let mut cookie = 0;
        loop {
            let page = self.to.with(|volume| volume.page(pair.copy, cookie)).await?;
            let Some(last) = page.last() else { return Ok(()) };
            if may_be_unmounted {
                return Err(ImportError::refusal(
                    "it is empty, like a disk that is not mounted. If it is meant to be, delete its copy in the folder",
                ));
            }
            cookie = last.cookie;
            for entry in page {
                let name = OsStr::from_bytes(&entry.name);
                let path = pair.path.join(name);
                let is_there = pair.names.binary_search_by(|known| known.as_os_str().cmp(name)).is_ok();
                if is_there || self.is_excluded(&path, entry.inode.is_directory()) {
                    continue;
                }
                match self.memory.mounts().find(|mount| mount.starts_with(&path)) {
                    Some(mount) => self.to.note(&path, Err(unmounted(self.job.import, mount)))?,
                    None => self.copier.enqueue(Step::Deletion { directory: pair.copy, name: entry.name, path }),
                }
                self.copier.finish_due(&mut self.to).await?;
            }
        }
    }
}
