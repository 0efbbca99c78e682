//! Packs: age files of blocks of chunks, ending in a table of their contents.

use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::thread::{self, JoinHandle};

use age::stream::{StreamReader, StreamWriter};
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
const SAMPLES: usize = 16;
const SAMPLE_BYTES: usize = 2 << 10;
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

    /// It did not shrink, so it is stored as it is.
    fn is_raw(&self) -> bool {
        self.stored_length == self.plain_length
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
    /// Nothing is checked.
    pub fn cut(&self, block: &Bytes) -> Option<Bytes> {
        Some(block.slice_ref(block.get(self.offset as usize..)?.get(..self.length as usize)?))
    }

    /// The chunk, cut from its block, if it is the one that `id` names.
    pub fn extract(&self, keys: &Keys, id: ChunkId, block: &Bytes) -> Option<Bytes> {
        self.cut(block).filter(|bytes| keys.chunk_id(bytes) == id)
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
    /// One block is compressed and encrypted on a thread of its own while the next fills. None after a failure.
    closing: Option<JoinHandle<io::Result<Output>>>,
    block_target: usize,
    open_block: Vec<u8>,
    open_chunks: Vec<(ChunkId, u32)>,
    /// The block that is closing counts as if it did not shrink.
    closed_bytes: usize,
    chunk_count: usize,
}

struct Output {
    stream: StreamWriter<Vec<u8>>,
    compressor: zstd::bulk::Compressor<'static>,
    block: Vec<u8>,
    compressed: Vec<u8>,
    table: Table,
    stored_bytes: usize,
    was_raw: bool,
}

impl Output {
    /// Returns whether the block shrinks. Amid photos and films, a sample of it is tried first.
    fn compress(&mut self) -> io::Result<bool> {
        let mut shrinks = |bytes: &[u8]| {
            self.compressed.clear();
            self.compressed.reserve(zstd::zstd_safe::compress_bound(bytes.len()));
            self.compressor.compress_to_buffer(bytes, &mut self.compressed).map(|length| length < bytes.len())
        };
        let stride = self.block.len() / SAMPLES;
        let sample = || self.block.chunks_exact(stride).map(|part| &part[..SAMPLE_BYTES]).collect::<Vec<_>>().concat();
        Ok((!self.was_raw || stride < 4 * SAMPLE_BYTES || shrinks(&sample())?) && shrinks(&self.block)?)
    }

    fn write_block(mut self, chunks: Vec<(ChunkId, u32)>) -> io::Result<Self> {
        if !chunks.is_empty() {
            self.was_raw = !self.compress()?;
            let stored = if self.was_raw { &self.block } else { &self.compressed };
            let stored_length = stored.len();
            self.stream.write_all(stored)?;
            self.stored_bytes += stored_length;
            self.table.blocks.push(BlockEntry { stored_length: stored_length as u32, chunks });
        }
        self.block.clear();
        Ok(self)
    }
}

impl PackWriter {
    /// Chunks share a block until it holds `block_target` bytes.
    pub fn new(keys: &Keys, block_target: usize) -> io::Result<Self> {
        let (epoch, age) = keys.current().ok_or(FormatError::Epoch).map_err(io::Error::other)?;
        let encryptor = age::Encryptor::with_recipients([&age.1 as &dyn age::Recipient].into_iter());
        // Room for the whole pack, so that it is never moved; pages that stay untouched cost nothing.
        let mut stream = encryptor.map_err(io::Error::other)?.wrap_output(Vec::with_capacity(FULL_PACK + MAX_CHUNK))?;
        let closing = thread::Builder::new().spawn(move || {
            stream.write_all(MAGIC)?;
            let (compressor, (block, compressed, table)) =
                (zstd::bulk::Compressor::new(ZSTD_LEVEL)?, Default::default());
            Ok(Output { stream, compressor, block, compressed, table, stored_bytes: 0, was_raw: false })
        })?;
        let (open_block, open_chunks) = Default::default();
        Ok(Self {
            epoch,
            closing: Some(closing),
            block_target,
            open_block,
            open_chunks,
            closed_bytes: 0,
            chunk_count: 0,
        })
    }

    pub fn add(&mut self, id: ChunkId, chunk: &[u8]) -> io::Result<()> {
        within("a chunk", chunk.len(), MAX_CHUNK).map_err(io::Error::other)?;
        if self.open_block.len() + chunk.len() > self.block_target {
            let (output, chunks) = (self.hand_over()?, std::mem::take(&mut self.open_chunks));
            self.closed_bytes = output.stored_bytes + output.block.len();
            self.closing = Some(thread::Builder::new().spawn(move || output.write_block(chunks))?);
        }
        self.open_block.extend_from_slice(chunk);
        self.open_chunks.push((id, chunk.len() as u32));
        self.chunk_count += 1;
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.closed_bytes + self.open_block.len() >= FULL_PACK || self.chunk_count >= FULL_PACK_CHUNKS
    }

    /// Waits for the output, and gives it the open block.
    fn hand_over(&mut self) -> io::Result<Output> {
        let closing = self.closing.take().ok_or_else(|| io::Error::other("a block could not be written"))?;
        let mut output = closing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        std::mem::swap(&mut output.block, &mut self.open_block);
        Ok(output)
    }

    pub fn finish(mut self) -> io::Result<SealedPack> {
        let Output { mut stream, table, .. } = self.hand_over()?.write_block(self.open_chunks)?;
        let encoded = table.encode();
        stream.write_all(&encoded)?;
        stream.write_all(&(encoded.len() as u32).to_le_bytes())?;
        let mut bytes = stream.finish()?;
        bytes.shrink_to_fit();
        Ok(SealedPack { bytes: bytes.into(), table, epoch: self.epoch })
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

    /// `sealed` is the bytes of the pack from `start` on, in parts.
    pub fn open<'a>(
        &'a self,
        keys: &Keys,
        epoch: Epoch,
        start: u32,
        sealed: &'a [Bytes],
    ) -> Result<PackReader<'a>, FormatError> {
        let mut end = u64::from(start);
        let parts = sealed.iter().map(|part| {
            end += part.len() as u64;
            (end - part.len() as u64, &part[..])
        });
        let source = Excerpt { parts: [(0, &self.0[..])].into_iter().chain(parts).collect(), position: 0 };
        Ok(PackReader { stream: open(keys, epoch, source)?, position: 0 })
    }
}

