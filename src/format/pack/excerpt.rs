//! Presents the fetched parts of a pack to age as if they were a file.

use std::io::{self, BufRead, Read, Seek, SeekFrom};

/// Some ranges of a file, each with its offset. The gaps read as the end.
pub(super) struct Excerpt<'a> {
    parts: Vec<(u64, &'a [u8])>,
    position: u64,
}

impl<'a> Excerpt<'a> {
    pub(super) fn new(parts: Vec<(u64, &'a [u8])>) -> Self {
        Self { parts, position: 0 }
    }
}

impl BufRead for Excerpt<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        for &(start, bytes) in &self.parts {
            if let Some(offset) = self.position.checked_sub(start)
                && offset < bytes.len() as u64
            {
                return Ok(&bytes[offset as usize..]);
            }
        }
        Ok(&[])
    }

    fn consume(&mut self, length: usize) {
        self.position += length as u64;
    }
}

impl Read for Excerpt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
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
