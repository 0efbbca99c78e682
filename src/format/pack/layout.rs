//! Where the blocks and chunks of a pack lie, as its table says.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::format::ids::ChunkId;
use crate::format::keys::Keys;
use crate::format::record::Record;

pub const MAX_PACK: usize = 33 << 20;
pub const MAX_CHUNK: usize = 4 << 20;
pub const MAX_BLOCK: usize = 8 << 20;
/// The plaintext of every pack begins with this.
pub(super) const MAGIC: &[u8] = b"kithpack";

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

    /// A block that did not shrink is stored as it is.
    pub(super) fn is_raw(&self) -> bool {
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
    /// Cuts the chunk from its block, without checking it against its id.
    pub fn cut(&self, block: &Bytes) -> Option<Bytes> {
        let chunk = block.get(self.offset as usize..)?.get(..self.length as usize)?;
        Some(block.slice_ref(chunk))
    }

    /// Cuts the chunk from its block, if it is the one that `id` names.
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
