//! What the volume's lock guards, and the bookkeeping that follows from every change to an inode.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::inode::{Body, DirectoryBody, Generation, Ino, Inode, localised, now};
use super::layers::{LayerId, Layers};
use super::{Result, VolumeError, refuse};
use crate::disk::rows::{Rows, Table, number_in};
use crate::format::tree::{Account, Attributes};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub(super) next_ino: u64,
    pub(super) next_layer: LayerId,
    pub(super) next_garbage: u64,
    pub(super) use_count: u64,
    pub generation: Generation,
    /// The last generation with a change that belongs in a snapshot.
    pub changed: Generation,
    /// The last generation that is whole in a snapshot.
    pub published: Generation,
    pub pending_bytes: u64,
    pub cached_bytes: u64,
    pub ignored_bytes: u64,
    /// Above zero if content that must stay local may be absent.
    pub pin_requests: u64,
    /// The tree came from a snapshot, and its content has not come back yet.
    pub lacks_content: bool,
    /// Content that is only on holders. That of a directory which is not loaded yet counts with its holes.
    pub absent_bytes: u64,
}

impl Totals {
    /// Whether something has changed that is in no snapshot.
    pub fn is_pending(&self) -> bool {
        self.changed > self.published
    }
}

/// The layers that a file may still be written to.
#[derive(Clone, Copy, Default)]
pub struct OpenLayers {
    pub written: Option<LayerId>,
    pub fetched: Option<LayerId>,
}

pub struct State {
    pub rows: Rows,
    pub totals: Totals,
    saved_totals: Totals,
    pub layers: Layers,
    pub open_layers: HashMap<Ino, OpenLayers>,
    /// References from outside, which keep an inode alive without a name.
    pub holds: HashMap<Ino, u64>,
    /// Held files whose names went to another device's version, each with where it goes if it is written to.
    pub displaced: HashMap<Ino, (Ino, Vec<u8>)>,
    /// Names that a merge or an import has taken from a held inode, until the kernel has heard of it.
    pub stale_names: HashSet<(Ino, Vec<u8>)>,
    pub rescued: Vec<(Ino, Vec<u8>)>,
    pub next_history_ino: u64,
    /// Garbage from this number on may still be read through a frozen view.
    pub frozen_garbage: Option<u64>,
    pub reclaimed_garbage: u64,
    pub receipts: u64,
    pub activity: Option<(Instant, Instant)>,
    stirred: Arc<Notify>,
}

impl AsMut<Rows> for State {
    fn as_mut(&mut self) -> &mut Rows {
        &mut self.rows
    }
}

impl State {
    pub fn new(rows: Rows, layers: Layers, stirred: Arc<Notify>) -> io::Result<Self> {
        let saved_totals: Option<Totals> = rows.get(&Table::VolumeTotals.key(&[]))?;
        let totals = saved_totals.unwrap_or(Totals { next_ino: Ino::FIRST_FREE, generation: 1, ..Totals::default() });
        Ok(Self {
            rows,
            totals,
            saved_totals: saved_totals.unwrap_or_default(),
            layers,
            open_layers: HashMap::new(),
            holds: HashMap::new(),
            displaced: HashMap::new(),
            stale_names: HashSet::new(),
            rescued: Vec::new(),
            next_history_ino: Ino::HISTORY.0 + 1,
            frozen_garbage: None,
            reclaimed_garbage: 0,
            receipts: 0,
            activity: totals.is_pending().then(|| (Instant::now(), Instant::now())),
            stirred,
        })
    }

    /// Removes what the last run left behind, and makes the roots that are missing.
    pub fn tidy(&mut self) -> Result<()> {
        self.layers.remove_from(self.totals.next_layer)?;
        for table in [Table::Inode, Table::Name, Table::Cookie, Table::Piece] {
            for (key, ()) in self.rows.scan(&table.key(&[]), &Ino::HISTORY.0.to_be_bytes(), usize::MAX)? {
                self.rows.delete(table.key(&[&key]));
            }
        }
        for (key, ()) in self.rows.all(Table::Orphan)? {
            self.destroy(Ino(number_in(&key)))?;
        }
        let own = Account { number: 0, is_own: true };
        for ino in [Ino::ROOT, Ino::LINKS, Ino::STAGING, Ino::HISTORY] {
            if !self.rows.has(&ino.key(Table::Inode, &[]))? {
                let permissions = if ino.is_history() { 0o555 } else { 0o755 };
                let attributes =
                    Attributes { permissions, user: own, group: own, modified: now(), ..Default::default() };
                let body = Body::Directory(DirectoryBody { is_unloaded: ino.is_history(), ..Default::default() });
                let parent = if ino.is_history() { Ino::ROOT } else { ino };
                self.put(ino, &Inode { names: 1, ..Inode::new(localised(&attributes), body, parent) })?;
            }
        }
        Ok(())
    }

