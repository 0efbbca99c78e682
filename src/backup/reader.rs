//! Reads chunks: finds their blocks, fetches each once, and checks every byte against its keyed id.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Bytes;
use futures::future::{Shared, join_all};
use futures::{FutureExt, Stream, StreamExt};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use super::gather::Fetch;
use super::remote::Remote;
use super::{ReadError, blocking};
use crate::disk::files::{create_private_directory, names_in, read_at_most};
use crate::format::FormatError;
use crate::format::ids::{ChunkId, PackId};
use crate::format::index::Link;
use crate::format::manifest::PackRef;
use crate::format::pack::{Header, MAX_HEADER, MAX_PACK};
use crate::format::wire::Purpose;
use crate::policy::ahead;

const BLOCK_CACHE_BYTES: usize = 24 << 20;
/// For bulk reads, and apart from them for those that a program is waiting for.
const FETCH_BUDGET_BYTES: [u32; 2] = [80 << 20, 32 << 20];
/// No block of a run is ready before all are.
const URGENT_RUN_BYTES: u32 = 2 << 20;
const PACK_CACHE_BYTES: u64 = 256 << 20;
const HEADERS: NonZeroUsize = NonZeroUsize::new(512).unwrap();
/// Fetching a gap this small costs less than another request.
const SMALL_GAP: u32 = 256 << 10;
const WINDOW_BYTES: u32 = 20 << 20;

pub type Read = Result<Bytes, ReadError>;
/// A block's bytes, with the link whose chunk has been checked in them.
type Opened = (Bytes, Link);
type Block = Shared<oneshot::Receiver<Result<Opened, ReadError>>>;
/// By pack and offset, each with its length and with the kind of read that started it.
type Blocks = LruCache<(PackId, u32), (usize, Kind, Block)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Kind {
    Data,
    /// Data that nothing is waiting for with a deadline.
    Bulk,
    /// Its whole pack is fetched, and kept under `cache/`.
    Tree,
}

pub struct Caches {
    /// With the sum of their lengths. A block that is on its way is here too, so it is fetched once.
    blocks: Mutex<(Blocks, usize)>,
    headers: Mutex<LruCache<PackId, Header>>,
    budgets: [Semaphore; 2],
    /// How much may be fetched ahead, by the speed of the last fetch that a program could have been waiting for.
    ahead_bytes: AtomicU64,
    sifting: tokio::sync::Mutex<()>,
    packs: PathBuf,
}

impl Caches {
    pub fn new(cache: PathBuf) -> Self {
        Self {
            blocks: Mutex::new((LruCache::unbounded(), 0)),
            headers: Mutex::new(LruCache::new(HEADERS)),
            budgets: FETCH_BUDGET_BYTES.map(|bytes| Semaphore::new(bytes as usize)),
            ahead_bytes: AtomicU64::new(0),
            sifting: Default::default(),
            packs: cache.join("packs"),
        }
    }

    pub(super) fn ahead_bytes(&self) -> u64 {
        self.ahead_bytes.load(Ordering::Relaxed)
    }

    fn pack_path(&self, pack: PackId) -> PathBuf {
        self.packs.join(format!("{pack:#}"))
    }

    pub(super) fn has_pack(&self, pack: PackId) -> bool {
        self.pack_path(pack).exists()
    }

    /// Best effort, and never synced: what is read from here is checked.
    pub fn keep_pack(&self, pack: PackId, bytes: &[u8]) {
        _ = create_private_directory(&self.packs).and_then(|()| fs::write(self.pack_path(pack), bytes));
    }

    /// Drops the oldest cached packs above the limit, or all of them.
    pub fn trim_packs(&self, is_disk_full: bool) {
        let paths = names_in(&self.packs).unwrap_or_default().into_iter().map(|name| self.packs.join(name));
        let mut files: Vec<_> =
            paths.filter_map(|path| fs::metadata(&path).ok().map(|it| (it.modified().ok(), it.len(), path))).collect();
        files.sort();
        let mut kept = 0;
        for (_, length, path) in files.into_iter().rev() {
            kept += length;
            if is_disk_full || kept > PACK_CACHE_BYTES {
                _ = fs::remove_file(path);
            }
        }
    }
}

