//! The volume with its holders behind it: what is not local is fetched when it is asked for.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::history::directory_name;
use super::remote::Remote;
use super::supply::Supply;
use super::tree::{VolumePath, pages, slices};
use super::{BackupError, ReadError, Result};
use crate::format::ids::HeadId;
use crate::format::tree::Content;
use crate::volume::inode::{Ino, Inode};
use crate::volume::{Volume, VolumeError};

const LOADS_AT_ONCE: usize = 32;

/// Told of changes that did not come through the kernel: to an inode, or to one name in it.
pub type Observer = Box<dyn Fn(Ino, Option<&[u8]>) + Send + Sync>;

type Notice = (Ino, Option<Vec<u8>>);

pub struct Folder {
    pub volume: Volume,
    pub remote: Arc<Remote>,
    pub observer: OnceLock<Observer>,
    notices: Mutex<BTreeSet<Notice>>,
    announcing: Mutex<()>,
    pub(super) supply: Supply,
    /// A load blocks one thread while it needs another, so they must not take them all.
    pub loading: tokio::sync::Semaphore,
    /// The tips, and the count of unread index files, when `.snapshots` was last made stale.
    history: Mutex<(BTreeSet<HeadId>, usize)>,
}

impl Folder {
    /// A blank volume takes on the owner's newest snapshot that can be read. If none can, it stays blank.
    pub fn open(volume: Volume, remote: Arc<Remote>) -> Result<Arc<Self>> {
        let is_blank = volume.is_blank()?;
        if is_blank {
            // The bases may be those of a folder whose database was lost.
            remote.ledger.lineage.update(|lineage| {
                lineage.bases.clear();
                lineage.merging = None;
            });
        }
        let newest = match remote.newest_usable() {
            Err(ReadError::Unlisted) => None,
            found => found?.filter(|_| is_blank),
        };
        if let Some((id, head, snapshot)) = newest {
            let is_tip = remote.tips()?.contains(&id);
            remote.ledger.lineage.update(|lineage| {
                lineage.bases = [id].into();
                lineage.recent_indexes.retain(|link| *link != head.index);
                lineage.recent_indexes.push(head.index);
                // A later head may have released some of an older snapshot.
                lineage.needs_audit |= !is_tip;
            });
            remote.claim(|_| {})?;
            remote.ledger.db.commit()?;
            volume.adopt(&snapshot)?;
            volume.commit()?;
        }
        Ok(Arc::new(Self {
            volume,
            remote,
            observer: OnceLock::new(),
            notices: Mutex::default(),
            announcing: Mutex::default(),
            supply: Supply::new(),
            loading: tokio::sync::Semaphore::new(LOADS_AT_ONCE),
            history: Mutex::default(),
        }))
    }

    /// Whether the folder would show nothing, although holders that are away may have a snapshot.
    pub fn would_look_empty(&self) -> Result<bool> {
        if !self.volume.is_blank()? {
            return Ok(false);
        }
        if self.remote.tips()?.is_empty() {
            return Ok(self.remote.may_have_unseen_backup(&self.remote.outlook())?);
        }
        Ok(self.remote.is_behind()? || self.remote.health(&self.remote.outlook())?.unconfirmed_packs > 0)
    }

    pub fn announce(&self, ino: Ino, name: Option<&[u8]>) {
        if let Some(observer) = self.observer.get().filter(|_| self.volume.is_held(ino)) {
            observer(ino, name);
        }
        name.inspect(|name| self.volume.announced(ino, name));
    }

    /// For work that must not wait for the kernel.
    pub(super) fn announce_later(&self, ino: Ino, name: Option<&[u8]>) {
        if self.observer.get().is_some() && self.volume.is_held(ino) {
            self.notices.lock().insert((ino, name.map(Vec::from)));
        }
    }

    /// Looks in the order in which a notice travels, so that none is missed on its way.
    pub(super) fn has_notices(&self) -> bool {
        self.volume.has_rescued() || !self.notices.lock().is_empty() || self.announcing.is_locked()
    }

    /// Returns once the kernel has had every notice so far. It blocks.
    pub fn announce_waiting(&self) {
        let _announcing = self.announcing.lock();
        for (directory, name) in self.volume.take_rescued() {
            [Some(&name[..]), None].into_iter().for_each(|name| self.announce_later(directory, name));
        }
        let notices = std::mem::take(&mut *self.notices.lock());
        notices.into_iter().rev().for_each(|(ino, name)| self.announce(ino, name.as_deref()));
    }

    /// What has a name. It blocks.
    pub(super) fn occupant(&self, directory: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        self.with(|volume| volume.occupant(directory, name))
    }

