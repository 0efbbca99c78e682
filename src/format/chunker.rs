//! Cuts a stream of bytes into chunks by content (FastCDC 2020).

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

    /// Cuts `length` bytes. `read` fills a slice from an offset; `emit` gets each chunk with its offset, and
    /// returns whether to go on. Returns whether every chunk was emitted.
    pub fn cut<E>(
        &mut self,
        length: u64,
        mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
        mut emit: impl FnMut(u64, &[u8]) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let capacity = length.min(BUFFER as u64) as usize;
        if self.buffer.len() < capacity {
            self.buffer.resize(capacity, 0);
        }
        let (mut done, mut kept) = (0, 0);
        while done < length {
            let filled = (length - done).min(BUFFER as u64) as usize;
            read(done + kept as u64, &mut self.buffer[kept..filled])?;
            let is_last = done + filled as u64 == length;
            let mut start = 0;
            // A cut is final only with a whole chunk's worth of bytes ahead of it.
            while start < filled && (is_last || filled - start >= MAX_DATA_CHUNK) {
                let rest = &self.buffer[start..filled];
                let chunk = &rest[..self.first_cut(rest)];
                start += chunk.len();
                done += chunk.len() as u64;
                if !emit(done - chunk.len() as u64, chunk)? {
                    return Ok(done == length);
                }
            }
            self.buffer.copy_within(start..filled, 0);
            kept = filled - start;
        }
        Ok(true)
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

#[cfg(test)]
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
        let whole = Chunker::new(seed).cut(data.len() as u64, read, |at, chunk| {
            assert!(data[at as usize..].starts_with(chunk));
            chunks.push(chunk.to_vec());
            Ok(true)
        });
        assert_eq!(whole, Ok(true));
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
