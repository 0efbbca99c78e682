//! Reads chunks: finds their blocks, fetches each once, and checks every byte against its keyed id.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use derive_new::new;
use futures::future::{LocalBoxFuture, join_all};
use futures::{FutureExt, Stream, StreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::block_cache::{Block, BlockCache, Delivery};
use super::block_reader::{BlockReader, OpenBlock, SMALL_GAP_BYTES};
use crate::format::FormatError;
use crate::format::ids::ChunkId;
use crate::format::index::Link;
use crate::format::keys::Keys;
use crate::policy::ahead;
use crate::repository::error::ReadError;
use crate::repository::holders::HolderStatus;
use crate::repository::index::Index;
use crate::repository::tree::{ChunkSource, Kind, Read};
use crate::runtime::Tasks;

/// No block of a run is ready before all are, so a run that a program waits for is short.
const URGENT_RUN_BYTES: u32 = 2 << 20;
const WINDOW_BYTES: u32 = 20 << 20;
const WINDOWS_AT_ONCE: usize = 3;
/// Hashing less than this takes less time than moving to another thread.
const SMALL_CHECK_BYTES: u64 = 64 << 10;

#[derive(new)]
pub struct ChunkReader {
    keys: Arc<Keys>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    blocks: Arc<BlockReader>,
    tasks: Tasks,
    #[new(default)]
    cache: Mutex<BlockCache>,
    #[new(default)]
    ahead_bytes: AtomicU64,
}

impl ChunkReader {
    /// How much may be fetched ahead, by the speed of the last fetch that a program could have been waiting for.
    pub fn ahead_bytes(&self) -> u64 {
        self.ahead_bytes.load(Ordering::Relaxed)
    }

    /// Reads a few chunks. Each result holds its block in memory.
    pub async fn chunks(self: &Arc<Self>, ids: &[ChunkId], kind: Kind) -> Vec<Read> {
        let places: Vec<_> = ids.iter().map(|&id| self.places(id)).collect();
        let likeliest: Vec<_> = places.iter().filter_map(|links| links.as_ref().ok()?.first().copied()).collect();
        let mut first_reads = self.read_links(&likeliest, kind).await.into_iter();
        let mut reads = Vec::with_capacity(ids.len());
        for links in places {
            let has_place = links.as_ref().is_ok_and(|links| !links.is_empty());
            let first = if has_place { first_reads.next() } else { None };
            reads.push(self.or_elsewhere(first.unwrap_or(Err(ReadError::Unlisted)), links, kind));
        }
        join_all(reads).await
    }

    /// Tries a chunk's other places, if the read of the first has failed.
    async fn or_elsewhere(self: &Arc<Self>, mut read: Read, links: Result<Vec<Link>, ReadError>, kind: Kind) -> Read {
        for link in links?.into_iter().skip(1) {
            if read.is_err() {
                read = self.read_links(&[link], kind).await.remove(0);
            }
        }
        read
    }

    /// Reads any number of chunks. They come in order, fetched ahead in windows that follow the packs.
    pub fn stream(self: &Arc<Self>, ids: Vec<ChunkId>, kind: Kind) -> impl Stream<Item = Read> + use<> {
        let reader = self.clone();
        let read = move |window: Vec<ChunkId>| {
            let in_task = reader.clone();
            reader.tasks.spawn(async move { in_task.chunks(&window, kind).await })
        };
        futures::stream::iter(self.windows(ids)).map(read).buffered(WINDOWS_AT_ONCE).flat_map(futures::stream::iter)
    }

    fn windows(&self, ids: Vec<ChunkId>) -> Vec<Vec<ChunkId>> {
        let mut windows = Vec::new();
        let mut window = Vec::new();
        let mut blocks = HashSet::new();
        let mut bytes = 0;
        let mut last_pack = None;
        for id in ids {
            if let Some(link) = self.likeliest_place(id) {
                // The first windows are short, so that the reader can start.
                let full_bytes = WINDOW_BYTES >> 3usize.saturating_sub(windows.len());
                let enough_bytes = if last_pack == Some(link.pack.id) { full_bytes } else { full_bytes / 4 };
                if bytes >= enough_bytes {
                    windows.push(std::mem::take(&mut window));
                    blocks.clear();
                    bytes = 0;
                }
                if blocks.insert((link.pack.id, link.position.block.offset)) {
                    bytes += link.position.block.plain_length;
                }
                last_pack = Some(link.pack.id);
            }
            window.push(id);
        }
        windows.push(window);
        windows
    }

    pub fn likeliest_place(&self, id: ChunkId) -> Option<Link> {
        self.places(id).ok()?.first().copied()
    }

    /// Where a chunk is, the likeliest place first.
    fn places(&self, id: ChunkId) -> Result<Vec<Link>, ReadError> {
        let mut places = self.index.locate(id)?;
        if places.len() > 1 {
            places.sort_by_cached_key(|(link, state)| (!self.holders.is_in_reach(link.pack), state.is_released));
        }
        Ok(places.into_iter().map(|(link, _)| link).collect())
    }

    pub async fn read_links(self: &Arc<Self>, links: &[Link], kind: Kind) -> Vec<Read> {
        let arrived = join_all(self.start_blocks(links, kind)).await;
        let blocks = arrived.into_iter().map(|block| block.unwrap_or(Err(ReadError::Late)));
        let found: Vec<_> = links.iter().copied().zip(blocks).collect();
        let unchecked = found.iter().filter(|(link, block)| !block.as_ref().is_ok_and(|block| block.has_checked(link)));
        let unchecked_bytes: u64 = unchecked.map(|(link, _)| u64::from(link.position.length)).sum();
        let keys = self.keys.clone();
        let extract = move |(link, block): (Link, Result<OpenBlock, ReadError>)| {
            block?.chunk(&keys, &link).ok_or_else(|| FormatError::Damaged("a chunk").into())
        };
        let extract_all = move || found.into_iter().map(extract).collect();
        if unchecked_bytes < SMALL_CHECK_BYTES { extract_all() } else { self.tasks.blocking(extract_all).await }
    }

    /// A chunk, if its block is in memory.
    pub fn cached(&self, link: &Link) -> Option<Bytes> {
        let block = self.cache.lock().peek(link)?;
        block.chunk(&self.keys, link)
    }

    /// Starts bringing blocks into memory.
    pub fn prefetch(self: &Arc<Self>, links: &[Link]) {
        self.start_blocks(links, Kind::Data);
    }

    /// Returns each link's block. Those that are not cached are fetched in runs of neighbours, each by its own task.
    fn start_blocks(self: &Arc<Self>, links: &[Link], kind: Kind) -> Vec<Block> {
        let (blocks, missing) = self.cache.lock().request(links, kind);
        let mut missing = missing.into_iter().peekable();
        while let Some((first, delivery)) = missing.next() {
            let mut run = vec![first];
            let mut deliveries = vec![delivery];
            while let Some((link, delivery)) = missing.next_if(|(link, _)| continues(&run, link, kind)) {
                run.push(link);
                deliveries.push(delivery);
            }
            self.tasks.spawn(self.clone().deliver(run.into(), deliveries, kind));
        }
        blocks
    }

    async fn deliver(self: Arc<Self>, run: Arc<[Link]>, deliveries: Vec<Delivery>, kind: Kind) {
        let started = Instant::now();
        let read = self.blocks.read(run.clone(), kind).await;
        if kind == Kind::Data && read.is_ok() {
            let plain_bytes = run.iter().map(|link| u64::from(link.position.block.plain_length)).sum();
            if let Some(window) = ahead::window(plain_bytes, stored_bytes(&run).into(), started.elapsed()) {
                self.ahead_bytes.store(window, Ordering::Relaxed);
            }
        }
        for (at, delivery) in deliveries.into_iter().enumerate() {
            let block = match &read {
                Ok(blocks) => Ok(blocks[at].clone()),
                // A pack that cannot be rebuilt still gives the blocks that lie within its surviving fragments.
                Err(ReadError::TooFew { .. }) if run.len() > 1 && self.blocks.has_header(run[0].pack.id) => {
                    self.blocks.read([run[at]].into(), kind).await.map(|mut blocks| blocks.remove(0))
                }
                Err(error) => Err(error.clone()),
            };
            // Nobody may want the block any more, which is no failure.
            drop(delivery.send(block));
        }
    }
}

fn stored_bytes(run: &[Link]) -> u32 {
    run[run.len() - 1].position.block.end() - run[0].position.block.offset
}

/// Whether a block is near enough to a run to be fetched with it.
fn continues(run: &[Link], next: &Link, kind: Kind) -> bool {
    let last = &run[run.len() - 1];
    let has_room = kind != Kind::Data || stored_bytes(run) < URGENT_RUN_BYTES;
    has_room && next.pack == last.pack && next.position.block.offset <= last.position.block.end() + SMALL_GAP_BYTES
}

impl ChunkSource for Arc<ChunkReader> {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        async move { self.chunks(&[id], kind).await.remove(0) }.boxed_local()
    }
}
