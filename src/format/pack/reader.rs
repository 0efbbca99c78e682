//! Decrypts a whole pack, or some of its blocks from just the bytes that hold them.

use std::io::{BufRead, Read, Seek, SeekFrom};
use std::ops::Range;

use age::stream::StreamReader;
use bytes::Bytes;

use super::excerpt::Excerpt;
use super::layout::{BlockRef, MAGIC, MAX_BLOCK, Table};
use crate::format::epoch::Epoch;
use crate::format::error::{FormatError, within};
use crate::format::keys::Keys;
use crate::format::record::Record;

/// The age header and nonce lie within this many bytes.
pub const MAX_HEADER: u32 = 4 << 10;

/// age encrypts the payload in pieces of this size, and adds a tag to each.
const AGE_PIECE: u32 = 64 << 10;
const AGE_SEALED_PIECE: u32 = AGE_PIECE + 16;
pub(super) const DAMAGED: FormatError = FormatError::Damaged("the pack");

/// The start of a pack, up to its payload. With it, any range of the payload can be decrypted alone.
#[derive(Clone)]
pub struct Header(Bytes);

impl Header {
    pub fn parse(start: &[u8]) -> Result<Self, FormatError> {
        // The header ends with "\n--- ", a 43-character MAC and a newline. The 16-byte nonce follows.
        const MAC_MARK: &[u8] = b"\n--- ";
        let mark_at = start.windows(MAC_MARK.len()).position(|window| window == MAC_MARK).ok_or(DAMAGED)?;
        let header = start.get(..mark_at + MAC_MARK.len() + 44 + 16).ok_or(DAMAGED)?;
        Ok(Self(Bytes::copy_from_slice(header)))
    }

    /// Returns which bytes of the pack hold a range of its plaintext.
    pub fn sealed_range(&self, plain: &Range<u32>, pack_length: u32) -> Range<u32> {
        let start_of = |piece: u32| (self.0.len() as u32 + piece * AGE_SEALED_PIECE).min(pack_length);
        start_of(seek_target(plain.start) / AGE_PIECE)..start_of(plain.end.div_ceil(AGE_PIECE))
    }

    /// `sealed` is the bytes of the pack from `start` on, in parts.
    pub fn open<'a>(
        &'a self,
        keys: &Keys,
        epoch: Epoch,
        start: u32,
        sealed: &'a [Bytes],
    ) -> Result<PackReader<'a>, FormatError> {
        let mut parts = vec![(0, &self.0[..])];
        let mut offset = u64::from(start);
        for part in sealed {
            parts.push((offset, &part[..]));
            offset += part.len() as u64;
        }
        Ok(PackReader { stream: open(keys, epoch, Excerpt::new(parts))?, position: 0 })
    }
}

/// Opening a reader costs a key exchange, so one reader serves a whole run of blocks.
pub struct PackReader<'a> {
    stream: StreamReader<Excerpt<'a>>,
    position: u32,
}

impl PackReader<'_> {
    pub(super) fn decrypt(&mut self, range: Range<u32>) -> Result<Bytes, FormatError> {
        let is_next = self.position == range.start;
        self.position = range.end;
        let mut start = range.start;
        if !is_next {
            start = seek_target(range.start);
            self.stream.seek(SeekFrom::Start(start.into())).map_err(|_| DAMAGED)?;
        }
        let length = (range.end - start) as usize;
        let mut plain = Vec::with_capacity(length);
        while plain.len() < length {
            // The buffer is cleared a piece at a time, so that each piece is in the processor's cache when it is
            // filled.
            let filled = plain.len();
            plain.resize(length.min(filled + AGE_PIECE as usize), 0);
            self.stream.read_exact(&mut plain[filled..]).map_err(|_| DAMAGED)?;
        }
        Ok(Bytes::from(plain).slice((range.start - start) as usize..))
    }

    /// After an error the reader is of no use.
    pub fn block(&mut self, block: &BlockRef) -> Result<Bytes, FormatError> {
        decompress(block, self.decrypt(block.offset..block.end())?)
    }
}

/// Seeking to the very start of a piece makes age read the file's last piece too, so a seek lands one byte before.
fn seek_target(offset: u32) -> u32 {
    if offset.is_multiple_of(AGE_PIECE) { offset.saturating_sub(1) } else { offset }
}

fn open<R: BufRead>(keys: &Keys, epoch: Epoch, source: R) -> Result<StreamReader<R>, FormatError> {
    let age_keys = keys.of_epoch(epoch).ok_or(FormatError::Epoch)?;
    let (identity, _) = &*age_keys;
    let decryptor = age::Decryptor::new_buffered(source).map_err(|_| DAMAGED)?;
    decryptor.decrypt([identity as &dyn age::Identity].into_iter()).map_err(|_| DAMAGED)
}

pub fn decompress(block: &BlockRef, stored: Bytes) -> Result<Bytes, FormatError> {
    within("a block", block.plain_length as usize, MAX_BLOCK)?;
    if block.is_raw() {
        return Ok(stored);
    }
    zstd::bulk::decompress(&stored, block.plain_length as usize).map(Bytes::from).map_err(|_| DAMAGED)
}

/// Decrypts a whole pack and checks every chunk against the pack's own table. Returns that, and the last chunk.
pub fn check(keys: &Keys, epoch: Epoch, pack: &[u8]) -> Result<(Table, Bytes), FormatError> {
    let mut plain = Vec::with_capacity(pack.len());
    open(keys, epoch, pack)?.read_to_end(&mut plain).map_err(|_| DAMAGED)?;
    let plain = Bytes::from(plain);
    let (rest, table_length) = plain.split_last_chunk().ok_or(DAMAGED)?;
    if !rest.starts_with(MAGIC) {
        return Err(DAMAGED);
    }
    let table_start = rest.len().checked_sub(u32::from_le_bytes(*table_length) as usize).ok_or(DAMAGED)?;
    let table = Table::decode(&rest[table_start..])?;
    let mut block = Bytes::new();
    let mut chunk = Bytes::new();
    for (id, position) in table.positions() {
        if position.offset == 0 {
            let stored = rest.get(position.block.offset as usize..position.block.end() as usize).ok_or(DAMAGED)?;
            block = decompress(&position.block, plain.slice_ref(stored))?;
        }
        chunk = position.extract(keys, id, &block).ok_or(DAMAGED)?;
    }
    Ok((table, chunk))
}
