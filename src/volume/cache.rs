//! The local copy of content that holders have: filling it, pinning it and evicting it.

use std::collections::HashSet;
use std::ops::Range;

use super::error::Result;
use super::inode::Ino;
use super::lifecycle::Volume;
use super::pieces::{Piece, collect_pieces, pieces};
use super::state::State;
use crate::disk::rows::{Table, number_in};
use crate::format::ids::ChunkId;
use crate::format::tree::Slice;

const SLICES_AT_ONCE: usize = 1024;
const FILES_AT_ONCE: usize = 256;

impl Volume {
    /// Up to 1,024 of the slices within `range` of a file that are not local, each with its offset.
    pub fn absent(&self, ino: Ino, range: Range<u64>) -> Result<Vec<(u64, Slice)>> {
        let state = self.state();
        state.loaded(ino)?;
        let mut slices = Vec::new();
        for piece in pieces(&state.rows, ino, range) {
            if let Piece { start, layer: None, slice: Some(slice), .. } = piece? {
                slices.push((start, slice));
            }
            if slices.len() >= SLICES_AT_ONCE {
                break;
            }
        }
        Ok(slices)
    }

    /// Keeps a fetched chunk, wherever the file still lacks it around `offset`.
    pub fn fill(&self, ino: Ino, offset: u64, slice: Slice, chunk: &[u8]) -> Result<()> {
        if ino.is_history() {
            return Ok(());
        }
        self.require_room(slice.length.into())?;
        let mut state = self.state();
        for piece in collect_pieces(&state.rows, ino, offset..offset + u64::from(slice.length))? {
            if let Piece { layer: None, slice: Some(lacking), .. } = piece
                && lacking.chunk == slice.chunk
                && let Some(bytes) = lacking.of(chunk)
            {
                let mut inode = state.inode(ino)?;
                let file = inode.file_mut()?;
                state.fill(ino, file, piece, bytes)?;
                file.used = state.totals.next_use();
                state.put(ino, &inode)?;
            }
        }
        Ok(())
    }

    /// Returns whether that changed anything.
    pub fn set_pinned(&self, ino: Ino, pinned: bool) -> Result<bool> {
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        if inode.attributes.pinned == pinned {
            return Ok(false);
        }
        inode.attributes.pinned = pinned;
        if pinned {
            state.totals.pin_requests += 1;
        }
        state.put(ino, &inode)?;
        state.touch(inode.parent)?;
        Ok(true)
    }

    pub fn is_pinned(&self, ino: Ino) -> Result<bool> {
        self.state().is_pinned(ino)
    }

    /// What this many requests asked for is local now.
    pub fn fetched_pinned(&self, requests: u64) {
        self.state().totals.pin_requests -= requests;
    }

    /// As much of an adopted tree as fits is local now.
    pub fn fetched_content(&self) {
        self.state().totals.lacks_content = false;
    }

    /// Up to 1,024 local slices of a file from an offset on, until they add up to `most` bytes. A file that must stay
    /// has none.
    pub fn evictable(&self, ino: Ino, from: u64, most: u64) -> Result<Vec<(u64, Slice)>> {
        let state = self.state();
        let mut slices = Vec::new();
        if !may_evict(&state, ino)? {
            return Ok(slices);
        }
        let mut bytes = 0;
        for piece in pieces(&state.rows, ino, from..u64::MAX) {
            if let Piece { start, layer: Some(_), slice: Some(slice), .. } = piece? {
                slices.push((start, slice));
                bytes += u64::from(slice.length);
            }
            if bytes >= most || slices.len() >= SLICES_AT_ONCE {
                break;
            }
        }
        Ok(slices)
    }

    /// Drops the local copy of the `proven` chunks within a range of a file, unless it must stay. Returns how many
    /// bytes.
    pub fn evict(&self, ino: Ino, range: Range<u64>, proven: &HashSet<ChunkId>) -> Result<u64> {
        let mut state = self.state();
        if proven.is_empty() || !may_evict(&state, ino)? {
            return Ok(0);
        }
        let mut inode = state.inode(ino)?;
        let file = inode.file_mut()?;
        let cached_before = file.cached_bytes;
        state.edit(ino, file, range, |piece| {
            let is_proven = piece.slice.is_some_and(|slice| proven.contains(&slice.chunk));
            Some(if is_proven { Piece { layer: None, ..piece } } else { piece })
        })?;
        let evicted_bytes = cached_before - file.cached_bytes;
        if evicted_bytes > 0 {
            state.put(ino, &inode)?;
        }
        Ok(evicted_bytes)
    }

    /// The next files with content that holders have too, each with its last use. That is zero for an unread import.
    pub fn least_used(&self, after: Option<(u64, Ino)>) -> Result<Vec<(u64, Ino)>> {
        let from = match after {
            Some((used, ino)) => [&used.to_be_bytes()[..], &ino.0.to_be_bytes(), &[0]].concat(),
            None => Vec::new(),
        };
        let batch = self.state().rows.scan::<()>(&Table::Recency.key(&[]), &from, FILES_AT_ONCE)?;
        Ok(batch.iter().map(|(key, ())| (number_in(key), Ino(number_in(&key[8..])))).collect())
    }
}

fn may_evict(state: &State, ino: Ino) -> Result<bool> {
    let inode = state.inode(ino)?;
    let has_cached_bytes = inode.file().is_some_and(|file| file.cached_bytes > 0);
    Ok(has_cached_bytes && !inode.is_local_only() && !state.is_pinned(ino)?)
}
