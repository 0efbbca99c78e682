//! Changes a file's pieces, and keeps count of the layer bytes that they refer to.
//!
//! A step that is given an inode or a file's body changes that value, and its caller stores the inode.

use std::io;
use std::ops::Range;

use super::inodes::State;
use crate::disk::rows::Table;
use crate::format::tree::Slice;
use crate::volume::error::{Result, VolumeError};
use crate::volume::garbage::Garbage;
use crate::volume::inode::{FileBody, Ino};
use crate::volume::layers::LayerId;
use crate::volume::pieces::{Piece, WHOLE_FILE, collect_pieces};

/// The part of a layer that a failed read of `piece` shows to be lost, unless the error says nothing about the content.
fn lost_range(piece: &Piece, error: &io::Error) -> Option<Range<u64>> {
    match error.kind() {
        io::ErrorKind::NotFound => Some(WHOLE_FILE),
        io::ErrorKind::UnexpectedEof => Some(piece.start..u64::MAX),
        _ if matches!(error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG)) => Some(piece.range()),
        _ => None,
    }
}

impl State {
    /// Passes the part of each piece that lies in `range` through `change`, and frees the layer bytes it drops.
    pub fn edit(
        &mut self,
        ino: Ino,
        file: &mut FileBody,
        range: Range<u64>,
        mut change: impl FnMut(Piece) -> Option<Piece>,
    ) -> Result<()> {
        for whole in collect_pieces(&self.rows, ino, range.clone())? {
            let Some(inside) = whole.within(&range) else { continue };
            let changed = change(inside);
            if changed == Some(inside) {
                continue;
            }
            let before = whole.within(&(0..range.start));
            let after = whole.within(&(range.end..u64::MAX));
            whole.remove(&mut self.rows, ino, file);
            for part in [before, changed, after].into_iter().flatten() {
                part.insert(&mut self.rows, ino, file);
            }
            if let Some(layer) = inside.layer
                && changed.and_then(|piece| piece.layer) != Some(layer)
            {
                self.free(ino, layer, inside.range())?;
            }
        }
        Ok(())
    }

    /// Makes a range of a file a hole.
    pub fn clear(&mut self, ino: Ino, file: &mut FileBody, range: Range<u64>) -> Result<()> {
        self.edit(ino, file, range, |_| None)
    }

    /// Adds slices that are only on holders, each at its offset.
    pub fn put_slices(&mut self, ino: Ino, file: &mut FileBody, slices: &[(u64, Slice)]) -> Result<()> {
        for &(start, slice) in slices {
            let piece = Piece::absent(start, slice);
            // An earlier attempt at loading may have added it already.
            if file.is_unloaded {
                self.clear(ino, file, piece.range())?;
            }
            piece.insert(&mut self.rows, ino, file);
        }
        Ok(())
    }

    /// Stores the bytes that a program writes, and joins them with their neighbours in the same layer.
    pub fn write(&mut self, ino: Ino, file: &mut FileBody, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        let open = self.open_layers.get(&ino).and_then(|open| open.written);
        let layer = self.write_layer(open, offset, bytes)?;
        let mut joined = Piece { start: range.start, end: range.end, layer: Some(layer), slice: None };
        let mut counted_bytes = 0;
        for neighbour in collect_pieces(&self.rows, ino, offset.saturating_sub(1)..range.end + 1)? {
            if neighbour.layer == Some(layer) {
                neighbour.remove(&mut self.rows, ino, file);
                joined.start = joined.start.min(neighbour.start);
                joined.end = joined.end.max(neighbour.end);
                counted_bytes += neighbour.length();
            }
        }
        self.clear(ino, file, range)?;
        joined.insert(&mut self.rows, ino, file);
        self.count_layer_bytes(layer, joined.length() as i64 - counted_bytes as i64)?;
        self.open_layers.entry(ino).or_default().written = Some(layer);
        Ok(())
    }

