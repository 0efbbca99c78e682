//! Reading and writing a file's bytes.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::attributes::drop_privileges;
use super::inode::{Body, FileBody, Ino, Inode};
use super::pieces::{Piece, pieces};
use super::state::State;
use super::{Result, Volume, VolumeError, refuse};
use crate::format::ids::ChunkId;
use crate::format::tree::{Attributes, MAX_FILE_SIZE, Slice};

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

fn range_of(offset: u64, length: u64) -> Result<Range<u64>> {
    offset.checked_add(length).filter(|&end| end <= MAX_FILE_SIZE).map_or(refuse(libc::EFBIG), |end| Ok(offset..end))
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
        let wholes: Vec<_> = pieces(&state.rows, ino, range.clone()).collect::<Result<_>>()?;
        let fetched = |piece: &Piece| piece.slice.and_then(|slice| slice.of(supplied.get(&slice.chunk)?));
        let lacking =
            wholes.iter().filter(|it| it.within(&range).is_some_and(|it| it.layer.is_none() && fetched(&it).is_none()));
        let absent: Vec<_> = lacking.filter_map(|whole| Some((whole.start, whole.slice?))).collect();
        if !absent.is_empty() {
            return Err(VolumeError::Absent(absent));
        }
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for piece in wholes.iter().filter_map(|whole| whole.within(&range)) {
            bytes.resize((piece.start - range.start) as usize, 0);
            match piece.layer {
                Some(layer) => {
                    let from = bytes.len();
                    bytes.resize(from + piece.length() as usize, 0);
                    if let Err(error) = state.layers.read(layer, piece.start, &mut bytes[from..]) {
                        return Err(state.read_failed(ino, &piece, error));
                    }
                }
                None => bytes.extend_from_slice(fetched(&piece).unwrap_or_default()),
            }
        }
        bytes.resize((range.end - range.start) as usize, 0);
        if file.cached_bytes > 0 && (file.used == 0 || file.used < state.totals.use_count) {
            file.used = state.next_use();
            state.put(ino, &inode)?;
        }
        Ok(bytes)
    }

    /// `is_privileged` keeps the set-user-id and set-group-id bits.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], is_privileged: bool) -> Result<()> {
        let range = range_of(offset, bytes.len() as u64)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.admit(bytes.len() as u64)?;
        let mut state = self.state();
        let mut inode = state.writable_file(ino)?;
        let is_imported = inode.parent == Ino::STAGING;
        let file = inode.file_mut()?;
        let open = state.open_layers.get(&ino).and_then(|open| open.written);
        let layer = state.write_layer(open, offset, bytes)?;
        let mut piece = Piece { start: range.start, end: range.end, layer: Some(layer), slice: None };
        let mut grown = 0;
        let nearby: Vec<_> =
            pieces(&state.rows, ino, offset.saturating_sub(1)..range.end + 1).collect::<Result<_>>()?;
        for neighbour in nearby.into_iter().filter(|neighbour| neighbour.layer == Some(layer)) {
            state.remove_piece(ino, file, neighbour);
            (piece.start, piece.end) = (piece.start.min(neighbour.start), piece.end.max(neighbour.end));
            grown -= neighbour.length() as i64;
        }
        state.edit(ino, file, range.clone(), |_| None)?;
        state.insert_piece(ino, file, piece);
        state.grow(layer, grown + piece.length() as i64)?;
        state.open_layers.entry(ino).or_default().written = Some(layer);
        file.size = file.size.max(range.end);
        file.origin = None;
        if !is_imported {
            file.used = state.next_use();
        }
        drop_privileges(&mut inode, is_privileged);
        state.put_modified(ino, &mut inode)
    }

    /// Adds slices that holders have, in order and with no local copy, at or after the end of a file.
    pub fn append_stored(&self, ino: Ino, slices: &[(u64, Slice)]) -> Result<()> {
        let mut state = self.state();
        let mut inode = state.writable_file(ino)?;
        state.append(ino, &mut inode, slices)?;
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
        range_of(size, 0).and_then(|_| self.admit(0))?;
        let mut state = self.state();
        if state.occupant(directory, name)?.is_some() {
            return Ok(false);
        }
        let body = Body::File(FileBody { origin, ..FileBody::default() });
        let (ino, mut inode) = (state.allocate(directory), Inode::new(attributes.clone(), body, directory));
        state.append(ino, &mut inode, slices)?;
        inode.file_mut()?.size = size;
        state.put(ino, &inode)?;
        state.attach(directory, name, ino, None).map(|()| true)
    }

    /// Makes `offset..offset + length` a hole if `clears`, and grows the file to its end if `extends`.
    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, clears: bool, extends: bool) -> Result<()> {
        let (range, mut state) = (range_of(offset, length)?, self.state());
        let mut inode = state.writable_file(ino)?;
        let file = inode.file_mut()?;
        if !(clears || (extends && range.end > file.size)) {
            return Ok(());
        }
        if extends {
            file.size = file.size.max(range.end);
        }
        if clears {
            state.edit(ino, file, range, |_| None)?;
        }
        file.origin = None;
        state.put_modified(ino, &mut inode)
    }

    /// The first offset from `offset` on that is data, or that is a hole.
    pub fn seek(&self, ino: Ino, offset: u64, wants_data: bool) -> Result<u64> {
        let state = self.state();
        let size = state.loaded(ino)?.file_mut()?.size;
        if offset >= size {
            return refuse(libc::ENXIO);
        }
        let mut hole = offset;
        for piece in pieces(&state.rows, ino, offset..size) {
            let piece = piece?;
            if wants_data {
                return Ok(piece.start.max(offset));
            } else if piece.start > hole {
                break;
            }
            hole = piece.end;
        }
        if wants_data { refuse(libc::ENXIO) } else { Ok(hole) }
    }
}

impl State {
    fn writable_file(&self, ino: Ino) -> Result<Inode> {
        if ino.is_history() { refuse(libc::EROFS) } else { self.loaded(ino) }
    }

    /// The caller stores the inode.
    fn append(&mut self, ino: Ino, inode: &mut Inode, slices: &[(u64, Slice)]) -> Result<()> {
        inode.changed = self.totals.generation;
        let file = inode.file_mut()?;
        for &(offset, slice) in slices {
            if offset < std::mem::replace(&mut file.size, range_of(offset, slice.length.into())?.end) {
                return refuse(libc::EINVAL);
            }
        }
        self.put_slices(ino, file, slices)
    }

    pub fn next_use(&mut self) -> u64 {
        self.totals.use_count += 1;
        self.totals.use_count
    }

    /// The caller stores the inode.
    pub fn resize(&mut self, ino: Ino, inode: &mut Inode, size: u64) -> Result<()> {
        let file = inode.file_mut()?;
        range_of(size, 0)?;
        if file.is_unloaded && size > 0 {
            return Err(VolumeError::Unloaded(ino));
        }
        self.edit(ino, file, size..u64::MAX, |_| None)?;
        (file.size, file.is_unloaded, file.origin) = (size, false, None);
        inode.changed = self.totals.generation;
        Ok(())
    }
}
