//! Packs: age files of zstd blocks of chunks, ending in a table of their contents.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use age::stream::StreamWriter;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::ids::ChunkId;
use super::keys::{Epoch, Keys};
use super::record::Record;
use super::{FormatError, within};

pub const MAX_PACK: usize = 33 << 20;
pub const MAX_CHUNK: usize = 4 << 20;
pub const MAX_BLOCK: usize = 8 << 20;
/// The age header and nonce lie within this many bytes.
pub const MAX_HEADER: u32 = 4 << 10;

const FULL_PACK: usize = 16 << 20;
const FULL_PACK_CHUNKS: usize = 32 << 10;
const MAGIC: &[u8] = b"kithpack";
const ZSTD_LEVEL: i32 = 3;
/// age encrypts the payload in pieces of this size, and adds a tag to each.
const AGE_PIECE: u32 = 64 << 10;
const AGE_SEALED_PIECE: u32 = AGE_PIECE + 16;
const DAMAGED: FormatError = FormatError::Damaged("the pack");

/// Where a block lies in a pack's plaintext.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BlockRef {
    pub offset: u32,
    pub stored_length: u32,
    pub plain_length: u32,
}

impl BlockRef {
    pub fn end(&self) -> u32 {
        self.offset.saturating_add(self.stored_length)
    }

    pub fn is_valid(&self) -> bool {
        self.offset > 0 && self.end() as usize <= MAX_PACK && self.plain_length as usize <= MAX_BLOCK
    }
}

/// Where a chunk lies in a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub block: BlockRef,
    pub offset: u32,
    pub length: u32,
}

impl Position {
    /// The chunk, cut from its block, if it is the one that `id` names.
    pub fn extract(&self, keys: &Keys, id: ChunkId, block: &Bytes) -> Option<Bytes> {
        let bytes = block.get(self.offset as usize..)?.get(..self.length as usize)?;
        (keys.chunk_id(bytes) == id).then(|| block.slice_ref(bytes))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockEntry {
    pub stored_length: u32,
    /// Each chunk's id and length, in order.
    pub chunks: Vec<(ChunkId, u32)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub blocks: Vec<BlockEntry>,
}

impl Record for Table {
    const KIND: &'static str = "pack table";
    const MAX_BYTES: usize = 2 << 20;

    fn is_valid(&self) -> bool {
        self.positions().all(|(_, position)| position.block.is_valid() && position.length as usize <= MAX_CHUNK)
    }
}

impl Table {
    pub fn positions(&self) -> impl Iterator<Item = (ChunkId, Position)> + '_ {
        let mut next_block = MAGIC.len() as u32;
        self.blocks.iter().flat_map(move |entry| {
            let plain_length = entry.chunks.iter().fold(0u32, |sum, (_, length)| sum.saturating_add(*length));
            let block = BlockRef { offset: next_block, stored_length: entry.stored_length, plain_length };
            next_block = block.end();
            let mut next_chunk = 0u32;
            entry.chunks.iter().map(move |&(id, length)| {
                let offset = next_chunk;
                next_chunk = offset.saturating_add(length);
                (id, Position { block, offset, length })
            })
        })
    }
}

/// A finished pack. Sealing the same chunks again would give other bytes.
pub struct SealedPack {
    pub bytes: Bytes,
    pub table: Table,
    pub epoch: Epoch,
}

pub struct PackWriter {
    epoch: Epoch,
    output: StreamWriter<Vec<u8>>,
    compressor: zstd::bulk::Compressor<'static>,
    block_target: usize,
    open_block: Vec<u8>,
    open_chunks: Vec<(ChunkId, u32)>,
    compressed: Vec<u8>,
    table: Table,
    stored_length: usize,
    chunk_count: usize,
}

impl PackWriter {
    /// Chunks share a block until it holds `block_target` bytes.
    pub fn new(keys: &Keys, block_target: usize) -> io::Result<Self> {
        let (epoch, age) = keys.current().ok_or(FormatError::Epoch).map_err(io::Error::other)?;
        let encryptor = age::Encryptor::with_recipients([&age.1 as &dyn age::Recipient].into_iter());
        // Room for the whole pack, so that it is never moved; pages that stay untouched cost nothing.
        let mut output = encryptor.map_err(io::Error::other)?.wrap_output(Vec::with_capacity(FULL_PACK + MAX_CHUNK))?;
        output.write_all(MAGIC)?;
        Ok(Self {
            epoch,
            output,
            compressor: zstd::bulk::Compressor::new(ZSTD_LEVEL)?,
            block_target,
            open_block: Vec::new(),
            open_chunks: Vec::new(),
            compressed: Vec::new(),
            table: Table::default(),
            stored_length: 0,
            chunk_count: 0,
        })
    }

