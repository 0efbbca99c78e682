//! Compresses and encrypts chunks into a pack.

use std::io::{self, Write};
use std::thread::{self, JoinHandle};

use age::stream::StreamWriter;
use bytes::Bytes;

use super::layout::{BlockEntry, MAGIC, MAX_CHUNK, Table};
use crate::format::epoch::Epoch;
use crate::format::error::{FormatError, within};
use crate::format::ids::ChunkId;
use crate::format::keys::Keys;
use crate::format::record::Record;

const FULL_PACK: usize = 16 << 20;
const FULL_PACK_CHUNKS: usize = 32 << 10;
const ZSTD_LEVEL: i32 = 3;
const SAMPLES: usize = 16;
const SAMPLE_BYTES: usize = 2 << 10;

/// A finished pack. Sealing the same chunks again would give other bytes.
pub struct SealedPack {
    pub bytes: Bytes,
    pub table: Table,
    pub epoch: Epoch,
}

pub struct PackWriter {
    epoch: Epoch,
    /// One block is compressed and encrypted on its own thread while the next fills. A failure leaves `None` here.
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
    fn begin(mut stream: StreamWriter<Vec<u8>>) -> io::Result<Self> {
        stream.write_all(MAGIC)?;
        Ok(Self {
            stream,
            compressor: zstd::bulk::Compressor::new(ZSTD_LEVEL)?,
            block: Vec::new(),
            compressed: Vec::new(),
            table: Table::default(),
            stored_bytes: 0,
            was_raw: false,
        })
    }

    /// Returns whether the block shrinks. Amid photos and films, a sample of it is tried first.
    fn compress(&mut self) -> io::Result<bool> {
        let mut shrinks = |bytes: &[u8]| {
            self.compressed.clear();
            self.compressed.reserve(zstd::zstd_safe::compress_bound(bytes.len()));
            self.compressor.compress_to_buffer(bytes, &mut self.compressed).map(|length| length < bytes.len())
        };
        let stride = self.block.len() / SAMPLES;
        if self.was_raw && stride >= 4 * SAMPLE_BYTES {
            let samples: Vec<_> = self.block.chunks_exact(stride).map(|part| &part[..SAMPLE_BYTES]).collect();
            if !shrinks(&samples.concat())? {
                return Ok(false);
            }
        }
        shrinks(&self.block)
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

#[expect(clippy::disallowed_methods, reason = "the thread only computes, and is joined before its result is used")]
fn on_own_thread(
    work: impl FnOnce() -> io::Result<Output> + Send + 'static,
) -> io::Result<JoinHandle<io::Result<Output>>> {
    thread::Builder::new().spawn(work)
}

impl PackWriter {
    /// Chunks share a block until it holds `block_target` bytes.
    pub fn new(keys: &Keys, block_target: usize) -> io::Result<Self> {
        let (epoch, age_keys) = keys.current().ok_or(FormatError::Epoch).map_err(io::Error::other)?;
        let (_, recipient) = &*age_keys;
        let recipients = [recipient as &dyn age::Recipient];
        let encryptor = age::Encryptor::with_recipients(recipients.into_iter()).map_err(io::Error::other)?;
        // The buffer has room for the whole pack, so that it is never moved. Pages that stay untouched cost nothing.
        let stream = encryptor.wrap_output(Vec::with_capacity(FULL_PACK + MAX_CHUNK))?;
        let closing = on_own_thread(move || Output::begin(stream))?;
        Ok(Self {
            epoch,
            closing: Some(closing),
            block_target,
            open_block: Vec::new(),
            open_chunks: Vec::new(),
            closed_bytes: 0,
            chunk_count: 0,
        })
    }

    pub fn add(&mut self, id: ChunkId, chunk: &[u8]) -> io::Result<()> {
        within("a chunk", chunk.len(), MAX_CHUNK).map_err(io::Error::other)?;
        if self.open_block.len() + chunk.len() > self.block_target {
            let output = self.hand_over()?;
            let chunks = std::mem::take(&mut self.open_chunks);
            self.closed_bytes = output.stored_bytes + output.block.len();
            self.closing = Some(on_own_thread(move || output.write_block(chunks))?);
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