    /// Stores the fetched bytes of a piece that was absent.
    pub fn fill(&mut self, ino: Ino, file: &mut FileBody, piece: Piece, bytes: &[u8]) -> Result<()> {
        let open = self.open_layers.get(&ino).and_then(|open| open.fetched);
        let layer = self.write_layer(open, piece.start, bytes)?;
        self.edit(ino, file, piece.range(), |piece| Some(Piece { layer: Some(layer), ..piece }))?;
        self.count_layer_bytes(layer, piece.length() as i64)?;
        if file.absent_bytes > 0 {
            self.open_layers.entry(ino).or_default().fetched = Some(layer);
        }
        Ok(())
    }

    /// Writes to an open layer, or to a new one, and returns which.
    fn write_layer(&mut self, open: Option<LayerId>, offset: u64, bytes: &[u8]) -> Result<LayerId> {
        if let Some(layer) = open {
            match self.layers.write(layer, offset, bytes) {
                Ok(()) => return Ok(layer),
                // Its file is lost, which is no reason to refuse what is written now.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error.into()),
            }
        }
        let layer = self.totals.next_layer;
        self.totals.next_layer += 1;
        let written = self.layers.create(layer).and_then(|()| self.layers.write(layer, offset, bytes));
        if let Err(error) = written {
            if let Err(cause) = self.layers.remove(layer) {
                tracing::debug!("layer {layer:x} could not be written, and cannot be removed: {cause}");
            }
            return Err(error.into());
        }
        Ok(layer)
    }

    /// Adjusts the count of a layer's bytes that pieces refer to, and returns it.
    fn count_layer_bytes(&mut self, layer: LayerId, change: i64) -> Result<u64> {
        let key = Table::Layer.key(&[&layer.to_be_bytes()]);
        let live_bytes = self.rows.get::<u64>(&key)?.unwrap_or_default().saturating_add_signed(change);
        if live_bytes == 0 {
            self.rows.delete(key);
        } else {
            self.rows.put(key, &live_bytes);
        }
        Ok(live_bytes)
    }

    fn free(&mut self, ino: Ino, layer: LayerId, range: Range<u64>) -> Result<()> {
        // The layer is closed, because the range will be punched out later, and that must not hit newer bytes.
        if let Some(open) = self.open_layers.get_mut(&ino) {
            open.written = open.written.filter(|&written| written != layer);
            open.fetched = open.fetched.filter(|&fetched| fetched != layer);
        }
        let live_bytes = self.count_layer_bytes(layer, -((range.end - range.start) as i64))?;
        let garbage = Garbage { layer, range, is_last: live_bytes == 0 };
        garbage.put(&mut self.rows, self.totals.next_garbage);
        self.totals.next_garbage += 1;
        Ok(())
    }

    /// Deals with a failed read of a piece's layer, and returns the error for the reader.
    pub fn read_failed(&mut self, ino: Ino, piece: &Piece, error: io::Error) -> VolumeError {
        let Some(layer) = piece.layer else { return error.into() };
        let Some(range) = lost_range(piece, &error) else { return error.into() };
        match self.forget_local(ino, layer, range) {
            // A frozen view may read a file that has been deleted since.
            Ok(()) | Err(VolumeError::Refused(libc::ENOENT)) => {
                VolumeError::LostContent { is_backed_up: piece.slice.is_some() }
            }
            Err(other) => other,
        }
    }

    /// Makes what holders have of a lost range absent, so that it is fetched again. Bytes that are in no chunk stay as
    /// they are, so that reading them goes on failing and never gives zeros.
    pub fn forget_local(&mut self, ino: Ino, layer: LayerId, range: Range<u64>) -> Result<()> {
        let mut inode = self.inode(ino)?;
        let file = inode.file_mut()?;
        let absent_before = file.absent_bytes;
        self.edit(ino, file, range, |piece| {
            let is_lost = piece.layer == Some(layer) && piece.slice.is_some();
            Some(if is_lost { Piece { layer: None, ..piece } } else { piece })
        })?;
        if file.absent_bytes > absent_before {
            self.note_arrival(ino);
        }
        self.open_layers.remove(&ino);
        self.put(ino, &inode)
    }
}