    /// Returns the number below which garbage is in this commit.
    pub fn save_totals(&mut self) -> u64 {
        if self.totals != self.saved_totals {
            self.rows.put(Table::VolumeTotals.key(&[]), &self.totals);
            self.saved_totals = self.totals;
        }
        self.totals.next_garbage
    }

    /// Every write to a layer changes a row too.
    pub fn is_committed(&self) -> bool {
        self.totals == self.saved_totals && self.rows.is_committed()
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Inode::read(&self.rows, ino)
    }

    pub fn loaded(&self, ino: Ino) -> Result<Inode> {
        self.inode(ino).and_then(|inode| if inode.is_unloaded() { Err(VolumeError::Unloaded(ino)) } else { Ok(inode) })
    }

    pub fn writable(&self, ino: Ino) -> Result<Inode> {
        if ino.is_history() { refuse(libc::EROFS) } else { self.inode(ino) }
    }

    pub fn allocate(&mut self, beside: Ino) -> Ino {
        let next = if beside.is_history() { &mut self.next_history_ino } else { &mut self.totals.next_ino };
        Ino(std::mem::replace(next, *next + 1))
    }

    pub fn put(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        if inode.file().is_some() || inode.is_directory() {
            self.uncount(ino)?;
            self.count(ino, inode, u64::wrapping_add, |rows, key| rows.put(key, &()));
        }
        self.rows.put(ino.key(Table::Inode, &[]), inode);
        Ok(())
    }

    fn uncount(&mut self, ino: Ino) -> Result<()> {
        if let Some(old) = self.rows.get::<Inode>(&ino.key(Table::Inode, &[]))? {
            self.count(ino, &old, u64::saturating_sub, Rows::delete);
        }
        Ok(())
    }

    fn count(&mut self, ino: Ino, inode: &Inode, apply: fn(u64, u64) -> u64, list: fn(&mut Rows, Vec<u8>)) {
        let totals = &mut self.totals;
        if inode.names == 0 || ino.is_history() {
            return;
        }
        totals.absent_bytes = apply(totals.absent_bytes, inode.absent_bytes());
        let Some(file) = inode.file() else { return };
        if inode.is_local_only() {
            totals.ignored_bytes = apply(totals.ignored_bytes, file.pending_bytes + file.cached_bytes);
            return;
        }
        totals.pending_bytes = apply(totals.pending_bytes, file.pending_bytes);
        totals.cached_bytes = apply(totals.cached_bytes, file.cached_bytes);
        if file.cached_bytes > 0 {
            list(&mut self.rows, Table::Recency.key(&[&file.used.to_be_bytes(), &ino.0.to_be_bytes()]));
        }
    }

    /// Stores an inode whose attributes changed.
    pub fn put_changed(&mut self, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.status_changed = now();
        self.put(ino, inode)?;
        if inode.names == 0 && inode.is_dirty() && self.rescue(ino)? {
            *inode = self.inode(ino)?;
        }
        if inode.is_local_only() { Ok(()) } else { self.touch(inode.parent) }
    }

    /// Stores an inode whose content or entries changed.
    pub fn put_modified(&mut self, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.changed = self.totals.generation;
        inode.attributes.modified = now();
        self.put_changed(ino, inode)
    }

    /// Marks the way from the root to a directory, so that a snapshot finds the change without a scan.
    pub fn touch(&mut self, mut ino: Ino) -> Result<()> {
        let moment = Instant::now();
        if self.activity.is_none() {
            self.stirred.notify_one();
        }
        self.activity = Some((self.activity.map_or(moment, |(first, _)| first), moment));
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

    /// Call it when an inode's ignored names have changed. `may_return` if it may be in snapshots again.
    pub fn note_ignored(&mut self, inode: &mut Inode, may_return: bool) {
        // Ignored content exists nowhere else once its snapshots are gone.
        self.totals.pin_requests += u64::from(inode.names > 0 && inode.is_local_only() && inode.may_lack_content());
        // Nobody watched over its chunks meanwhile.
        if may_return && inode.file().is_some() {
            inode.changed = self.totals.generation;
        }
    }

    /// An inode has lost its last name. It lives on while something holds it.
    pub fn orphan(&mut self, ino: Ino) -> Result<()> {
        if self.holds.contains_key(&ino) {
            self.rows.put(ino.key(Table::Orphan, &[]), &());
            return Ok(());
        }
        self.destroy(ino)
    }

    pub fn destroy(&mut self, ino: Ino) -> Result<()> {
        if let Body::File(mut file) = self.inode(ino)?.body {
            self.edit(ino, &mut file, 0..u64::MAX, |_| None)?;
        }
        self.uncount(ino)?;
        self.open_layers.remove(&ino);
        self.displaced.remove(&ino);
        self.rows.delete(ino.key(Table::Orphan, &[]));
        self.rows.delete(ino.key(Table::Inode, &[]));
        Ok(())
    }
}
