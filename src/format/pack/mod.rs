//! Packs: age files of blocks of chunks, ending in a table of their contents.

mod excerpt;
mod layout;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

#[cfg(test)]
pub use self::layout::BlockEntry;
pub use self::layout::{MAX_CHUNK, MAX_PACK, Position, Table};
pub use self::reader::{Header, MAX_HEADER, check};
pub use self::writer::{PackWriter, SealedPack};
#[cfg(any(test, feature = "fuzz"))]
pub use self::{layout::BlockRef, reader::decompress};