fn is_checked(link: &Link, checked: &Link) -> bool {
    (link.chunk, link.position) == (checked.chunk, checked.position)
}

impl Remote {
    /// For a few chunks at a time. Each result holds its block in memory.
    pub async fn chunks(self: &Arc<Self>, ids: &[ChunkId], kind: Kind) -> Vec<Read> {
        let places: Vec<_> = ids.iter().map(|&id| self.places(id)).collect();
        let firsts: Vec<_> = places.iter().filter_map(|links| links.as_ref().ok()?.first().copied()).collect();
        let mut first_reads = self.read_links(&firsts, kind).await.into_iter();
        let reads = places.into_iter().map(|links| {
            let first = links.as_ref().ok().filter(|links| !links.is_empty()).and_then(|_| first_reads.next());
            async move {
                let mut read = first.unwrap_or(Err(ReadError::Unlisted));
                for link in links?.into_iter().skip(1) {
                    if read.is_err() {
                        read = self.read_links(&[link], kind).await.remove(0);
                    }
                }
                read
            }
        });
        join_all(reads.collect::<Vec<_>>()).await
    }

    /// For any number of chunks: they come in order, fetched in windows that follow the packs.
    pub fn stream(self: &Arc<Self>, ids: Vec<ChunkId>, kind: Kind) -> impl Stream<Item = Read> + use<> {
        let (mut windows, mut blocks, mut bytes) = (vec![Vec::new()], HashSet::new(), 0);
        let mut last_pack = None;
        for id in ids {
            if let Some(link) = self.likeliest_place(id) {
                let is_other_pack = last_pack.replace(link.pack.id) != Some(link.pack.id);
                // The first are short, so that the reader can start.
                let full = WINDOW_BYTES >> 4usize.saturating_sub(windows.len());
                if bytes >= if is_other_pack { full / 4 } else { full } {
                    windows.push(Vec::new());
                    (blocks, bytes) = (HashSet::new(), 0);
                }
                let is_new = blocks.insert((link.pack.id, link.position.block.offset));
                bytes += if is_new { link.position.block.plain_length } else { 0 };
            }
            windows.last_mut().into_iter().for_each(|window| window.push(id));
        }
        let remote = self.clone();
        let read = move |window: Vec<ChunkId>| {
            let remote = remote.clone();
            super::joined(tokio::spawn(async move { remote.chunks(&window, kind).await }))
        };
        futures::stream::iter(windows).map(read).buffered(3).flat_map(futures::stream::iter)
    }

    pub(super) fn likeliest_place(&self, id: ChunkId) -> Option<Link> {
        self.places(id).ok()?.first().copied()
    }

    /// Where a chunk is, the likeliest place first.
    pub(super) fn places(&self, id: ChunkId) -> Result<Vec<Link>, ReadError> {
        let mut places = self.ledger.locate(id)?;
        if places.len() > 1 {
            let is_scarce = |pack: PackRef| self.sources(pack, None).len() < pack.needed.into();
            places.sort_by_cached_key(|(link, state)| (is_scarce(link.pack), state.is_released));
        }
        Ok(places.into_iter().map(|(link, _)| link).collect())
    }

    pub(super) async fn read_links(self: &Arc<Self>, links: &[Link], kind: Kind) -> Vec<Read> {
        let blocks = join_all(self.start_blocks(links, kind)).await;
        let (remote, links) = (self.clone(), links.to_vec());
        let unchecked =
            links.iter().zip(&blocks).filter(|(link, block)| !matches!(block, Ok(Ok((_, it))) if is_checked(link, it)));
        let is_small = unchecked.map(|(link, _)| u64::from(link.position.length)).sum::<u64>() < 64 << 10;
        let extract = move |(link, block): (&Link, Result<Result<Opened, _>, _>)| {
            let opened = block.unwrap_or(Err(ReadError::Late))?;
            remote.extract(link, &opened).ok_or_else(|| FormatError::Damaged("a chunk").into())
        };
        let extract_all = move || links.iter().zip(blocks).map(extract).collect();
        if is_small { extract_all() } else { blocking(extract_all).await }
    }