    /// Runs an operation, loading what it needs. It blocks.
    pub fn with<T>(&self, mut operation: impl FnMut(&Volume) -> crate::volume::Result<T>) -> Result<T> {
        loop {
            match operation(&self.volume) {
                Err(VolumeError::Unloaded(ino)) => self.load(ino)?,
                other => return Ok(other?),
            }
        }
    }

    /// Fetches a directory's entries, or a file's list of chunks. It blocks.
    pub fn load(&self, ino: Ino) -> Result<()> {
        if ino == Ino::HISTORY {
            let _history = self.history.lock();
            let snapshots = self.remote.snapshots(false)?;
            self.volume
                .unload_snapshots(&snapshots.iter().map(|(id, snapshot)| directory_name(*id, snapshot)).collect())?;
            for (at, (id, snapshot)) in snapshots.iter().enumerate() {
                self.volume.load_snapshot(
                    directory_name(*id, snapshot).as_bytes(),
                    snapshot,
                    at + 1 == snapshots.len(),
                )?;
            }
            return Ok(self.volume.finish_loading(ino)?);
        }
        let inode = self.volume.inode(ino)?;
        match inode.saved.as_ref().map(|saved| &saved.content).filter(|_| inode.is_unloaded()) {
            Some(Content::Directory(directory)) => {
                for page in pages(&self.remote, directory) {
                    let entries = page?;
                    self.with(|volume| volume.load_entries(ino, &entries).and_then(|()| volume.commit_if_large()))?;
                }
            }
            Some(Content::File { spans, .. }) => {
                let mut slices = slices(&self.remote, spans).peekable();
                while slices.peek().is_some() {
                    self.volume
                        .load_slices(ino, &slices.by_ref().take(1024).collect::<std::result::Result<Vec<_>, _>>()?)?;
                    self.volume.commit_if_large()?;
                }
            }
            _ => {}
        }
        Ok(self.volume.finish_loading(ino)?)
    }

    /// Visits `top` and everything below it, loading as it goes. `visit` gets what it returned for the directory
    /// above, and returns `None` to stop. Returns the last failure to load, if any. It blocks.
    pub(super) fn visit<T: Copy>(
        &self,
        top: Ino,
        above: T,
        mut visit: impl FnMut(Ino, &Inode, T) -> Result<Option<T>>,
    ) -> Result<Option<BackupError>> {
        let (mut stack, mut failure) = (vec![(top, None, above)], None);
        while let Some((ino, cookie, above)) = stack.pop() {
            let mut step = || -> Result<bool> {
                let Some(cookie) = cookie else {
                    self.load_if_needed(ino)?;
                    let inode = self.volume.inode(ino)?;
                    let Some(passed) = visit(ino, &inode, above)? else { return Ok(false) };
                    stack.extend(inode.is_directory().then_some((ino, Some(0), passed)));
                    return Ok(true);
                };
                let page = self.volume.page(ino, cookie)?;
                stack.extend(page.last().map(|last| (ino, Some(last.cookie), above)));
                stack.extend(page.iter().rev().map(|entry| (entry.ino, None, above)));
                Ok(true)
            };
            match step() {
                Ok(true) | Err(BackupError::Volume(VolumeError::Refused(libc::ENOENT))) => {}
                Ok(false) => break,
                Err(error @ BackupError::Read(_)) => failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        Ok(failure)
    }

    pub(super) fn load_if_needed(&self, ino: Ino) -> Result<()> {
        if self.volume.inode(ino)?.is_unloaded() { self.load(ino) } else { Ok(()) }
    }

    /// Loads as much of the tree as can be read. It blocks.
    pub(super) fn load_all(&self) -> Result<()> {
        [Ino::LINKS, Ino::ROOT].into_iter().try_for_each(|top| self.visit(top, (), |_, _, ()| Ok(Some(()))).map(drop))
    }

    /// It blocks.
    pub fn find(&self, path: &VolumePath) -> Result<Ino> {
        path.0.iter().try_fold(Ino::ROOT, |directory, name| Ok(self.with(|volume| volume.lookup(directory, name))?.0))
    }

    /// Makes `.snapshots` show the snapshots that are known now. It blocks.
    pub fn refresh_history(&self) -> Result<()> {
        let now = (self.remote.tips()?, self.remote.unread_indexes()?.len());
        let mut history = self.history.lock();
        if std::mem::replace(&mut *history, now.clone()) != now {
            self.volume.outdate_history()?;
            drop(history);
            self.announce(Ino::HISTORY, None);
        }
        Ok(())
    }
}
