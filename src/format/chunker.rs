//! Cuts a stream of bytes into chunks by content (FastCDC 2020).

use std::ops::Range;

use fastcdc::v2020::{FastCDC, Normalization};

pub const MIN_CHUNK: usize = 256 << 10;
const AVERAGE_CHUNK: usize = 512 << 10;
const MAX_DATA_CHUNK: usize = 2 << 20;
const BUFFER: usize = 4 * MAX_DATA_CHUNK;

/// Holds one buffer, reused from file to file.
pub struct Chunker {
    seed: u64,
    buffer: Vec<u8>,
}

impl Chunker {
    pub fn new(seed: u64) -> Self {
        Self { seed, buffer: Vec::new() }
    }

    /// Begins to cut `length` bytes.
    pub fn cut(&mut self, length: u64) -> Chunks<'_> {
        let capacity = length.min(BUFFER as u64) as usize;
        if self.buffer.len() < capacity {
            self.buffer.resize(capacity, 0);
        }
        Chunks { chunker: self, length, done: 0, uncut: 0..0 }
    }

    fn first_cut(&self, bytes: &[u8]) -> usize {
        if bytes.len() <= MIN_CHUNK {
            return bytes.len();
        }
        FastCDC::with_level_and_seed(bytes, MIN_CHUNK, AVERAGE_CHUNK, MAX_DATA_CHUNK, Normalization::Level1, self.seed)
            .next()
            .map_or(bytes.len(), |chunk| chunk.length)
    }
}

/// The chunks of one stream of bytes.
pub struct Chunks<'a> {
    chunker: &'a mut Chunker,
    length: u64,
    /// How many bytes have been given out as chunks.
    done: u64,
    /// The part of the buffer that follows them.
    uncut: Range<usize>,
}

impl Chunks<'_> {
    pub fn is_finished(&self) -> bool {
        self.done == self.length
    }

    /// The next chunk, after its offset. `read` fills a slice from an offset.
    pub fn next<E>(&mut self, read: impl FnOnce(u64, &mut [u8]) -> Result<(), E>) -> Result<Option<(u64, &[u8])>, E> {
        if self.is_finished() {
            return Ok(None);
        }
        let left = self.length - self.done;
        // A cut is final only with a whole chunk's worth of bytes ahead of it, or with all that is left.
        if (self.uncut.len() as u64) < left.min(MAX_DATA_CHUNK as u64) {
            let kept = self.uncut.len();
            let filled = left.min(BUFFER as u64) as usize;
            self.chunker.buffer.copy_within(self.uncut.clone(), 0);
            self.uncut = 0..kept;
            read(self.done + kept as u64, &mut self.chunker.buffer[kept..filled])?;
            self.uncut = 0..filled;
        }
        let rest = &self.chunker.buffer[self.uncut.clone()];
        let chunk = &rest[..self.chunker.first_cut(rest)];
        let offset = self.done;
        self.uncut.start += chunk.len();
        self.done += chunk.len() as u64;
        Ok(Some((offset, chunk)))
    }
}

#[cfg(any(test, feature = "simulation"))]
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunks(seed: u64, data: &[u8]) -> Vec<Vec<u8>> {
        let mut chunks = Vec::new();
        let read = |at: u64, into: &mut [u8]| {
            into.copy_from_slice(&data[at as usize..][..into.len()]);
            Ok::<_, ()>(())
        };
        let mut chunker = Chunker::new(seed);
        let mut cutting = chunker.cut(data.len() as u64);
        while let Some((at, chunk)) = cutting.next(read).unwrap() {
            assert!(data[at as usize..].starts_with(chunk));
            chunks.push(chunk.to_vec());
        }
        assert!(cutting.is_finished());
        chunks
    }

    #[test]
    fn an_inserted_byte_changes_only_its_neighbourhood() {
        let mut data = noise(1, 40 << 20);
        let before = chunks(7, &data);
        assert!(before.concat() == data);
        assert!((512 << 10..1 << 20).contains(&(data.len() / before.len())));
        data.insert(5 << 20, 0);
        assert!(chunks(7, &data).iter().filter(|chunk| !before.contains(chunk)).count() <= 2);
    }

    #[test]
    fn owners_cut_in_different_places() {
        let data = noise(1, 4 << 20);
        assert_ne!(chunks(7, &data)[0].len(), chunks(8, &data)[0].len());
    }
}