    pub fn add(&mut self, id: ChunkId, chunk: &[u8]) -> io::Result<()> {
        within("a chunk", chunk.len(), MAX_CHUNK).map_err(io::Error::other)?;
        if self.open_block.len() + chunk.len() > self.block_target {
            self.close_block()?;
        }
        self.open_block.extend_from_slice(chunk);
        self.open_chunks.push((id, chunk.len() as u32));
        self.chunk_count += 1;
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.stored_length + self.open_block.len() >= FULL_PACK || self.chunk_count >= FULL_PACK_CHUNKS
    }

    fn close_block(&mut self) -> io::Result<()> {
        if self.open_chunks.is_empty() {
            return Ok(());
        }
        self.compressed.clear();
        self.compressed.reserve(zstd::zstd_safe::compress_bound(self.open_block.len()));
        let stored_length = self.compressor.compress_to_buffer(&self.open_block, &mut self.compressed)?;
        self.output.write_all(&self.compressed)?;
        self.stored_length += stored_length;
        let chunks = std::mem::take(&mut self.open_chunks);
        self.table.blocks.push(BlockEntry { stored_length: stored_length as u32, chunks });
        self.open_block.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<SealedPack> {
        self.close_block()?;
        let table = self.table.encode();
        self.output.write_all(&table)?;
        self.output.write_all(&(table.len() as u32).to_le_bytes())?;
        Ok(SealedPack { bytes: self.output.finish()?.into(), table: self.table, epoch: self.epoch })
    }
}

/// The start of a pack, up to its payload. With it, any range of the payload can be decrypted alone.
#[derive(Clone)]
pub struct Header(Bytes);

impl Header {
    pub fn parse(start: &[u8]) -> Result<Self, FormatError> {
        // The header ends with "\n--- ", a 43-character MAC and a newline. The 16-byte nonce follows.
        let mac = start.windows(5).position(|window| window == b"\n--- ").ok_or(DAMAGED)?;
        start.get(..mac + 5 + 44 + 16).map(|bytes| Self(Bytes::copy_from_slice(bytes))).ok_or(DAMAGED)
    }

    /// The bytes of the pack that hold a range of its plaintext.
    pub fn sealed_range(&self, plain: &Range<u32>, pack_length: u32) -> Range<u32> {
        let at = |piece: u32| (self.0.len() as u32 + piece * AGE_SEALED_PIECE).min(pack_length);
        at(seek_target(plain.start) / AGE_PIECE)..at(plain.end.div_ceil(AGE_PIECE))
    }