/// Opening one costs a key exchange, so it serves a whole run of blocks.
pub struct PackReader<'a> {
    stream: StreamReader<Excerpt<'a>>,
    position: u32,
}

impl PackReader<'_> {
    fn decrypt(&mut self, range: Range<u32>) -> Result<Bytes, FormatError> {
        let is_next = std::mem::replace(&mut self.position, range.end) == range.start;
        let start = if is_next { range.start } else { seek_target(range.start) };
        (!is_next).then(|| self.stream.seek(SeekFrom::Start(start.into()))).transpose().map_err(|_| DAMAGED)?;
        let length = (range.end - start) as usize;
        let mut plain = Vec::with_capacity(length);
        while plain.len() < length {
            // Cleared a piece at a time, it is in the processor's cache when it is filled.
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

/// Seeking to the very start of a piece makes age read the file's last piece too, so land one byte before.
fn seek_target(offset: u32) -> u32 {
    if offset.is_multiple_of(AGE_PIECE) { offset.saturating_sub(1) } else { offset }
}

fn open<R: BufRead>(keys: &Keys, epoch: Epoch, source: R) -> Result<StreamReader<R>, FormatError> {
    let age = keys.of_epoch(epoch).ok_or(FormatError::Epoch)?;
    let decryptor = age::Decryptor::new_buffered(source).map_err(|_| DAMAGED)?;
    decryptor.decrypt([&age.0 as &dyn age::Identity].into_iter()).map_err(|_| DAMAGED)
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
    let (rest, length) = plain.split_last_chunk().filter(|(rest, _)| rest.starts_with(MAGIC)).ok_or(DAMAGED)?;
    let table_start = rest.len().checked_sub(u32::from_le_bytes(*length) as usize).ok_or(DAMAGED)?;
    let mut block = Bytes::new();
    let mut chunk = Bytes::new();
    let table = Table::decode(&rest[table_start..])?;
    for (id, position) in table.positions() {
        if position.offset == 0 {
            let stored = rest.get(position.block.offset as usize..position.block.end() as usize).ok_or(DAMAGED)?;
            block = decompress(&position.block, plain.slice_ref(stored))?;
        }
        chunk = position.extract(keys, id, &block).ok_or(DAMAGED)?;
    }
    Ok((table, chunk))
}

/// Some ranges of a file, each with its offset. The gaps read as the end.
struct Excerpt<'a> {
    parts: Vec<(u64, &'a [u8])>,
    position: u64,
}

impl BufRead for Excerpt<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let rest = |&(start, bytes): &(u64, _)| <[u8]>::get(bytes, self.position.checked_sub(start)? as usize..);
        Ok(self.parts.iter().filter_map(rest).find(|rest| !rest.is_empty()).unwrap_or_default())
    }

    fn consume(&mut self, length: usize) {
        self.position += length as u64;
    }
}

