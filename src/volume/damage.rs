//! Content files that the local disk has lost. What holders have of them becomes absent, and so is fetched again.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use super::inode::Ino;
use super::layers::LayerId;
use super::pieces::Piece;
use super::state::State;
use super::{Result, Volume, VolumeError};
use crate::disk::rows::{Table, number_in};

const ROWS_AT_ONCE: usize = 4096;

/// The part of a layer that a failed read of `piece` shows to be lost. None if the error says nothing about the content.
fn lost_range(piece: &Piece, error: &io::Error) -> Option<Range<u64>> {
    match error.kind() {
        io::ErrorKind::NotFound => Some(0..u64::MAX),
        io::ErrorKind::UnexpectedEof => Some(piece.start..u64::MAX),
        _ if matches!(error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG)) => {
            Some(piece.start..piece.end)
        }
        _ => None,
    }
}

impl State {
    /// Deals with a failed read of a piece's layer, and returns the error for the reader.
    pub fn read_failed(&mut self, ino: Ino, piece: &Piece, error: io::Error) -> VolumeError {
        let (Some(layer), Some(range)) = (piece.layer, lost_range(piece, &error)) else { return error.into() };
        match self.forget_local(ino, layer, range) {
            Ok(()) | Err(VolumeError::Refused(libc::ENOENT)) => {
                VolumeError::LostContent { is_backed_up: piece.slice.is_some() }
            }
            Err(other) => other,
        }
    }

    /// Bytes that are in no chunk stay as they are, so that reading them goes on failing and never gives zeros.
    fn forget_local(&mut self, ino: Ino, layer: LayerId, range: Range<u64>) -> Result<()> {
        let mut inode = self.inode(ino)?;
        let file = inode.file_mut()?;
        let absent_before = file.absent_bytes;
        self.edit(ino, file, range, |piece| {
            let is_lost = piece.layer == Some(layer) && piece.slice.is_some();
            Some(if is_lost { Piece { layer: None, ..piece } } else { piece })
        })?;
        if file.absent_bytes > absent_before {
            self.rows.put(ino.key(Table::Arrived, &[]), &());
        }
        self.open_layers.remove(&ino);
        self.put(ino, &inode)
    }
}

impl Volume {
    /// Looks for content files that are gone, before anyone needs them. Returns how many there are.
    pub fn find_lost_content(&self) -> Result<usize> {
        let (rows, layers) = {
            let state = self.state();
            (state.rows.clone(), state.layers.reader())
        };
        let present = layers.list()?;
        let mut missing = HashSet::new();
        rows.each(Table::Layer, ROWS_AT_ONCE, |key, _: u64| {
            missing.extend(Some(number_in(key)).filter(|layer| !present.contains(layer)));
            Ok(())
        })?;
        if missing.is_empty() {
            return Ok(0);
        }
        let mut users = HashSet::new();
        rows.each(Table::Piece, ROWS_AT_ONCE, |key, piece: Piece| {
            users.extend(piece.layer.filter(|layer| missing.contains(layer)).map(|layer| (Ino(number_in(key)), layer)));
            Ok(())
        })?;
        let mut lost = 0;
        for (ino, layer) in users {
            let mut state = self.state();
            // It may simply have been freed since the rows were copied.
            if state.rows.has(&Table::Layer.key(&[&layer.to_be_bytes()]))? && state.inode(ino).is_ok() {
                state.forget_local(ino, layer, 0..u64::MAX)?;
                lost += 1;
            }
        }
        Ok(lost)
    }
}