    fn extract(&self, link: &Link, (block, checked): &Opened) -> Option<Bytes> {
        let Link { chunk, position, .. } = link;
        if is_checked(link, checked) { position.cut(block) } else { position.extract(&self.keys, *chunk, block) }
    }

    /// A chunk, if its block is in memory. The block gets no younger, or it would outlast those that are read next.
    pub(super) fn at_hand(&self, link: &Link) -> Option<Bytes> {
        let block = self.caches.blocks.lock().0.peek(&(link.pack.id, link.position.block.offset))?.2.clone();
        self.extract(link, &block.now_or_never()?.ok()?.ok()?)
    }

    /// Starts bringing blocks into memory.
    pub(super) fn prefetch(self: &Arc<Self>, links: &[Link]) {
        self.start_blocks(links, Kind::Data);
    }

    /// Each link's block. Those that are not cached are fetched in runs of neighbours, each run by its own task.
    fn start_blocks(self: &Arc<Self>, links: &[Link], kind: Kind) -> Vec<Block> {
        let (cache, cached_bytes) = &mut *self.caches.blocks.lock();
        let (mut wanted, mut started) = (BTreeMap::new(), HashMap::new());
        let mut block_of = |link: &Link| {
            let (key, length) = ((link.pack.id, link.position.block.offset), link.position.block.plain_length as usize);
            // An urgent read does not queue behind a bulk one.
            let is_of_use = |(_, started_as, block): &&(usize, Kind, Block)| match block.clone().now_or_never() {
                Some(read) => matches!(read, Ok(Ok(_))),
                None => kind == Kind::Bulk || *started_as != Kind::Bulk,
            };
            if let Some(block) = started.get(&key).or(cache.get(&key).filter(is_of_use).map(|(.., block)| block)) {
                return Block::clone(block);
            }
            let (sender, block) = oneshot::channel();
            let block = block.shared();
            wanted.insert(key, (*link, sender));
            started.insert(key, block.clone());
            *cached_bytes += length;
            *cached_bytes -= cache.put(key, (length, kind, block.clone())).map_or(0, |(length, ..)| length);
            block
        };
        let blocks = links.iter().map(&mut block_of).collect();
        while *cached_bytes > BLOCK_CACHE_BYTES {
            *cached_bytes -= cache.pop_lru().map_or(*cached_bytes, |(_, (length, ..))| length);
        }
        let mut wanted = wanted.into_values().peekable();
        while let Some((first, sender)) = wanted.next() {
            let (mut run, mut senders, mut end) = (vec![first], vec![sender], first.position.block.end());
            let is_next = |link: &Link, end: u32| {
                let is_short = kind != Kind::Data || end - first.position.block.offset < URGENT_RUN_BYTES;
                is_short && link.pack == first.pack && link.position.block.offset <= end + SMALL_GAP
            };
            while let Some((link, sender)) = wanted.next_if(|(link, _)| is_next(link, end)) {
                end = link.position.block.end();
                run.push(link);
                senders.push(sender);
            }
            let remote = self.clone();
            self.runtime.spawn(async move {
                let started = Instant::now();
                let read = remote.read_run(run.as_slice().into(), kind).await;
                let plain_bytes = run.iter().map(|link| u64::from(link.position.block.plain_length)).sum();
                let window = ahead::window(plain_bytes, (end - first.position.block.offset).into(), started.elapsed());
                if let (Kind::Data, Ok(_), Some(window)) = (kind, &read, window) {
                    remote.caches.ahead_bytes.store(window, Ordering::Relaxed);
                }
                for (at, sender) in senders.into_iter().enumerate() {
                    _ = sender.send(match &read {
                        Ok(blocks) => Ok(blocks[at].clone()),
                        // A pack that cannot be rebuilt still gives the blocks that lie within its surviving fragments.
                        Err(ReadError::TooFew { .. })
                            if run.len() > 1 && remote.caches.headers.lock().contains(&first.pack.id) =>
                        {
                            remote.read_run([run[at]].into(), kind).await.map(|mut blocks| blocks.remove(0))
                        }
                        Err(error) => Err(error.clone()),
                    });
                }
            });
        }
        blocks
    }

