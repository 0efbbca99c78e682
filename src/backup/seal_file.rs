//! Turns one frozen file into spans, chunking only what changed.

use std::ops::Range;

use super::Result;
use super::sealer::Sealer;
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
    /// Asked after each chunk, with the bytes that the round has sealed.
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
        (Some(a), Some(b)) if a.chunk == b.chunk && a.skip + a.length == b.skip => {
            Some(Slice { length: a.length + b.length, ..a })
        }
        _ => return None,
    };
    let is_alike = first.end == next.start && first.layer.is_some() == next.layer.is_some();
    is_alike.then_some(Piece { end: next.end, slice, ..first })
}

impl FileSealer<'_, '_> {
    /// None if time ran out. What was sealed until then stays sealed.
    pub fn seal(mut self, size: u64) -> Result<Option<SealedFile>> {
        let (mut writer, mut is_missing) = (FileWriter::default(), false);
        let mut pieces = self.frozen.pieces(self.ino).peekable();
        let mut loose: Option<Range<u64>> = None;
        while let Some(mut piece) = pieces.next().transpose()? {
            while let Some(joined) = pieces.peek().and_then(|next| join(piece, *next.as_ref().ok()?)) {
                (piece, _) = (joined, pieces.next());
            }
            let is_stored = piece.slice.map_or(Ok(false), |slice| self.sealer.shipment.has(slice.chunk))?;
            // The chunk before new bytes may have ended only because the file did.
            let precedes_new =
                matches!(pieces.peek(), Some(Ok(next)) if next.start == piece.end && next.slice.is_none());
            let kept =
                piece.slice.filter(|slice| piece.layer.is_none() || (is_stored && slice.is_whole() && !precedes_new));
            if let Some(run) = loose.take_if(|run| kept.is_some() || run.end != piece.start)
                && !self.cut(&mut writer, run)?
            {
                return Ok(None);
            }
            match kept {
                Some(slice) => {
                    is_missing |= !is_stored && !self.sealer.shipment.recalls(slice.chunk)?;
                    writer.push(self.sealer, piece.start, slice)?;
                }
                None => loose = Some(loose.map_or(piece.start, |run| run.start)..piece.end),
            }
        }
        if !loose.map_or(Ok(true), |run| self.cut(&mut writer, run))? {
            return Ok(None);
        }
        Ok(Some(SealedFile { content: writer.finish(self.sealer, size)?, is_missing }))
    }

    fn cut(&mut self, writer: &mut FileWriter, run: Range<u64>) -> Result<bool> {
        let Self { frozen, sealer, chunker, goes_on, ino } = self;
        let read = |at: u64, buffer: &mut [u8]| Ok(frozen.read(*ino, run.start + at, buffer)?);
        chunker.cut_each(run.end - run.start, read, |at, chunk| {
            let (offset, slice) = (run.start + at, Slice::whole(sealer.put_data(chunk)?, chunk.len()));
            writer.push(*sealer, offset, slice)?;
            sealer.receipt(Receipt::Sealed { ino: *ino, offset, slice })?;
            Ok(goes_on(sealer.sealed_bytes))
        })
    }
}