impl Read for Excerpt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&length| self.consume(length))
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
        let parts: Vec<_> =
            pack[sealed.start as usize..sealed.end as usize].chunks(50_001).map(Bytes::copy_from_slice).collect();
        header.open(keys, 0, sealed.start, &parts)?.decrypt(plain)
    }

    #[test]
    fn every_chunk_reads_from_its_own_range() {
        let keys = Keys::sample(1, "a");
        let chunks: Vec<_> = [1, 70_000, 10, 300_000, 65_536, 5].into_iter().map(|n| noise(n, n as usize)).collect();
        let pack = seal(&keys, &chunks);
        assert_eq!(check(&keys, 0, &pack.bytes).map(drop), Ok(()));
        assert_eq!(pack.table.positions().count(), chunks.len());
        for ((id, position), chunk) in pack.table.positions().zip(&chunks) {
            let stored = decrypt(&keys, &pack.bytes, position.block.offset..position.block.end()).unwrap();
            let block = decompress(&position.block, stored).unwrap();
            assert!(position.extract(&keys, id, &block).unwrap() == chunk);
            assert_eq!(position.extract(&keys, ChunkId::default(), &block), None);
        }
    }

    #[test]
    fn a_block_is_raw_unless_it_shrinks_even_amid_raw_ones() {
        let (keys, mut mixed) = (Keys::sample(1, "a"), noise(3, 1 << 20));
        mixed[500_000..600_000].fill(b'a');
        let pack = seal(&keys, &[noise(1, 1 << 20), noise(2, 1 << 20), mixed, noise(4, 200_000), vec![7; 200_000]]);
        let are_raw: Vec<_> = pack.table.positions().map(|(_, position)| position.block.is_raw()).collect();
        assert_eq!((are_raw, check(&keys, 0, &pack.bytes).map(drop)), (vec![true, true, false, true, false], Ok(())));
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
    fn one_reader_gives_neighbours_and_skips_gaps() {
        let keys = Keys::sample(1, "a");
        let pack = seal(&keys, &[noise(1, 300_000)]).bytes;
        let (whole, header, parts) =
            (decrypt(&keys, &pack, 0..300_000).unwrap(), Header::parse(&pack).unwrap(), [pack]);
        let mut reader = header.open(&keys, 0, 0, &parts).unwrap();
        for range in [8..65_536, 65_536..65_540, 65_600..70_000, 131_072..196_608, 196_609..200_000, 262_144..262_145] {
            assert!(reader.decrypt(range.clone()).unwrap() == whole[range.start as usize..range.end as usize]);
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
