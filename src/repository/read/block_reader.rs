//! Fetches a run of neighbouring blocks of one pack, decrypts them, and checks them against a keyed id.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::pack_cache::PackCache;
use super::pack_fetcher::PackFetcher;
use crate::format::FormatError;
use crate::format::ids::PackId;
use crate::format::index::Link;
use crate::format::keys::Keys;
use crate::format::manifest::PackRef;
use crate::format::pack::{Header, MAX_HEADER};
use crate::format::wire::Purpose;
use crate::repository::error::ReadError;
use crate::repository::tree::Kind;
use crate::runtime::Tasks;

const BULK_BUDGET_BYTES: u32 = 80 << 20;
/// Reads that a program is waiting for have a budget of their own, so that they never queue behind bulk ones.
const URGENT_BUDGET_BYTES: u32 = 32 << 20;
const HEADERS: NonZeroUsize = NonZeroUsize::new(512).unwrap();
/// Fetching this much for nothing costs less than another request.
pub const SMALL_GAP_BYTES: u32 = 256 << 10;

/// A block's bytes, with the link whose chunk has been checked in them.
#[derive(Clone)]
pub struct OpenBlock {
    bytes: Bytes,
    checked: Link,
}

impl OpenBlock {
    pub fn has_checked(&self, link: &Link) -> bool {
        link.chunk == self.checked.chunk && link.position == self.checked.position
    }

    /// None if the chunk's bytes do not give its id.
    pub fn chunk(&self, keys: &Keys, link: &Link) -> Option<Bytes> {
        if self.has_checked(link) {
            link.position.cut(&self.bytes)
        } else {
            link.position.extract(keys, link.chunk, &self.bytes)
        }
    }
}

#[derive(new)]
pub struct BlockReader {
    keys: Arc<Keys>,
    fetcher: Arc<PackFetcher>,
    cache: Arc<PackCache>,
    tasks: Tasks,
    #[new(value = "Mutex::new(LruCache::new(HEADERS))")]
    headers: Mutex<LruCache<PackId, Header>>,
    #[new(value = "Semaphore::new(BULK_BUDGET_BYTES as usize)")]
    bulk_budget: Semaphore,
    #[new(value = "Semaphore::new(URGENT_BUDGET_BYTES as usize)")]
    urgent_budget: Semaphore,
    /// A rebuild takes the memory of a whole pack, whatever was asked for, so only one runs at a time.
    #[new(value = "Semaphore::new(1)")]
    rebuilds: Semaphore,
}

impl BlockReader {
    /// Whether single blocks of a pack can be read even if its first fragment cannot.
    pub fn has_header(&self, pack: PackId) -> bool {
        self.headers.lock().contains(&pack)
    }

    /// `run` has one link into each of some neighbouring blocks of one pack.
    pub async fn read(&self, run: Arc<[Link]>, kind: Kind) -> Result<Vec<OpenBlock>, ReadError> {
        let pack = run[0].pack;
        let plain = run[0].position.block.offset..run[run.len() - 1].position.block.end();
        let cost =
            run.iter().map(|link| link.position.block.plain_length).fold(plain.len() as u32, u32::saturating_add);
        let _memory = match kind {
            Kind::Bulk => self.bulk_budget.acquire_many(cost.clamp(SMALL_GAP_BYTES, BULK_BUDGET_BYTES)).await,
            Kind::Data | Kind::Tree => {
                self.urgent_budget.acquire_many(cost.clamp(SMALL_GAP_BYTES, URGENT_BUDGET_BYTES)).await
            }
        };
        if kind == Kind::Tree {
            return self.read_trees(run).await;
        }
        if pack.length <= SMALL_GAP_BYTES {
            let bytes = self.fetcher.whole(pack, Purpose::Restore).await?;
            return Ok(self.open_whole(run, bytes).await?);
        }
        if let Some(header) = self.header(pack).await? {
            let range = header.sealed_range(&plain, pack.length);
            self.headers.lock().put(pack.id, header.clone());
            let sealed = self.fetcher.parts(pack, Purpose::Restore, range.clone()).await?;
            if let Ok(blocks) = self.open(run.clone(), header, range.start, sealed).await {
                return Ok(blocks);
            }
        }
        // Some holder has sent wrong bytes.
        let _only_one = self.rebuilds.acquire().await;
        self.headers.lock().pop(&pack.id);
        let bytes = self.fetcher.rebuild(pack, Purpose::Restore).await?;
        Ok(self.open_whole(run, bytes).await?)
    }

    async fn read_trees(&self, run: Arc<[Link]>) -> Result<Vec<OpenBlock>, ReadError> {
        let pack = run[0].pack;
        let cache = self.cache.clone();
        if let Ok(bytes) = self.tasks.blocking(move || cache.read(pack.id)).await
            && let Ok(blocks) = self.open_whole(run.clone(), bytes.into()).await
        {
            return Ok(blocks);
        }
        let bytes = self.fetcher.whole(pack, Purpose::Restore).await?;
        let cache = self.cache.clone();
        let kept = bytes.clone();
        self.tasks.blocking(move || cache.keep(pack.id, &kept)).await;
        Ok(self.open_whole(run, bytes).await?)
    }

    /// None if what the holders sent is no header.
    async fn header(&self, pack: PackRef) -> Result<Option<Header>, ReadError> {
        if let Some(header) = self.headers.lock().get(&pack.id) {
            return Ok(Some(header.clone()));
        }
        let start = self.fetcher.range(pack, Purpose::Restore, 0..MAX_HEADER.min(pack.length)).await?;
        Ok(Header::parse(&start).ok())
    }

    async fn open_whole(&self, run: Arc<[Link]>, pack: Bytes) -> Result<Vec<OpenBlock>, FormatError> {
        let header = Header::parse(&pack[..pack.len().min(MAX_HEADER as usize)])?;
        self.open(run, header, 0, vec![pack]).await
    }

    /// `sealed` is the pack from the offset `start` on.
    async fn open(
        &self,
        run: Arc<[Link]>,
        header: Header,
        start: u32,
        sealed: Vec<Bytes>,
    ) -> Result<Vec<OpenBlock>, FormatError> {
        let keys = self.keys.clone();
        let open_all = move || {
            let mut reader = header.open(&keys, run[0].pack.epoch, start, &sealed)?;
            let mut blocks = Vec::with_capacity(run.len());
            for link in run.iter() {
                let bytes = reader.block(&link.position.block)?;
                // age does not say who wrote a file: a holder could answer with another pack that decrypts just as
                // well.
                link.position.extract(&keys, link.chunk, &bytes).ok_or(FormatError::Damaged("the pack"))?;
                blocks.push(OpenBlock { bytes, checked: *link });
            }
            Ok(blocks)
        };
        self.tasks.blocking(open_all).await
    }
}
