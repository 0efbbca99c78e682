//! The blocks that are in memory, or on their way. Each is fetched once, however many readers want it.

use std::collections::{BTreeMap, HashMap};

use futures::FutureExt;
use futures::future::Shared;
use lru::LruCache;
use tokio::sync::oneshot;

use super::block_reader::OpenBlock;
use crate::format::ids::PackId;
use crate::format::index::Link;
use crate::policy::ahead::CACHE_BYTES;
use crate::repository::error::ReadError;
use crate::repository::tree::Kind;

pub type Block = Shared<oneshot::Receiver<Result<OpenBlock, ReadError>>>;
pub type Delivery = oneshot::Sender<Result<OpenBlock, ReadError>>;

/// A pack, and a block's offset in it.
type Key = (PackId, u32);

struct Cached {
    length: u64,
    started_as: Kind,
    block: Block,
}

impl Cached {
    /// A failure is not remembered, and an urgent read does not queue behind a bulk one.
    fn serves(&self, kind: Kind) -> bool {
        match self.block.clone().now_or_never() {
            Some(read) => matches!(read, Ok(Ok(_))),
            None => kind == Kind::Bulk || self.started_as != Kind::Bulk,
        }
    }
}

pub struct BlockCache {
    blocks: LruCache<Key, Cached>,
    bytes: u64,
}

impl Default for BlockCache {
    fn default() -> Self {
        Self { blocks: LruCache::unbounded(), bytes: 0 }
    }
}

fn key(link: &Link) -> Key {
    (link.pack.id, link.position.block.offset)
}

impl BlockCache {
    /// A block that has arrived. It gets no younger, or it would outlast those that are read next.
    pub fn peek(&self, link: &Link) -> Option<OpenBlock> {
        self.blocks.peek(&key(link))?.block.clone().now_or_never()?.ok()?.ok()
    }

    /// Returns each link's block, and those of the blocks that the caller must fetch, by pack and offset.
    pub fn request(&mut self, links: &[Link], kind: Kind) -> (Vec<Block>, Vec<(Link, Delivery)>) {
        let mut blocks = Vec::with_capacity(links.len());
        let mut started = HashMap::<Key, Block>::new();
        let mut missing = BTreeMap::new();
        for link in links {
            let cached = self.blocks.get(&key(link)).filter(|cached| cached.serves(kind));
            if let Some(block) = started.get(&key(link)).or(cached.map(|cached| &cached.block)) {
                blocks.push(block.clone());
                continue;
            }
            let (delivery, block) = oneshot::channel();
            let block = block.shared();
            missing.insert(key(link), (*link, delivery));
            started.insert(key(link), block.clone());
            self.insert(link, kind, block.clone());
            blocks.push(block);
        }
        while self.bytes > CACHE_BYTES
            && let Some((_, oldest)) = self.blocks.pop_lru()
        {
            self.bytes -= oldest.length;
        }
        (blocks, missing.into_values().collect())
    }

    fn insert(&mut self, link: &Link, started_as: Kind, block: Block) {
        let length = u64::from(link.position.block.plain_length);
        self.bytes += length;
        if let Some(replaced) = self.blocks.put(key(link), Cached { length, started_as, block }) {
            self.bytes -= replaced.length;
        }
    }
}
