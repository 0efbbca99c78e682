//! Turns one frozen file into spans, chunking only what changed.

use std::ops::Range;

use super::sealer::Sealer;
use crate::folder::error::Result;
use crate::format::chunker::Chunker;
use crate::format::tree::{Content, Slice};
use crate::format::tree_writer::FileWriter;
use crate::volume::frozen::{Frozen, Receipt};
use crate::volume::inode::Ino;
use crate::volume::pieces::Piece;

pub struct FileSealer<'a, 'b> {
    pub frozen: &'a Frozen<'a>,
    pub sealer: &'b mut Sealer<'a>,
    pub chunker: &'b mut Chunker,
    /// This is asked after each chunk, with the bytes that the round has sealed.
    pub goes_on: &'b dyn Fn(u64) -> bool,
    pub ino: Ino,
}

pub struct SealedFile {
    pub content: Content,
    /// Some of it is neither here nor on holders.
    pub is_missing: bool,
}

/// Joins neighbours that are both new, or are consecutive parts of one chunk.
fn join(first: Piece, next: Piece) -> Option<Piece> {
    let slice = match (first.slice, next.slice) {
        (None, None) => None,
        (Some(one), Some(other)) if one.chunk == other.chunk && one.skip + one.length == other.skip => {
            Some(Slice { length: one.length + other.length, ..one })
        }
        _ => return None,
    };
    let is_alike = first.end == next.start && first.layer.is_some() == next.layer.is_some();
    is_alike.then_some(Piece { end: next.end, slice, ..first })
}

impl FileSealer<'_, '_> {
    /// None if time ran out. What was sealed until then stays sealed.
    pub async fn seal(mut self, size: u64) -> Result<Option<SealedFile>> {
        let mut writer = FileWriter::default();
        let mut is_missing = false;
        let mut pieces = self.frozen.pieces(self.ino).peekable();
        // These are the local bytes that are still to be cut into chunks.
        let mut uncut: Option<Range<u64>> = None;
        while let Some(mut piece) = pieces.next().transpose()? {
            while let Some(joined) = pieces.peek().and_then(|next| join(piece, *next.as_ref().ok()?)) {
                piece = joined;
                pieces.next();
            }
            let is_stored = match piece.slice {
                Some(slice) => self.sealer.shipment.has(slice.chunk)?,
                None => false,
            };
            // The chunk before new bytes may have ended only because the file did.
            let precedes_new =
                matches!(pieces.peek(), Some(Ok(next)) if next.start == piece.end && next.slice.is_none());
            let is_local = piece.layer.is_some();
            let kept = piece.slice.filter(|slice| !is_local || (is_stored && slice.is_whole() && !precedes_new));

            if let Some(run) = uncut.take_if(|run| kept.is_some() || run.end != piece.start)
                && !self.cut(&mut writer, run).await?
            {
                return Ok(None);
            }
            if let Some(slice) = kept {
                is_missing |= !is_stored && !self.sealer.shipment.has_or_revives(slice.chunk)?;
                writer.push(self.sealer, piece.start, slice)?;
                self.sealer.shipment.send_full().await?;
            } else {
                uncut = Some(uncut.map_or(piece.start, |run| run.start)..piece.end);
            }
        }
        if let Some(run) = uncut
            && !self.cut(&mut writer, run).await?
        {
            return Ok(None);
        }
        Ok(Some(SealedFile { content: writer.finish(self.sealer, size)?, is_missing }))
    }

    /// Returns whether it got to the end.
    async fn cut(&mut self, writer: &mut FileWriter, run: Range<u64>) -> Result<bool> {
        let read = |at: u64, buffer: &mut [u8]| self.frozen.read(self.ino, run.start + at, buffer);
        let mut chunks = self.chunker.cut(run.end - run.start);
        while let Some((at, chunk)) = chunks.next(read)? {
            let offset = run.start + at;
            let slice = Slice::whole(self.sealer.put_data(chunk).await?, chunk.len());
            writer.push(self.sealer, offset, slice)?;
            self.sealer.add_receipt(Receipt::Sealed { ino: self.ino, offset, slice }).await?;
            if !(self.goes_on)(self.sealer.sealed_bytes) {
                break;
            }
        }
        Ok(chunks.is_finished())
    }
}
