//! One point in time, for a snapshot to read while writers go on, and what the snapshot reports back.

use std::time::Instant;

use super::inode::{Generation, Ino, Inode, Saved};
use super::layers::{LayerId, Layers};
use super::names::{Name, find};
use super::pieces::{Piece, pieces};
use super::state::State;
use super::{Result, Volume, VolumeError};
use crate::disk::rows::{Rows, Table};
use crate::format::tree::Slice;

const BATCH: usize = 256;

/// While it lives, no content that it can see is given back to the disk. There is at most one at a time.
pub struct Frozen<'a> {
    volume: &'a Volume,
    rows: Rows,
    layers: parking_lot::Mutex<Layers>,
    pub generation: Generation,
    /// Layers from this one on were written after the freeze.
    boundary: LayerId,
    activity: Option<(Instant, Instant)>,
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
    /// Grows while snapshots make progress, even if they upload nothing.
    pub fn receipts(&self) -> u64 {
        self.state().receipts
    }

    pub fn freeze(&self) -> Frozen<'_> {
        let mut state = self.state();
        state.open_layers = Default::default();
        state.frozen_garbage = Some(state.totals.next_garbage);
        state.totals.generation += 1;
        Frozen {
            volume: self,
            rows: state.rows.clone(),
            layers: state.layers.reader().into(),
            generation: state.totals.generation - 1,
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
        find(&self.rows, directory, name)
    }

    /// Some of the entries after the name `after`, in order of name.
    pub fn entries(&self, directory: Ino, after: &[u8]) -> Result<Vec<(Vec<u8>, Name)>> {
        Ok(self.rows.scan(&directory.key(Table::Name, &[]), &[after, &[0]].concat(), BATCH)?)
    }

    pub fn pieces(&self, ino: Ino) -> impl Iterator<Item = Result<Piece>> + '_ {
        pieces(&self.rows, ino, 0..u64::MAX)
    }

    /// Fills in the local bytes of a range, and leaves the rest of `buffer` as it is.
    pub fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let range = offset..offset + buffer.len() as u64;
        for piece in pieces(&self.rows, ino, range.clone()) {
            if let Some(piece @ Piece { start, end, layer: Some(layer), .. }) = piece?.within(&range) {
                let part = &mut buffer[(start - offset) as usize..(end - offset) as usize];
                let read = self.layers.lock().read(layer, start, part);
                read.map_err(|error| self.volume.state().read_failed(ino, &piece, error))?;
            }
        }
        Ok(())
    }

    /// Applies a receipt to the live tree, as far as that has not changed since.
    pub fn accept(&self, receipt: Receipt) -> Result<()> {
        let mut state = self.volume.state();
        state.receipts += 1;
        let accepted = match receipt {
            Receipt::Sealed { ino, offset, slice } => state.seal(ino, offset, slice, self.boundary),
            Receipt::Saved(ino, saved) => {
                state.inode(ino).and_then(|inode| state.put(ino, &Inode { saved: Some(saved), ..inode }))
            }
            Receipt::Ignored { directory, name, ino, is_ignored } => state.flag(directory, &name, ino, is_ignored),
        };
        match accepted {
            Err(VolumeError::Refused(libc::ENOENT)) => Ok(()),
            other => other,
        }
    }

    /// How long the oldest change in it has waited.
    pub fn age(&self) -> Option<std::time::Duration> {
        self.activity.map(|(first, _)| first.elapsed())
    }

    /// All of this generation is in a snapshot.
    pub fn published(mut self) {
        self.volume.state().totals.published = self.generation;
        self.activity = None;
    }

    /// A checkpoint was published: what is left is as old as this moment.
    pub fn checkpointed(mut self) {
        self.activity = Some((Instant::now(), self.activity.map_or_else(Instant::now, |(_, last)| last)));
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let mut state = self.volume.state();
        state.frozen_garbage = None;
        if let Some((first, last)) = self.activity {
            state.activity = Some((first, state.activity.map_or(last, |(_, later)| later)));
        }
    }
}

impl State {
    fn seal(&mut self, ino: Ino, offset: u64, slice: Slice, boundary: LayerId) -> Result<()> {
        let mut inode = self.inode(ino)?;
        let sealed = Piece { start: offset, end: offset + u64::from(slice.length), layer: None, slice: Some(slice) };
        self.edit(ino, inode.file_mut()?, sealed.start..sealed.end, |piece| match piece.layer {
            Some(layer) if layer < boundary || piece.slice.is_some() => {
                sealed.within(&(piece.start..piece.end)).map(|sealed| Piece { layer: Some(layer), ..sealed })
            }
            _ => Some(piece),
        })?;
        self.put(ino, &inode)
    }

    fn flag(&mut self, directory: Ino, name: &[u8], ino: Ino, is_ignored: bool) -> Result<()> {
        let entry =
            find(&self.rows, directory, name)?.filter(|entry| entry.ino == ino && entry.is_ignored != is_ignored);
        let Some(entry) = entry else { return Ok(()) };
        self.put_name(directory, name, Name { is_ignored, ..entry });
        let mut inode = self.inode(ino)?;
        inode.ignored_names = inode.ignored_names.saturating_add_signed(if is_ignored { 1 } else { -1 });
        self.note_ignored(&mut inode, !is_ignored);
        self.put(ino, &inode)?;
        // What was written under the old flag marked no way from the root.
        self.touch(if inode.is_directory() { ino } else { inode.parent })?;
        self.touch(directory)
    }
}
