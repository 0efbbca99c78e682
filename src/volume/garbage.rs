//! The queue of layer bytes that no piece refers to any more. Its rows are numbered in the order of their making.
//!
//! Garbage goes back to the disk only when nothing can read it again: not the rows that a crash would bring back, and
//! not a frozen view.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::layers::{LayerId, Layers};
use crate::disk::rows::{Rows, Table, number_in};

/// The volume's lock is held while this many are given back.
const RECLAIMED_AT_ONCE: usize = 16;

#[derive(Serialize, Deserialize)]
pub struct Garbage {
    pub layer: LayerId,
    pub range: Range<u64>,
    /// Nothing else of the layer is in use.
    pub is_last: bool,
}

impl Garbage {
    pub fn put(&self, rows: &mut Rows, number: u64) {
        rows.put(Table::Garbage.key(&[&number.to_be_bytes()]), self);
    }
}

pub struct Collector {
    /// The garbage numbered below this has been given back.
    reclaimed: u64,
    /// The garbage numbered below this is garbage after a crash too.
    committed: u64,
    /// The garbage from this number on may still be read through a frozen view.
    frozen: Option<u64>,
}

impl Collector {
    pub fn new(committed: u64) -> Self {
        Self { reclaimed: 0, committed, frozen: None }
    }

    pub fn note_commit(&mut self, next_garbage: u64) {
        self.committed = self.committed.max(next_garbage);
    }

    pub fn freeze(&mut self, next_garbage: u64) {
        self.frozen = Some(next_garbage);
    }

    pub fn thaw(&mut self) {
        self.frozen = None;
    }

    pub fn has_garbage(&self) -> bool {
        self.reclaimed < self.committed
    }

    /// Gives some garbage back to the disk. Returns whether there may be more.
    pub fn reclaim_some(&mut self, rows: &mut Rows, layers: &mut Layers) -> io::Result<bool> {
        let limit = self.committed.min(self.frozen.unwrap_or(u64::MAX));
        let first = self.reclaimed.to_be_bytes();
        let mut batch = rows.scan::<Garbage>(&Table::Garbage.key(&[]), &first, RECLAIMED_AT_ONCE)?;
        batch.retain(|(key, _)| number_in(key) < limit);
        if batch.is_empty() {
            self.reclaimed = self.reclaimed.max(limit);
            return Ok(false);
        }
        for (key, garbage) in batch {
            if garbage.is_last {
                layers.remove(garbage.layer)?;
            } else {
                layers.punch(garbage.layer, &garbage.range);
            }
            rows.delete(Table::Garbage.key(&[&key]));
            self.reclaimed = number_in(&key) + 1;
        }
        Ok(true)
    }
}
