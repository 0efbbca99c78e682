//! The working tree: a filesystem on an inode table and local content files. It knows nothing of FUSE or peers.
//!
//! What is not here, because it was evicted or never fetched, is reported as [`VolumeError::Unloaded`] or
//! [`VolumeError::Absent`]. The caller supplies it and tries again.

pub mod acl;
pub mod attributes;
mod cache;
mod compat;
pub mod conflicts;
mod content;
mod damage;
pub mod frozen;
pub mod graft;
pub mod inode;
mod layers;
pub mod loading;
mod migrations;
pub mod names;
mod paths;
pub mod pieces;
mod state;

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::MutexGuard;
use tokio::sync::Notify;

pub use self::content::{Allocation, Supplied};
use self::inode::Ino;
use self::layers::Layers;
use self::state::State;
pub use self::state::Totals;
use crate::disk::db::Db;
use crate::disk::files::{create_private_directory, names_in, shown, space_of};
use crate::disk::salvage::{is_damage, set_aside};
use crate::format::tree::Slice;
use crate::policy::room::Space;

pub const DATABASE: &str = "volume.redb";
const CONTENT: &str = "content";

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    /// What any filesystem would answer.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    #[error("a directory or a file's list of chunks is not fetched yet")]
    Unloaded(Ino),
    /// Each slice with its offset in the file.
    #[error("the content is not on this machine")]
    Absent(Vec<(u64, Slice)>),
    /// If holders have those bytes, they are absent from now on.
    #[error("the local disk has lost part of its content")]
    LostContent { is_backed_up: bool },
    #[error("the local disk is full")]
    Crowded,
    #[error(transparent)]
    Disk(io::Error),
}

impl From<io::Error> for VolumeError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Crowded,
            io::ErrorKind::FileTooLarge => Self::Refused(libc::EFBIG),
            _ => Self::Disk(error),
        }
    }
}

pub type Result<T> = std::result::Result<T, VolumeError>;

fn refuse<T>(errno: i32) -> Result<T> {
    Err(VolumeError::Refused(errno))
}

pub struct Volume {
    db: Db<State>,
    content: File,
    /// The garbage numbered below this is garbage after a crash too.
    committed_garbage: AtomicU64,
    /// Fires on the first change after a freeze.
    pub stirred: std::sync::Arc<Notify>,
}

impl Volume {
    /// A damaged database is set aside with its content, and the volume is then blank.
    pub fn open(directory: &Path, _runtime: &crate::runtime::Runtime) -> Result<Self> {
        let (names, path) = ([DATABASE, CONTENT], directory.join(DATABASE));
        // A new database would take all of it for litter.
        if !path.try_exists()? && !names_in(&directory.join(CONTENT))?.is_empty() {
            set_aside(directory, &names, &format!("{} is missing, and its content has no names", shown(&path)))?;
        }
        match Self::open_as_it_is(directory) {
            Err(VolumeError::Disk(error)) if is_damage(&error) => set_aside(directory, &names, &error)?,
            opened => return opened,
        }
        Self::open_as_it_is(directory)
    }

    fn open_as_it_is(directory: &Path) -> Result<Self> {
        let (content, stirred) = (directory.join(CONTENT), std::sync::Arc::new(Notify::new()));
        create_private_directory(&content)?;
        let db = Db::open(&directory.join(DATABASE), &migrations::SCHEMA, |rows| {
            State::new(rows, Layers::new(&content), stirred.clone())
        })?;
        let committed_garbage = AtomicU64::new(db.lock().totals.next_garbage);
        let volume = Self { db, content: File::open(content)?, committed_garbage, stirred };
        volume.state().tidy()?;
        volume.clear_staging()?;
        Ok(volume)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.db.lock()
    }

    pub fn totals(&self) -> Totals {
        self.state().totals
    }

    /// When the first and the last change since the last snapshot began were made.
    pub fn activity(&self) -> Option<(Instant, Instant)> {
        self.state().activity
    }

    pub fn space(&self) -> Result<Space> {
        Ok(space_of(&self.content)?)
    }

    fn admit(&self, bytes: u64) -> Result<()> {
        if self.space()?.admits(bytes) { Ok(()) } else { Err(VolumeError::Crowded) }
    }

    /// Makes every change so far durable: first the content, then the rows that refer to it.
    pub fn commit(&self) -> Result<()> {
        let take = |state: &mut State| (state.save_totals(), state.layers.take_unsynced());
        let garbage =
            self.db.commit_after(take, |(garbage, unsynced)| unsynced.sync(&self.content).map(|()| garbage))?;
        self.committed_garbage.fetch_max(garbage, Ordering::Relaxed);
        Ok(())
    }

    pub fn is_committed(&self) -> bool {
        self.state().is_committed()
    }

    pub fn has_garbage(&self) -> bool {
        self.state().reclaimed_garbage < self.committed_garbage.load(Ordering::Relaxed)
    }

    /// Gives content that no committed row needs back to the disk, until there is room for `enough` bytes. After a
    /// large deletion that takes long, so `commit` leaves it alone.
    pub fn reclaim(&self, enough: Option<u64>) -> Result<()> {
        let is_enough = || enough.is_some_and(|bytes| self.admit(bytes).is_ok());
        while !is_enough() && self.state().reclaim(self.committed_garbage.load(Ordering::Relaxed))? {}
        Ok(())
    }

    /// Bulk work calls this, so that the changes waiting in memory stay few.
    pub fn commit_if_large(&self) -> Result<()> {
        if self.has_many_changes() { self.commit() } else { Ok(()) }
    }

    pub fn has_many_changes(&self) -> bool {
        self.db.is_large()
    }
}
