//! Reading and writing a file's bytes.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::attributes::{SetIdBits, drop_privileges};
use super::error::{Result, VolumeError, refuse};
use super::inode::{Body, FileBody, Ino, Inode, range_of};
use super::lifecycle::Volume;
use super::pieces::{Piece, collect_pieces, pieces};
use super::state::State;
use crate::format::ids::ChunkId;
use crate::format::tree::{Attributes, Slice};

/// Chunks that the caller has fetched.
pub type Supplied = HashMap<ChunkId, Bytes>;

/// The modes of `fallocate`. None of them reserves space, since a hole reads as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// The file stays as it is.
    KeepSize,
    /// The file grows to the end of the range.
    Extend,
    /// The range becomes a hole.
    Punch,
    PunchAndExtend,
}

impl Volume {
    pub fn read(&self, ino: Ino, offset: u64, length: usize, supplied: &Supplied) -> Result<Vec<u8>> {
        loop {
            match self.read_once(ino, offset, length, supplied) {
                // That part is absent now, and the next attempt says so.
                Err(VolumeError::LostContent { is_backed_up: true }) => {}
                read => return read,
            }
        }
    }

    fn read_once(&self, ino: Ino, offset: u64, length: usize, supplied: &Supplied) -> Result<Vec<u8>> {
        let state = &mut *self.state();
        let mut inode = state.loaded(ino)?;
        let file = inode.file_mut()?;
        let range = offset.min(file.size)..offset.saturating_add(length as u64).min(file.size);
        let wholes = collect_pieces(&state.rows, ino, range.clone())?;
        let absent = absent_slices(&wholes, &range, supplied);
        if !absent.is_empty() {
            return Err(VolumeError::Absent(absent));
        }
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for piece in wholes.iter().filter_map(|whole| whole.within(&range)) {
            let from = (piece.start - range.start) as usize;
            bytes.resize(from, 0);
            let Some(layer) = piece.layer else {
                bytes.extend_from_slice(supplied_bytes(&piece, supplied).unwrap_or_default());
                continue;
            };
            bytes.resize(from + piece.length() as usize, 0);
            if let Err(error) = state.layers.read(layer, piece.start, &mut bytes[from..]) {
                return Err(state.read_failed(ino, &piece, error));
            }
        }
        bytes.resize((range.end - range.start) as usize, 0);
        // Reading on in the file that was used last changes no row.
        let is_last_used = file.used != 0 && file.used >= state.totals.use_count;
        if file.cached_bytes > 0 && !is_last_used {
            file.used = state.totals.next_use();
            state.put(ino, &inode)?;
        }
        Ok(bytes)
    }

    pub fn write_at(&self, ino: Ino, offset: u64, bytes: &[u8], set_id_bits: SetIdBits) -> Result<()> {
        let range = range_of(offset, bytes.len() as u64)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.require_room(bytes.len() as u64)?;
        let mut state = self.state();
        let mut inode = writable_file(&state, ino)?;
        let is_imported = inode.parent == Ino::STAGING;
        let file = inode.file_mut()?;
        state.write(ino, file, offset, bytes)?;
        file.size = file.size.max(range.end);
        file.origin = None;
        if !is_imported {
            file.used = state.totals.next_use();
        }
        drop_privileges(&mut inode, set_id_bits);
        state.put_modified(ino, &mut inode)
    }

    /// Adds slices that holders have, in order and with no local copy, at or after the end of a file.
    pub fn append_stored(&self, ino: Ino, slices: &[(u64, Slice)]) -> Result<()> {
        let mut state = self.state();
        let mut inode = writable_file(&state, ino)?;
        append(&mut state, ino, &mut inode, slices)?;
        state.put(ino, &inode)
    }

