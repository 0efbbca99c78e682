//! The state itself, and the bookkeeping that follows from storing an inode.

use std::collections::{HashMap, HashSet};
use std::io;

use tokio::time::Instant;

use crate::disk::rows::{Rows, Table};
use crate::runtime::Clock;
use crate::volume::error::{Result, VolumeError, refuse};
use crate::volume::garbage::Collector;
use crate::volume::holds::Holds;
use crate::volume::inode::{Ino, Inode};
use crate::volume::layers::{LayerId, Layers};
use crate::volume::signals::{Activity, ChangeSignal};
use crate::volume::totals::{Share, Totals};

/// The layers that a file may still be written to.
#[derive(Clone, Copy, Default)]
pub struct OpenLayers {
    pub written: Option<LayerId>,
    pub fetched: Option<LayerId>,
}

pub struct State {
    pub rows: Rows,
    pub totals: Totals,
    /// The totals as the rows have them.
    saved_totals: Totals,
    next_history_ino: u64,
    pub layers: Layers,
    pub open_layers: HashMap<Ino, OpenLayers>,
    pub collector: Collector,
    pub holds: Holds,
    /// The directories whose entries were lost for good before they were fetched.
    pub lost_directories: HashSet<Ino>,
    /// How many receipts and grafts there have been since the start.
    pub receipts: u64,
    pub activity: Activity,
    pub changes: ChangeSignal,
    pub clock: Clock,
}

impl AsMut<Rows> for State {
    fn as_mut(&mut self) -> &mut Rows {
        &mut self.rows
    }
}

/// The row that lists a file for eviction, if it has content that could be evicted.
fn recency_key(ino: Ino, inode: &Inode, share: &Share) -> Option<Vec<u8>> {
    let file = inode.file().filter(|_| share.cached_bytes > 0)?;
    Some(Table::Recency.key(&[&file.used.to_be_bytes(), &ino.0.to_be_bytes()]))
}

impl State {
    pub fn new(rows: Rows, layers: Layers, mut activity: Activity, clock: Clock) -> io::Result<Self> {
        let saved_totals: Option<Totals> = rows.get(&Table::VolumeTotals.key(&[]))?;
        let totals = saved_totals.unwrap_or_else(Totals::of_blank_volume);
        if totals.is_pending() {
            let now = Instant::now();
            activity.put_back((now, now));
        }
        Ok(Self {
            rows,
            totals,
            saved_totals: saved_totals.unwrap_or_default(),
            next_history_ino: Ino::HISTORY.0 + 1,
            layers,
            open_layers: HashMap::new(),
            collector: Collector::new(totals.next_garbage),
            holds: Holds::default(),
            lost_directories: HashSet::new(),
            receipts: 0,
            activity,
            changes: ChangeSignal::new(),
            clock,
        })
    }

    pub fn save_totals(&mut self) {
        if self.totals != self.saved_totals {
            self.rows.put(Table::VolumeTotals.key(&[]), &self.totals);
            self.saved_totals = self.totals;
        }
    }

    /// The layers need not be asked, since every write to one changes a row too.
    pub fn is_committed(&self) -> bool {
        self.rows.is_committed() && self.totals == self.saved_totals
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Inode::read(&self.rows, ino)
    }

    pub fn loaded(&self, ino: Ino) -> Result<Inode> {
        let inode = self.inode(ino)?;
        if inode.is_unloaded() { Err(VolumeError::Unloaded(ino)) } else { Ok(inode) }
    }

    pub fn writable(&self, ino: Ino) -> Result<Inode> {
        if ino.is_history() { refuse(libc::EROFS) } else { self.inode(ino) }
    }

    /// Whether an inode is pinned by its own flag, or by that of a directory above it.
    pub fn is_pinned(&self, mut ino: Ino) -> Result<bool> {
        loop {
            let inode = self.inode(ino)?;
            if inode.attributes.pinned || inode.parent == ino {
                return Ok(inode.attributes.pinned);
            }
            ino = inode.parent;
        }
    }

    /// A number for a new inode in `directory`.
    pub fn new_ino(&mut self, directory: Ino) -> Ino {
        let next = if directory.is_history() { &mut self.next_history_ino } else { &mut self.totals.next_ino };
        let ino = Ino(*next);
        *next += 1;
        ino
    }

    /// Stores an inode, and keeps the totals and the order of eviction in step with it.
    pub fn put(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        if inode.file().is_some() || inode.is_directory() {
            self.uncount(ino)?;
            self.count(ino, inode);
        }
        self.rows.put(ino.key(Table::Inode, &[]), inode);
        Ok(())
    }

    pub(super) fn delete(&mut self, ino: Ino) -> Result<()> {
        self.uncount(ino)?;
        self.rows.delete(ino.key(Table::Inode, &[]));
        Ok(())
    }

    fn count(&mut self, ino: Ino, inode: &Inode) {
        let share = Share::of(ino, inode);
        self.totals.add(&share);
        if let Some(key) = recency_key(ino, inode, &share) {
            self.rows.put(key, &());
        }
    }

    fn uncount(&mut self, ino: Ino) -> Result<()> {
        let Some(stored) = self.rows.get::<Inode>(&ino.key(Table::Inode, &[]))? else { return Ok(()) };
        let share = Share::of(ino, &stored);
        self.totals.subtract(&share);
        if let Some(key) = recency_key(ino, &stored, &share) {
            self.rows.delete(key);
        }
        Ok(())
    }

    /// Marks the way from the root to a directory, so that a snapshot finds the change without a scan.
    pub fn touch(&mut self, mut ino: Ino) -> Result<()> {
        self.activity.note_change();
        self.totals.changed = self.totals.generation;
        loop {
            let mut inode = self.inode(ino)?;
            // An ignored directory is marked without its ancestors, so the way above it may be unmarked.
            if inode.changed == self.totals.generation && !inode.is_local_only() {
                return Ok(());
            }
            inode.changed = self.totals.generation;
            self.put(ino, &inode)?;
            ino = inode.parent;
        }
    }

    /// Lists an inode among those whose content is to be fetched in the background.
    pub fn note_arrival(&mut self, ino: Ino) {
        self.rows.put(ino.key(Table::Arrived, &[]), &());
    }

    /// Asks for the content of an inode that is now ignored, which exists nowhere else once its snapshots are gone.
    pub fn fetch_if_ignored(&mut self, inode: &Inode) {
        if inode.names > 0 && inode.is_local_only() && inode.may_lack_content() {
            self.totals.pin_requests += 1;
        }
    }

    /// Has the next snapshot look at a file that may have been ignored, since nobody watched over its chunks meanwhile.
    pub fn recheck_after_ignoring(&self, inode: &mut Inode) {
        if inode.file().is_some() {
            inode.changed = self.totals.generation;
        }
    }
}
