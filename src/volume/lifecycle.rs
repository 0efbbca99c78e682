//! The volume itself: opening it, locking it, committing it, and giving its garbage back to the disk.

use std::fs::File;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::sync::Arc;

use parking_lot::MutexGuard;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::error::{Result, VolumeError};
use super::layers::Layers;
use super::migrations::SCHEMA;
use super::signals::Activity;
use super::state::State;
use super::totals::Totals;
use crate::disk::db::Db;
use crate::disk::files::{create_private_directory, names_in, shown};
use crate::disk::salvage::{is_damage, set_aside};
use crate::disk::system::space_of;
use crate::policy::room::Space;
use crate::runtime::{Random, Runtime};

pub const DATABASE: &str = "volume.redb";
const CONTENT: &str = "content";

pub struct Volume {
    db: Db<State>,
    /// The directory of the layers.
    content: File,
    pub(super) random: Random,
    /// It fires on the first change after a freeze.
    pub first_change: Arc<Notify>,
}

/// The locked state. Unlocking it signals the first change after a commit, so that no operation can forget to.
pub struct Locked<'a>(MutexGuard<'a, State>);

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.0
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let is_committed = self.is_committed();
        self.changes.observe(is_committed);
    }
}

impl Volume {
    /// A damaged database is set aside with its content, and the volume is then blank.
    pub fn open(directory: &Path, runtime: &Runtime) -> Result<Self> {
        let names = [DATABASE, CONTENT];
        let database = directory.join(DATABASE);
        // A new database would take all of the content for litter.
        if !database.try_exists()? && !names_in(&directory.join(CONTENT))?.is_empty() {
            set_aside(directory, &names, &format!("{} is missing, and its content has no names", shown(&database)))?;
        }
        match Self::open_as_it_is(directory, runtime) {
            Err(VolumeError::Disk(error)) if is_damage(&error) => {
                set_aside(directory, &names, &error)?;
                Self::open_as_it_is(directory, runtime)
            }
            opened => opened,
        }
    }

    fn open_as_it_is(directory: &Path, runtime: &Runtime) -> Result<Self> {
        let content = directory.join(CONTENT);
        create_private_directory(&content)?;
        let first_change = Arc::new(Notify::new());
        let load = |rows| State::new(rows, Layers::new(&content), Activity::new(first_change.clone()), runtime.clock);
        let db = Db::open(&directory.join(DATABASE), &SCHEMA, load)?;
        let volume = Self { db, content: File::open(content)?, random: runtime.random.clone(), first_change };
        volume.state().tidy()?;
        Ok(volume)
    }

    pub(super) fn state(&self) -> Locked<'_> {
        Locked(self.db.lock())
    }

    pub fn totals(&self) -> Totals {
        self.state().totals
    }

    /// When the first and the last change since the last snapshot began were made.
    pub fn activity(&self) -> Option<(Instant, Instant)> {
        self.state().activity.period()
    }

    /// Fires on the first change after a commit, after a commit that had something to write, and when the end of a
    /// freeze lets garbage go. A receiver hears nothing of the time before it was made, so its owner looks first.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.state().changes.subscribe()
    }

    pub fn space(&self) -> Result<Space> {
        Ok(space_of(&self.content)?)
    }

    pub(super) fn require_room(&self, bytes: u64) -> Result<()> {
        if self.space()?.admits(bytes) { Ok(()) } else { Err(VolumeError::DiskFull) }
    }

    /// Makes every change so far durable: first the content, then the rows that refer to it.
    pub fn commit(&self) -> Result<()> {
        let mut has_changes = false;
        let mut next_garbage = 0;
        let take_unsynced = |state: &mut State| {
            has_changes = !state.is_committed();
            next_garbage = state.totals.next_garbage;
            state.save_totals();
            state.layers.take_unsynced()
        };
        self.db.commit_after(take_unsynced, |unsynced| unsynced.sync(&self.content))?;
        let mut state = self.state();
        state.collector.note_commit(next_garbage);
        // An empty commit is no news, or a worker that commits whenever it wakes would wake itself.
        if has_changes {
            state.changes.fire();
        }
        Ok(())
    }

    pub fn is_committed(&self) -> bool {
        self.state().is_committed()
    }

    /// Bulk work calls this, so that the changes waiting in memory stay few.
    pub fn commit_if_large(&self) -> Result<()> {
        if self.has_many_changes() { self.commit() } else { Ok(()) }
    }

    pub fn has_many_changes(&self) -> bool {
        self.db.is_large()
    }

    pub fn has_garbage(&self) -> bool {
        self.state().collector.has_garbage()
    }

    /// Gives content that no committed row needs back to the disk, until there is room for `enough` bytes. After a
    /// large deletion that takes long, so `commit` leaves it alone.
    pub fn reclaim(&self, enough: Option<u64>) -> Result<()> {
        while enough.is_none_or(|bytes| self.require_room(bytes).is_err()) {
            let state = &mut *self.state();
            let may_have_more = state.collector.reclaim_some(&mut state.rows, &mut state.layers)?;
            if !may_have_more {
                break;
            }
        }
        Ok(())
    }
}
