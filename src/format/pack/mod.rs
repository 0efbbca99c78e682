//! Packs: age files of blocks of chunks, ending in a table of their contents.

mod excerpt;
mod layout;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub use self::layout::{BlockEntry, BlockRef, MAX_BLOCK, MAX_CHUNK, MAX_PACK, Position, Table};
pub use self::reader::{Header, MAX_HEADER, PackReader, check, decompress};
pub use self::writer::{PackWriter, SealedPack};
