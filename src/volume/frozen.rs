//! One point in time, for a snapshot to read while writers go on, and what the snapshot reports back.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::entries::{self, Name};
use super::error::{Result, VolumeError};
use super::inode::{Generation, Ino, Inode, Saved};
use super::layers::{LayerId, Layers};
use super::lifecycle::Volume;
use super::pieces::{Piece, WHOLE_FILE, pieces};
use super::signals::Period;
use super::state::State;
use crate::disk::rows::{Rows, Table};
use crate::format::tree::Slice;

const ENTRIES_AT_ONCE: usize = 256;

/// While it lives, no content that it can see is given back to the disk. There is at most one at a time.
pub struct Frozen<'a> {
    volume: &'a Volume,
    rows: Rows,
    layers: Mutex<Layers>,
    pub generation: Generation,
    /// Layers from this one on were written after the freeze.
    boundary: LayerId,
    /// When its changes were made. The volume gets this back unless they are published.
    activity: Option<Period>,
}

pub enum Receipt {
    /// The holders have these bytes of a file.
    Sealed { ino: Ino, offset: u64, slice: Slice },
    /// The holders have a whole file or directory.
    Saved(Ino, Saved),
    /// The ignore rules say otherwise than a name's flag.
    Ignored { directory: Ino, name: Vec<u8>, ino: Ino, is_ignored: bool },
}

impl Volume {
    /// This grows while snapshots make progress, even if they upload nothing.
    pub fn receipts(&self) -> u64 {
        self.state().receipts
    }

    pub fn freeze(&self) -> Frozen<'_> {
        let state = &mut *self.state();
        let generation = state.totals.generation;
        state.totals.generation += 1;
        state.open_layers = Default::default();
        state.collector.freeze(state.totals.next_garbage);
        Frozen {
            volume: self,
            rows: state.rows.clone(),
            layers: Mutex::new(state.layers.reader()),
            generation,
            boundary: state.totals.next_layer,
            activity: state.activity.take(),
        }
    }
}

impl Frozen<'_> {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Inode::read(&self.rows, ino)
    }

    pub fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Name>> {
        entries::find(&self.rows, directory, name)
    }

    /// Some of the entries after the name `after`, in order of name.
    pub fn entries(&self, directory: Ino, after: &[u8]) -> Result<Vec<(Vec<u8>, Name)>> {
        Ok(self.rows.scan(&directory.key(Table::Name, &[]), &[after, &[0]].concat(), ENTRIES_AT_ONCE)?)
    }

    pub fn pieces(&self, ino: Ino) -> impl Iterator<Item = Result<Piece>> + '_ {
        pieces(&self.rows, ino, WHOLE_FILE)
    }

    /// Fills in the local bytes of a range, and leaves the rest of `buffer` as it is.
    pub fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let range = offset..offset + buffer.len() as u64;
        for whole in pieces(&self.rows, ino, range.clone()) {
            let Some(piece) = whole?.within(&range) else { continue };
            let Some(layer) = piece.layer else { continue };
            let part = &mut buffer[(piece.start - offset) as usize..(piece.end - offset) as usize];
            let read = self.layers.lock().read(layer, piece.start, part);
            if let Err(error) = read {
                return Err(self.volume.state().read_failed(ino, &piece, error));
            }
        }
        Ok(())
    }

    /// Applies a receipt to the live tree, as far as that has not changed since.
    pub fn accept(&self, receipt: Receipt) -> Result<()> {
        let state = &mut *self.volume.state();
        state.receipts += 1;
        let accepted = match receipt {
            Receipt::Sealed { ino, offset, slice } => seal(state, ino, Piece::absent(offset, slice), self.boundary),
            Receipt::Saved(ino, saved) => note_saved(state, ino, saved),
            Receipt::Ignored { directory, name, ino, is_ignored } => flag(state, directory, &name, ino, is_ignored),
        };
        match accepted {
            // The inode has been deleted since the freeze.
            Err(VolumeError::Refused(libc::ENOENT)) => Ok(()),
            other => other,
        }
    }

    /// How long the oldest change in it has waited.
    pub fn age(&self) -> Option<Duration> {
        self.activity.map(|(first, _)| first.elapsed())
    }

    /// All of this generation is in a snapshot.
    pub fn published(mut self) {
        self.volume.state().totals.published = self.generation;
        self.activity = None;
    }

    /// A checkpoint was published: what is left is as old as this moment.
    pub fn checkpointed(mut self) {
        let now = Instant::now();
        let last = self.activity.map_or(now, |(_, last)| last);
        self.activity = Some((now, last));
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let mut state = self.volume.state();
        state.collector.thaw();
        if state.collector.has_garbage() {
            state.changes.fire();
        }
        if let Some(period) = self.activity {
            state.activity.put_back(period);
        }
    }
}

/// Gives the local bytes within `sealed` its slice, except those that a program wrote after the freeze.
fn seal(state: &mut State, ino: Ino, sealed: Piece, boundary: LayerId) -> Result<()> {
    let mut inode = state.inode(ino)?;
    state.edit(ino, inode.file_mut()?, sealed.range(), |piece| match piece.layer {
        Some(layer) if layer < boundary || piece.slice.is_some() => {
            sealed.within(&piece.range()).map(|part| Piece { layer: Some(layer), ..part })
        }
        _ => Some(piece),
    })?;
    state.put(ino, &inode)
}

fn note_saved(state: &mut State, ino: Ino, saved: Saved) -> Result<()> {
    let mut inode = state.inode(ino)?;
    inode.saved = Some(saved);
    state.put(ino, &inode)
}

/// Sets the flag of a name, if it still leads to `ino`.
fn flag(state: &mut State, directory: Ino, name: &[u8], ino: Ino, is_ignored: bool) -> Result<()> {
    let Some(entry) = entries::find(&state.rows, directory, name)? else { return Ok(()) };
    if entry.ino != ino || entry.is_ignored == is_ignored {
        return Ok(());
    }
    entries::put(&mut state.rows, directory, name, Name { is_ignored, ..entry });
    let mut inode = state.inode(ino)?;
    if is_ignored {
        inode.ignored_names = inode.ignored_names.saturating_add(1);
    } else {
        inode.ignored_names = inode.ignored_names.saturating_sub(1);
        state.recheck_after_ignoring(&mut inode);
    }
    state.fetch_if_ignored(&inode);
    state.put(ino, &inode)?;
    // What was written under the old flag marked no way from the root.
    state.touch(if inode.is_directory() { ino } else { inode.parent })?;
    state.touch(directory)
}
