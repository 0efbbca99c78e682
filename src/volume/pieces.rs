//! Where each range of a file is: in a layer, in a chunk on the holders, or both. The gaps are holes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::error::Result;
use super::inode::{FileBody, Ino};
use super::layers::LayerId;
use crate::disk::rows::{Rows, Table};
use crate::format::tree::Slice;

const LARGEST_BATCH: usize = 256;
pub(super) const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// A piece is stored under its end, so that one scan finds the piece around an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub start: u64,
    pub end: u64,
    pub layer: Option<LayerId>,
    pub slice: Option<Slice>,
}

impl Piece {
    /// The piece of a slice that is only on holders.
    pub(super) fn absent(start: u64, slice: Slice) -> Self {
        Self { start, end: start + u64::from(slice.length), layer: None, slice: Some(slice) }
    }

    pub fn length(&self) -> u64 {
        self.end - self.start
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.start..self.end
    }

    /// The part of it within `range`, if any.
    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        let start = self.start.max(range.start);
        let end = self.end.min(range.end);
        if start >= end {
            return None;
        }
        let narrow = |slice: Slice| Slice {
            skip: slice.skip + (start - self.start) as u32,
            length: (end - start) as u32,
            ..slice
        };
        Some(Self { start, end, layer: self.layer, slice: self.slice.map(narrow) })
    }

    /// Stores the piece, and counts its bytes in `file`.
    pub(super) fn insert(&self, rows: &mut Rows, ino: Ino, file: &mut FileBody) {
        *self.counter_in(file) += self.length();
        rows.put(ino.key(Table::Piece, &self.end.to_be_bytes()), self);
    }

    pub(super) fn remove(&self, rows: &mut Rows, ino: Ino, file: &mut FileBody) {
        *self.counter_in(file) -= self.length();
        rows.delete(ino.key(Table::Piece, &self.end.to_be_bytes()));
    }

    fn counter_in<'a>(&self, file: &'a mut FileBody) -> &'a mut u64 {
        match (self.layer, self.slice) {
            (_, None) => &mut file.pending_bytes,
            (Some(_), Some(_)) => &mut file.cached_bytes,
            (None, Some(_)) => &mut file.absent_bytes,
        }
    }
}

/// The pieces that overlap `range`, whole and in order.
pub(super) fn pieces(rows: &Rows, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Result<Piece>> + '_ {
    let mut from = range.start;
    let mut batch = Vec::<(Vec<u8>, Piece)>::new().into_iter();
    // Most callers want a piece or two, so the batches begin small.
    let mut batch_size = 1;
    let mut is_last_batch = false;
    std::iter::from_fn(move || {
        if batch.len() == 0 && !is_last_batch && from < range.end {
            batch_size = (batch_size * 4).min(LARGEST_BATCH);
            let found = match rows.scan(&ino.key(Table::Piece, &[]), &(from + 1).to_be_bytes(), batch_size) {
                Ok(found) => found,
                Err(error) => return Some(Err(error.into())),
            };
            is_last_batch = found.len() < batch_size;
            batch = found.into_iter();
        }
        let (_, piece) = batch.next().filter(|(_, piece)| piece.start < range.end)?;
        from = piece.end;
        Some(Ok(piece))
    })
}

/// As `pieces`, for a caller that changes the rows as it goes.
pub(super) fn collect_pieces(rows: &Rows, ino: Ino, range: Range<u64>) -> Result<Vec<Piece>> {
    pieces(rows, ino, range).collect()
}