    /// Decrypts `plain`, given the bytes of the pack from `sealed_start` on.
    pub fn decrypt(
        &self,
        keys: &Keys,
        epoch: Epoch,
        sealed_start: u32,
        sealed: &[u8],
        plain: &Range<u32>,
    ) -> Result<Bytes, FormatError> {
        let source = Excerpt { parts: [(0, &self.0), (sealed_start.into(), sealed)], position: 0 };
        let mut reader = open(keys, epoch, source)?;
        let start = seek_target(plain.start);
        let mut bytes = vec![0; (plain.end - start) as usize];
        reader.seek(SeekFrom::Start(start.into())).and_then(|_| reader.read_exact(&mut bytes)).map_err(|_| DAMAGED)?;
        Ok(Bytes::from(bytes).slice((plain.start - start) as usize..))
    }
}

/// Seeking to the very start of a piece makes age read the file's last piece too, so land one byte before.
fn seek_target(offset: u32) -> u32 {
    if offset.is_multiple_of(AGE_PIECE) { offset.saturating_sub(1) } else { offset }
}

fn open<R: Read>(keys: &Keys, epoch: Epoch, source: R) -> Result<age::stream::StreamReader<R>, FormatError> {
    let age = keys.of_epoch(epoch).ok_or(FormatError::Epoch)?;
    let decryptor = age::Decryptor::new(source).map_err(|_| DAMAGED)?;
    decryptor.decrypt([&age.0 as &dyn age::Identity].into_iter()).map_err(|_| DAMAGED)
}

pub fn decompress(block: &BlockRef, stored: &[u8]) -> Result<Bytes, FormatError> {
    within("a block", block.plain_length as usize, MAX_BLOCK)?;
    zstd::bulk::decompress(stored, block.plain_length as usize).map(Bytes::from).map_err(|_| DAMAGED)
}

/// Decrypts a whole pack and checks every chunk against the pack's own table.
pub fn check(keys: &Keys, epoch: Epoch, pack: &[u8]) -> Result<(), FormatError> {
    let mut plain = Vec::with_capacity(pack.len());
    open(keys, epoch, pack)?.read_to_end(&mut plain).map_err(|_| DAMAGED)?;
    let (rest, length) = plain.split_last_chunk().filter(|(rest, _)| rest.starts_with(MAGIC)).ok_or(DAMAGED)?;
    let table_start = rest.len().checked_sub(u32::from_le_bytes(*length) as usize).ok_or(DAMAGED)?;
    let mut block = Bytes::new();
    for (id, position) in Table::decode(&rest[table_start..])?.positions() {
        if position.offset == 0 {
            let stored = rest.get(position.block.offset as usize..position.block.end() as usize).ok_or(DAMAGED)?;
            block = decompress(&position.block, stored)?;
        }
        position.extract(keys, id, &block).ok_or(DAMAGED)?;
    }
    Ok(())
}

/// Some ranges of a file, each with its offset. The gaps read as the end.
struct Excerpt<'a> {
    parts: [(u64, &'a [u8]); 2],
    position: u64,
}

impl Read for Excerpt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let rest = |&(start, bytes): &(u64, _)| <[u8]>::get(bytes, self.position.checked_sub(start)? as usize..);
        let mut rest = self.parts.iter().filter_map(rest).find(|rest| !rest.is_empty()).unwrap_or_default();
        let length = rest.read(buffer)?;
        self.position += length as u64;
        Ok(length)
    }
}

impl Seek for Excerpt<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = match to {
            SeekFrom::Start(position) => position,
            SeekFrom::Current(step) => self.position.saturating_add_signed(step),
            SeekFrom::End(_) => return Err(io::ErrorKind::Unsupported.into()),
        };
        Ok(self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::chunker::noise;

    fn seal(keys: &Keys, chunks: &[Vec<u8>]) -> SealedPack {
        let mut writer = PackWriter::new(keys, 100_000).unwrap();
        chunks.iter().for_each(|chunk| writer.add(keys.chunk_id(chunk), chunk).unwrap());
        writer.finish().unwrap()
    }

    fn decrypt(keys: &Keys, pack: &[u8], plain: Range<u32>) -> Result<Bytes, FormatError> {
        let header = Header::parse(&pack[..pack.len().min(MAX_HEADER as usize)])?;
        let sealed = header.sealed_range(&plain, pack.len() as u32);
        header.decrypt(keys, 0, sealed.start, &pack[sealed.start as usize..sealed.end as usize], &plain)
    }

    #[test]
    fn every_chunk_reads_from_its_own_range() {
        let keys = Keys::sample(1, "a");
        let chunks: Vec<_> = [1, 70_000, 10, 300_000, 65_536, 5].into_iter().map(|n| noise(n, n as usize)).collect();
        let pack = seal(&keys, &chunks);
        assert_eq!(check(&keys, 0, &pack.bytes), Ok(()));
        assert_eq!(pack.table.positions().count(), chunks.len());
        for ((id, position), chunk) in pack.table.positions().zip(&chunks) {
            let stored = decrypt(&keys, &pack.bytes, position.block.offset..position.block.end()).unwrap();
            let block = decompress(&position.block, &stored).unwrap();
            assert!(position.extract(&keys, id, &block).unwrap() == chunk);
            assert_eq!(position.extract(&keys, ChunkId::default(), &block), None);
        }
    }

    #[test]
    fn ranges_on_the_edges_of_age_pieces_decrypt() {
        let keys = Keys::sample(1, "a");
        let pack = seal(&keys, &[noise(1, 300_000)]).bytes;
        let whole = decrypt(&keys, &pack, 0..300_000).unwrap();
        for range in [65_536..65_537, 65_535..131_072, 131_072..196_608] {
            assert!(decrypt(&keys, &pack, range.clone()).unwrap() == whole[range.start as usize..range.end as usize]);
        }
    }

    #[test]
    fn damage_and_other_keys_are_errors() {
        let keys = Keys::sample(1, "a");
        let mut pack = seal(&keys, &[noise(1, 9000)]).bytes.to_vec();
        assert_eq!(check(&Keys::sample(2, "b"), 0, &pack), Err(DAMAGED));
        pack[5000] ^= 1;
        assert_eq!(check(&keys, 0, &pack), Err(DAMAGED));
        assert_eq!(decrypt(&keys, &pack, 8..100), Err(DAMAGED));
    }
}
