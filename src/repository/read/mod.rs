//! The one way by which stored bytes come back. The mount, a restore, the page, the drill and a prune all use it.
//!
//! [`ChunkReader`] turns chunk ids into blocks, and keeps blocks in memory. `BlockReader` decrypts and checks them.
//! [`PackFetcher`] gets byte ranges of packs from whichever holders answer.

mod block_cache;
mod block_reader;
mod chunk_reader;
mod pack_cache;
mod pack_fetcher;

pub use self::block_reader::BlockReader;
pub use self::chunk_reader::ChunkReader;
pub use self::pack_cache::PackCache;
pub use self::pack_fetcher::{PackFetcher, REDIAL_REST};