    /// Makes an imported file of such slices. Returns false, and does nothing, if the name is taken.
    pub fn make_stored(
        &self,
        (directory, name): (Ino, &[u8]),
        attributes: &Attributes,
        origin: Option<u64>,
        size: u64,
        slices: &[(u64, Slice)],
    ) -> Result<bool> {
        range_of(0, size)?;
        self.require_room(0)?;
        let mut state = self.state();
        if state.occupant(directory, name)?.is_some() {
            return Ok(false);
        }
        let ino = state.new_ino(directory);
        let body = Body::File(FileBody { origin, ..FileBody::default() });
        let mut inode = Inode::new(attributes.clone(), body, directory);
        append(&mut state, ino, &mut inode, slices)?;
        inode.file_mut()?.size = size;
        state.put(ino, &inode)?;
        state.attach(directory, name, ino, None)?;
        Ok(true)
    }

    pub fn fallocate(&self, ino: Ino, offset: u64, length: u64, allocation: Allocation) -> Result<()> {
        let range = range_of(offset, length)?;
        let mut state = self.state();
        let mut inode = writable_file(&state, ino)?;
        let file = inode.file_mut()?;
        let punches = matches!(allocation, Allocation::Punch | Allocation::PunchAndExtend);
        let grows = matches!(allocation, Allocation::Extend | Allocation::PunchAndExtend) && range.end > file.size;
        if !punches && !grows {
            return Ok(());
        }
        if grows {
            file.size = range.end;
        }
        if punches {
            state.clear(ino, file, range)?;
        }
        file.origin = None;
        state.put_modified(ino, &mut inode)
    }

    /// The first offset from `offset` on that is not in a hole.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        let state = self.state();
        let rest = rest_of_file(&state, ino, offset)?;
        let first = pieces(&state.rows, ino, rest).next().ok_or(VolumeError::Refused(libc::ENXIO))??;
        Ok(first.start.max(offset))
    }

    /// The first offset from `offset` on that is in a hole, or is the end of the file.
    pub fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        let state = self.state();
        let rest = rest_of_file(&state, ino, offset)?;
        let mut hole = offset;
        for piece in pieces(&state.rows, ino, rest) {
            let piece = piece?;
            if piece.start > hole {
                break;
            }
            hole = piece.end;
        }
        Ok(hole)
    }
}

fn supplied_bytes<'a>(piece: &Piece, supplied: &'a Supplied) -> Option<&'a [u8]> {
    let slice = piece.slice?;
    slice.of(supplied.get(&slice.chunk)?)
}

/// The slices that a read of `range` lacks. They are whole, so that the caller can keep all that it fetches.
fn absent_slices(wholes: &[Piece], range: &Range<u64>, supplied: &Supplied) -> Vec<(u64, Slice)> {
    let mut absent = Vec::new();
    for whole in wholes {
        if let Some(part) = whole.within(range)
            && part.layer.is_none()
            && supplied_bytes(&part, supplied).is_none()
            && let Some(slice) = whole.slice
        {
            absent.push((whole.start, slice));
        }
    }
    absent
}

fn writable_file(state: &State, ino: Ino) -> Result<Inode> {
    if ino.is_history() { refuse(libc::EROFS) } else { state.loaded(ino) }
}

/// Refuses an offset at or after the end, as `lseek` does.
fn rest_of_file(state: &State, ino: Ino, offset: u64) -> Result<Range<u64>> {
    let size = state.loaded(ino)?.file_mut()?.size;
    if offset < size { Ok(offset..size) } else { refuse(libc::ENXIO) }
}

/// The caller stores the inode.
fn append(state: &mut State, ino: Ino, inode: &mut Inode, slices: &[(u64, Slice)]) -> Result<()> {
    inode.changed = state.totals.generation;
    let file = inode.file_mut()?;
    for &(offset, slice) in slices {
        let range = range_of(offset, slice.length.into())?;
        if range.start < file.size {
            return refuse(libc::EINVAL);
        }
        file.size = range.end;
    }
    state.put_slices(ino, file, slices)
}
