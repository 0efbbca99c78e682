//! Where each range of a file is: in a layer, in a chunk on the holders, or both. The gaps are holes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Result;
use super::inode::{FileBody, Ino};
use super::layers::LayerId;
use super::state::State;
use crate::disk::rows::{Rows, Table, number_in};
use crate::format::tree::Slice;

const BATCH: usize = 256;

/// Stored under its end, so that one scan finds the piece around an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub start: u64,
    pub end: u64,
    pub layer: Option<LayerId>,
    pub slice: Option<Slice>,
}

/// Layer bytes that no piece refers to any more.
#[derive(Serialize, Deserialize)]
struct Garbage {
    layer: LayerId,
    range: Range<u64>,
    is_last: bool,
}

impl Piece {
    pub fn length(&self) -> u64 {
        self.end - self.start
    }

    /// The part of it within `range`, if any.
    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        let narrow = |slice: Slice| Slice {
            skip: slice.skip + (start - self.start) as u32,
            length: (end - start) as u32,
            ..slice
        };
        (start < end).then(|| Self { start, end, layer: self.layer, slice: self.slice.map(narrow) })
    }

    fn tally<'a>(&self, file: &'a mut FileBody) -> &'a mut u64 {
        match (self.layer, self.slice) {
            (_, None) => &mut file.pending_bytes,
            (Some(_), Some(_)) => &mut file.cached_bytes,
            (None, Some(_)) => &mut file.absent_bytes,
        }
    }
}

/// The pieces that overlap `range`, whole and in order.
pub(super) fn pieces(rows: &Rows, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Result<Piece>> + '_ {
    let (mut from, mut batch, mut size) = (range.start, Vec::<(Vec<u8>, Piece)>::new().into_iter(), 1);
    let mut is_last = false;
    std::iter::from_fn(move || {
        if batch.len() == 0 && !is_last && from < range.end {
            size = (size * 4).min(BATCH);
            match rows.scan(&ino.key(Table::Piece, &[]), &(from + 1).to_be_bytes(), size) {
                Ok(found) => (is_last, batch) = (found.len() < size, found.into_iter()),
                Err(error) => return Some(Err(error.into())),
            }
        }
        let (_, piece) = batch.next().filter(|(_, piece)| piece.start < range.end)?;
        from = piece.end;
        Some(Ok(piece))
    })
}

impl State {
    pub fn insert_piece(&mut self, ino: Ino, file: &mut FileBody, piece: Piece) {
        *piece.tally(file) += piece.length();
        self.rows.put(ino.key(Table::Piece, &piece.end.to_be_bytes()), &piece);
    }

    pub fn remove_piece(&mut self, ino: Ino, file: &mut FileBody, piece: Piece) {
        *piece.tally(file) -= piece.length();
        self.rows.delete(ino.key(Table::Piece, &piece.end.to_be_bytes()));
    }

    /// Passes the part of each piece that lies in `range` through `change`, and frees the layer bytes it drops.
    pub fn edit(
        &mut self,
        ino: Ino,
        file: &mut FileBody,
        range: Range<u64>,
        mut change: impl FnMut(Piece) -> Option<Piece>,
    ) -> Result<()> {
        for whole in pieces(&self.rows, ino, range.clone()).collect::<Result<Vec<_>>>()? {
            let Some(inside) = whole.within(&range) else { continue };
            let changed = change(inside);
            if changed == Some(inside) {
                continue;
            }
            self.remove_piece(ino, file, whole);
            for part in [whole.within(&(0..range.start)), changed, whole.within(&(range.end..u64::MAX))] {
                part.into_iter().for_each(|part| self.insert_piece(ino, file, part));
            }
            if let Some(layer) = inside.layer.filter(|&layer| changed.and_then(|it| it.layer) != Some(layer)) {
                self.free(ino, layer, inside.start..inside.end)?;
            }
        }
        Ok(())
    }

    /// Writes to an open layer, or to a new one. The caller then records the pieces, and `grow`s the layer.
    pub fn write_layer(&mut self, open: Option<LayerId>, offset: u64, bytes: &[u8]) -> Result<LayerId> {
        if let Some(layer) = open {
            match self.layers.write(layer, offset, bytes) {
                // Its file is lost, which is no reason to refuse what is written now.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                written => return Ok(written.map(|()| layer)?),
            }
        }
        let layer = self.totals.next_layer;
        self.totals.next_layer += 1;
        let written = self.layers.create(layer).and_then(|()| self.layers.write(layer, offset, bytes));
        Ok(written.map(|()| layer).inspect_err(|_| _ = self.layers.remove(layer))?)
    }

    /// Adjusts the count of a layer's bytes that pieces refer to, and returns it.
    pub fn grow(&mut self, layer: LayerId, bytes: i64) -> Result<u64> {
        let key = Table::Layer.key(&[&layer.to_be_bytes()]);
        let live = self.rows.get::<u64>(&key)?.unwrap_or_default().saturating_add_signed(bytes);
        if live == 0 {
            self.rows.delete(key)
        } else {
            self.rows.put(key, &live)
        }
        Ok(live)
    }

    fn free(&mut self, ino: Ino, layer: LayerId, range: Range<u64>) -> Result<()> {
        // The range will be punched out later, which must not hit bytes written there meanwhile.
        if let Some(open) = self.open_layers.get_mut(&ino) {
            open.written.take_if(|open| *open == layer);
            open.fetched.take_if(|open| *open == layer);
        }
        let is_last = self.grow(layer, -((range.end - range.start) as i64))? == 0;
        self.rows
            .put(Table::Garbage.key(&[&self.totals.next_garbage.to_be_bytes()]), &Garbage { layer, range, is_last });
        self.totals.next_garbage += 1;
        Ok(())
    }

    /// Gives some of the garbage numbered below `limit` back to the disk. Returns whether there may be more.
    pub fn reclaim(&mut self, limit: u64) -> Result<bool> {
        let limit = limit.min(self.frozen_garbage.unwrap_or(u64::MAX));
        let first = self.reclaimed_garbage.to_be_bytes();
        let mut batch = self.rows.scan::<Garbage>(&Table::Garbage.key(&[]), &first, 16)?;
        batch.retain(|(key, _)| number_in(key) < limit);
        for (key, Garbage { layer, range, is_last }) in &batch {
            if *is_last {
                self.layers.remove(*layer)?
            } else {
                self.layers.punch(*layer, range)
            }
            self.rows.delete(Table::Garbage.key(&[key]));
            self.reclaimed_garbage = number_in(key) + 1;
        }
        if batch.is_empty() {
            self.reclaimed_garbage = self.reclaimed_garbage.max(limit);
        }
        Ok(!batch.is_empty())
    }
}
