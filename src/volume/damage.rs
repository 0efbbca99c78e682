//! Finds content files that the local disk has lost. What holders have of them becomes absent, and so is fetched again.

use std::collections::HashSet;

use super::error::Result;
use super::inode::Ino;
use super::layers::LayerId;
use super::lifecycle::Volume;
use super::pieces::{Piece, WHOLE_FILE};
use crate::disk::rows::{Rows, Table, number_in};

const ROWS_AT_ONCE: usize = 4096;

impl Volume {
    /// Looks for content files that are gone, before anyone needs them. Returns how many there are.
    pub fn find_lost_content(&self) -> Result<usize> {
        let state = self.state();
        let rows = state.rows.clone();
        let layers = state.layers.reader();
        drop(state);

        let missing = layers_without_file(&rows, &layers.list()?)?;
        if missing.is_empty() {
            return Ok(0);
        }
        let mut lost = 0;
        for (ino, layer) in users_of(&rows, &missing)? {
            let mut state = self.state();
            // The layer may simply have been freed since the rows were copied.
            if state.rows.has(&Table::Layer.key(&[&layer.to_be_bytes()]))? && state.inode(ino).is_ok() {
                state.forget_local(ino, layer, WHOLE_FILE)?;
                lost += 1;
            }
        }
        Ok(lost)
    }
}

fn layers_without_file(rows: &Rows, present: &HashSet<LayerId>) -> Result<HashSet<LayerId>> {
    let mut missing = HashSet::new();
    rows.each(Table::Layer, ROWS_AT_ONCE, |key, _live_bytes: u64| {
        let layer = number_in(key);
        if !present.contains(&layer) {
            missing.insert(layer);
        }
        Ok(())
    })?;
    Ok(missing)
}

fn users_of(rows: &Rows, layers: &HashSet<LayerId>) -> Result<HashSet<(Ino, LayerId)>> {
    let mut users = HashSet::new();
    rows.each(Table::Piece, ROWS_AT_ONCE, |key, piece: Piece| {
        if let Some(layer) = piece.layer
            && layers.contains(&layer)
        {
            users.insert((Ino(number_in(key)), layer));
        }
        Ok(())
    })?;
    Ok(users)
}
