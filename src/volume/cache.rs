//! The local copy of content that holders have: filling it, pinning it and evicting it.

use std::collections::HashSet;

use super::inode::{Ino, Inode};
use super::pieces::{Piece, pieces};
use super::state::State;
use super::{Result, Volume};
use crate::disk::rows::{Table, number_in};
use crate::format::ids::ChunkId;
use crate::format::tree::Slice;

impl Volume {
    /// The slices within `range` of a file that are not local, each with its offset. At most 1,024.
    pub fn absent(&self, ino: Ino, range: std::ops::Range<u64>) -> Result<Vec<(u64, Slice)>> {
        let state = self.state();
        state.loaded(ino)?;
        let absent = |piece: Piece| piece.slice.filter(|_| piece.layer.is_none()).map(|slice| (piece.start, slice));
        pieces(&state.rows, ino, range).filter_map(|piece| piece.map(absent).transpose()).take(1024).collect()
    }

    /// Keeps a fetched chunk, wherever the file still lacks it around `offset`.
    pub fn fill(&self, ino: Ino, offset: u64, slice: Slice, chunk: &[u8]) -> Result<()> {
        if ino.is_history() {
            return Ok(());
        }
        self.admit(slice.length.into())?;
        let mut state = self.state();
        let lacking: Vec<_> =
            pieces(&state.rows, ino, offset..offset + u64::from(slice.length)).collect::<Result<_>>()?;
        for piece in lacking.into_iter().filter(|piece| piece.layer.is_none()) {
            let Some(bytes) = piece.slice.filter(|it| it.chunk == slice.chunk).and_then(|it| it.of(chunk)) else {
                continue;
            };
            let (mut inode, open) = (state.inode(ino)?, state.open_layers.get(&ino).and_then(|open| open.fetched));
            let layer = state.write_layer(open, piece.start, bytes)?;
            let file = inode.file_mut()?;
            state.edit(ino, file, piece.start..piece.end, |piece| Some(Piece { layer: Some(layer), ..piece }))?;
            state.grow(layer, piece.length() as i64)?;
            file.used = state.next_use();
            if file.absent_bytes > 0 {
                state.open_layers.entry(ino).or_default().fetched = Some(layer);
            }
            state.put(ino, &inode)?;
        }
        Ok(())
    }

    /// Returns whether that changed anything.
    pub fn set_pinned(&self, ino: Ino, pinned: bool) -> Result<bool> {
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        if std::mem::replace(&mut inode.attributes.pinned, pinned) == pinned {
            return Ok(false);
        }
        state.totals.pin_requests += u64::from(pinned);
        state.put(ino, &inode)?;
        state.touch(inode.parent).map(|()| true)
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

    /// The local slices of a file from an offset on, until they add up to `most` bytes. At most 1,024, and none of a
    /// file that must stay.
    pub fn evictable(&self, ino: Ino, from: u64, most: u64) -> Result<Vec<(u64, Slice)>> {
        let state = self.state();
        let mut slices = Vec::new();
        if !state.may_evict(ino)? {
            return Ok(slices);
        }
        let mut bytes = 0;
        for piece in pieces(&state.rows, ino, from..u64::MAX) {
            if let Piece { start, layer: Some(_), slice: Some(slice), .. } = piece? {
                slices.push((start, slice));
                bytes += u64::from(slice.length);
            }
            if bytes >= most || slices.len() >= 1024 {
                break;
            }
        }
        Ok(slices)
    }

    /// Drops the local copy of the `proven` chunks within a range of a file, unless it must stay. Returns how many bytes.
    pub fn evict(&self, ino: Ino, range: std::ops::Range<u64>, proven: &HashSet<ChunkId>) -> Result<u64> {
        let mut state = self.state();
        if proven.is_empty() || !state.may_evict(ino)? {
            return Ok(0);
        }
        let mut inode = state.inode(ino)?;
        let mut evicted = 0;
        state.edit(ino, inode.file_mut()?, range, |piece| match (piece.layer, piece.slice) {
            (Some(_), Some(slice)) if proven.contains(&slice.chunk) => {
                evicted += piece.length();
                Some(Piece { layer: None, ..piece })
            }
            _ => Some(piece),
        })?;
        if evicted > 0 {
            state.put(ino, &inode)?;
        }
        Ok(evicted)
    }

    /// The next files with content that holders have too, each with its last use. That is zero for an unread import.
    pub fn least_used(&self, after: Option<(u64, Ino)>) -> Result<Vec<(u64, Ino)>> {
        let from =
            after.map_or(Vec::new(), |(used, ino)| [&used.to_be_bytes()[..], &ino.0.to_be_bytes(), &[0]].concat());
        let batch = self.state().rows.scan::<()>(&Table::Recency.key(&[]), &from, 256)?;
        Ok(batch.iter().map(|(key, ())| (number_in(key), Ino(number_in(&key[8..])))).collect())
    }
}

impl State {
    fn may_evict(&self, ino: Ino) -> Result<bool> {
        let inode = self.inode(ino)?;
        Ok(inode.file().is_some_and(|file| file.cached_bytes > 0) && !inode.is_local_only() && !self.is_pinned(ino)?)
    }
    /// By its own flag, or by that of a directory above it.
    pub fn is_pinned(&self, mut ino: Ino) -> Result<bool> {
        loop {
            let Inode { attributes, parent, .. } = self.inode(ino)?;
            if attributes.pinned || std::mem::replace(&mut ino, parent) == parent {
                return Ok(attributes.pinned);
            }
        }
    }
}