    /// `run` has one link into each of some neighbouring blocks of one pack.
    async fn read_run(self: &Arc<Self>, run: Arc<[Link]>, kind: Kind) -> Result<Vec<Opened>, ReadError> {
        let (pack, purpose, lane) = (run[0].pack, Purpose::Restore, usize::from(kind != Kind::Bulk));
        let plain = run[0].position.block.offset..run[run.len() - 1].position.block.end();
        let cost =
            run.iter().map(|link| link.position.block.plain_length).fold(plain.len() as u32, u32::saturating_add);
        let _permit = self.caches.budgets[lane].acquire_many(cost.clamp(256 << 10, FETCH_BUDGET_BYTES[lane])).await;
        let open = async |header: Header, start: u32, sealed: Vec<Bytes>| {
            let (remote, run) = (self.clone(), run.clone());
            blocking(move || remote.open_blocks(&run, &header, start, &sealed)).await
        };
        let open_whole = async |bytes: Bytes| {
            open(Header::parse(&bytes[..bytes.len().min(MAX_HEADER as usize)])?, 0, vec![bytes]).await
        };
        if kind == Kind::Tree {
            let path = self.caches.pack_path(pack.id);
            if let Ok(bytes) = blocking(move || read_at_most(&path, MAX_PACK as u64)).await
                && let Ok(blocks) = open_whole(bytes.into()).await
            {
                return Ok(blocks);
            }
        }
        if kind == Kind::Tree || pack.length <= SMALL_GAP {
            let bytes = self.whole_pack(pack, purpose).await?;
            let (remote, kept) = (self.clone(), bytes.clone());
            blocking(move || (kind == Kind::Tree).then(|| remote.caches.keep_pack(pack.id, &kept))).await;
            return Ok(open_whole(bytes).await?);
        }
        let fetch = Fetch { pack, purpose };
        if let Some(header) = self.header(fetch).await? {
            let range = header.sealed_range(&plain, pack.length);
            self.caches.headers.lock().put(pack.id, header.clone());
            if let Ok(blocks) = open(header, range.start, self.pack_parts(fetch, range).await?).await {
                return Ok(blocks);
            }
        }
        // One at a time: this needs the whole pack, whatever was asked for.
        let _sifting = self.caches.sifting.lock().await;
        self.caches.headers.lock().pop(&pack.id);
        Ok(open_whole(self.sift(pack, purpose).await?).await?)
    }

    async fn header(self: &Arc<Self>, fetch: Fetch) -> Result<Option<Header>, ReadError> {
        let PackRef { id, length, .. } = fetch.pack;
        if let Some(header) = self.caches.headers.lock().get(&id) {
            return Ok(Some(header.clone()));
        }
        Ok(Header::parse(&self.pack_range(fetch, 0..MAX_HEADER.min(length)).await?).ok())
    }

    fn open_blocks(
        &self,
        run: &[Link],
        header: &Header,
        start: u32,
        sealed: &[Bytes],
    ) -> Result<Vec<Opened>, FormatError> {
        let mut reader = header.open(&self.keys, run[0].pack.epoch, start, sealed)?;
        let open = |link: &Link| {
            let block = reader.block(&link.position.block)?;
            // age does not say who wrote a file: a holder could answer with another pack that decrypts just as well.
            link.position.extract(&self.keys, link.chunk, &block).ok_or(FormatError::Damaged("the pack"))?;
            Ok((block, *link))
        };
        run.iter().map(open).collect()
    }
}

impl super::tree::Source for Arc<Remote> {
    fn chunk(&self, id: ChunkId, kind: Kind) -> Read {
        self.runtime.block_on(self.chunks(&[id], kind)).remove(0)
    }
}
