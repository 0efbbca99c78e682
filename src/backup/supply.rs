//! Supplies a program's reads with what is not local: fetches ahead of it, and keeps what it has read behind it.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Result;
use super::folder::Folder;
use super::reader::Kind;
use crate::format::chunker::MIN_CHUNK;
use crate::format::ids::PackId;
use crate::format::index::Link;
use crate::format::tree::Slice;
use crate::volume::Supplied;
use crate::volume::inode::Ino;

/// Each request to a holder has a price, so the way ahead is topped up in steps.
const READ_AHEAD_STEPS: u64 = 4;
const READ_AHEAD_SLICES: usize = 32;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const CHECKED_CHUNKS: NonZeroUsize = NonZeroUsize::new(4).unwrap();
const MAX_UNKEPT_BYTES: u32 = 16 << 20;
const MAX_POSTPONED: usize = 256 << 10;
const POSTPONED_AT_ONCE: usize = 256;
/// A reader that is silent for this long is waiting for a holder, or done.
const PAUSE: Duration = Duration::from_millis(25);
const READERS_QUIET: Duration = Duration::from_millis(250);
const LONGEST_GIVING_WAY: Duration = Duration::from_secs(5);

/// A slice of a file, at its offset.
type Spot = (Ino, u64, Slice);

pub(super) struct Supply {
    trails: Mutex<Trails>,
    /// Read, and not yet on the local disk.
    unkept: Mutex<VecDeque<(Spot, Bytes, OwnedSemaphorePermit)>>,
    room: Arc<Semaphore>,
    keeping: Mutex<()>,
    /// Keeping a small file takes longer than reading it, so that waits for a pause. By then its block has left
    /// memory only if the holders are so near that they never made the reader wait.
    postponed: Mutex<VecDeque<Spot>>,
    keeping_postponed: tokio::sync::Mutex<()>,
}

/// Where programs have been reading.
struct Trails {
    files: LruCache<Ino, Trail>,
    blocks: LruCache<(PackId, u32), ()>,
    /// The kernel asks for one chunk in several reads.
    chunks: LruCache<(Ino, u64), (Slice, Bytes)>,
    /// At first, the start: whoever starts the daemon may be about to read.
    read_at: Instant,
}

#[derive(Default)]
struct Trail {
    /// What the last read lacked.
    lacked: Range<u64>,
    /// How far the file is fetched ahead.
    ahead: u64,
    /// When a read last went on from the one before, and when the way ahead was last topped up.
    went_on_at: Option<Instant>,
    topped_up_at: Option<Instant>,
}

impl Supply {
    pub fn new() -> Self {
        let (files, blocks) = (LruCache::new(REMEMBERED), LruCache::new(REMEMBERED));
        Self {
            trails: Mutex::new(Trails {
                files,
                blocks,
                chunks: LruCache::new(CHECKED_CHUNKS),
                read_at: Instant::now(),
            }),
            unkept: Mutex::default(),
            room: Arc::new(Semaphore::new(MAX_UNKEPT_BYTES as usize)),
            keeping: Mutex::default(),
            postponed: Mutex::default(),
            keeping_postponed: Default::default(),
        }
    }

    fn was_read_within(&self, time: Duration) -> bool {
        self.trails.lock().read_at.elapsed() < time
    }

    /// For fetching that nobody is waiting for. It blocks.
    pub fn give_way(&self) {
        let started = Instant::now();
        while self.was_read_within(READERS_QUIET) && started.elapsed() < LONGEST_GIVING_WAY {
            std::thread::sleep(READERS_QUIET);
        }
    }
}

fn is_small(slice: Slice) -> bool {
    (slice.length as usize) < MIN_CHUNK
}

/// The memory that it takes until it is kept.
fn cost(slice: Slice) -> u32 {
    if is_small(slice) { 0 } else { slice.length.min(MAX_UNKEPT_BYTES) }
}

impl Folder {
    /// Supplies what a read lacks if it is in memory. It never waits for a holder.
    pub fn supply_at_once(self: &Arc<Self>, ino: Ino, absent: &[(u64, Slice)], supplied: &mut Supplied) -> bool {
        self.follow_file(ino, absent);
        absent.iter().all(|&(at, slice)| {
            let chunk = self.checked((ino, at, slice)).or_else(|| {
                let link = self.remote.likeliest_place(slice.chunk)?;
                self.follow_pack(link);
                let chunk = self.remote.at_hand(&link)?;
                let permit = self.supply.room.clone().try_acquire_many_owned(cost(slice)).ok()?;
                self.keep_later((ino, at, slice), &chunk, permit);
                Some(chunk)
            });
            chunk.map(|chunk| supplied.insert(slice.chunk, chunk)).is_some()
        })
    }

    /// Fetches what a read lacks.
    pub async fn supply(self: &Arc<Self>, ino: Ino, absent: Vec<(u64, Slice)>, supplied: &mut Supplied) -> Result<()> {
        let ids: Vec<_> = absent.iter().map(|(_, slice)| slice.chunk).collect();
        for ((at, slice), chunk) in absent.into_iter().zip(self.remote.chunks(&ids, Kind::Data).await) {
            let chunk = chunk?;
            if let Ok(permit) = self.supply.room.clone().acquire_many_owned(cost(slice)).await {
                self.keep_later((ino, at, slice), &chunk, permit);
            }
            supplied.insert(slice.chunk, chunk);
        }
        self.supply.trails.lock().read_at = Instant::now();
        Ok(())
    }

    fn checked(&self, (ino, at, slice): Spot) -> Option<Bytes> {
        let mut trails = self.supply.trails.lock();
        trails.chunks.get(&(ino, at)).filter(|(known, _)| *known == slice).map(|(_, chunk)| chunk.clone())
    }

    fn keep_later(self: &Arc<Self>, spot @ (ino, at, slice): Spot, chunk: &Bytes, permit: OwnedSemaphorePermit) {
        let before = self.supply.trails.lock().chunks.put((ino, at), (slice, chunk.clone()));
        if ino.is_history() || before.is_some_and(|(known, _)| known == slice) {
            return;
        }
        let (folder, runtime) = (self.clone(), &self.remote.runtime);
        if is_small(slice) {
            let mut postponed = self.supply.postponed.lock();
            postponed.is_empty().then(|| runtime.spawn(folder.keep_postponed()));
            (postponed.len() < MAX_POSTPONED).then(|| postponed.push_back(spot));
        } else {
            let mut unkept = self.supply.unkept.lock();
            unkept.is_empty().then(|| runtime.spawn_blocking(move || folder.keep_unkept()));
            unkept.push_back((spot, chunk.clone(), permit));
        }
    }

    fn keep_unkept(&self) {
        let _keeping = self.supply.keeping.lock();
        while let Some(((ino, at, slice), chunk, _permit)) = { self.supply.unkept.lock().pop_front() } {
            _ = self.volume.fill(ino, at, slice, &chunk);
        }
    }

    /// It is only a cache, so any obstacle ends it.
    async fn keep_postponed(self: Arc<Self>) {
        let Supply { postponed, keeping_postponed, .. } = &self.supply;
        let _keeping = keeping_postponed.lock().await;
        loop {
            while self.supply.was_read_within(PAUSE) && !postponed.lock().is_empty() {
                tokio::time::sleep(PAUSE).await;
            }
            let mut batch: Vec<_> =
                std::iter::from_fn(|| postponed.lock().pop_front()).take(POSTPONED_AT_ONCE).collect();
            let is_last = postponed.lock().is_empty();
            batch.retain(|&(ino, at, _)| self.volume.absent(ino, at..at + 1).is_ok_and(|absent| !absent.is_empty()));
            if self.remote.require_unheld().is_err() {
                let at_hand = |id| self.remote.at_hand(&self.remote.likeliest_place(id)?);
                batch.retain(|(.., slice)| at_hand(slice.chunk).is_some());
            }
            if self.fetch(batch).await.is_err() {
                return postponed.lock().clear();
            } else if is_last {
                return;
            }
        }
    }

    /// Nothing that has been read so far becomes local after this. It blocks.
    pub(super) fn finish_keeping(&self) {
        self.supply.postponed.lock().clear();
        self.supply.trails.lock().chunks.clear();
        self.keep_unkept();
        let last_batch = async { tokio::time::timeout(LONGEST_GIVING_WAY, self.supply.keeping_postponed.lock()).await };
        _ = self.remote.runtime.block_on(last_batch);
    }

    /// A read that goes on from the last, or from local bytes, is likely to go on further. The first chunk alone starts
    /// nothing: programs peek at the start of every file.
    fn follow_file(self: &Arc<Self>, ino: Ino, absent: &[(u64, Slice)]) {
        let (Some(&(start, _)), Some(&(last, slice))) = (absent.first(), absent.last()) else { return };
        let (end, mut trails) = (last + u64::from(slice.length), self.supply.trails.lock());
        trails.read_at = Instant::now();
        let now = Some(trails.read_at);
        let trail = trails.files.get_or_insert_mut(ino, Trail::default);
        if trail.lacked.start <= start && end <= trail.lacked.end {
            return;
        }
        let goes_on = (trail.lacked.start..=trail.lacked.end).contains(&start);
        (trail.lacked, trail.ahead) = (start..end, if goes_on { end.max(trail.ahead) } else { end });
        trail.went_on_at = now.filter(|_| goes_on && last > 0);
        // Files that are read side by side share the link, and the memory for blocks.
        trail.topped_up_at = trail.topped_up_at.or(now);
        let (ahead, since) = (trail.ahead, trail.topped_up_at);
        let others = trails.files.iter().filter(|(other, trail)| **other != ino && trail.went_on_at > since).count();
        let share = self.remote.caches.ahead_bytes() / if goes_on { 1 + others as u64 } else { READ_AHEAD_STEPS };
        let wanted = ahead..end.saturating_add(share);
        if last == 0 || wanted.end.saturating_sub(wanted.start) <= share / READ_AHEAD_STEPS {
            return;
        }
        if let Some(trail) = trails.files.peek_mut(&ino).filter(|_| goes_on) {
            (trail.ahead, trail.topped_up_at) = (wanted.end, now);
        }
        let folder = self.clone();
        self.remote.runtime.spawn_blocking(move || {
            let absent = |range| folder.volume.absent(ino, range).unwrap_or_default().into_iter();
            if goes_on || absent(start.saturating_sub(1)..start).next().is_none() {
                let place = |(_, slice): (u64, Slice)| folder.remote.likeliest_place(slice.chunk);
                folder.remote.prefetch(&absent(wanted).take(READ_AHEAD_SLICES).filter_map(place).collect::<Vec<_>>());
            }
        });
    }

    /// Small files are packed in the order in which programs walk a tree. After two blocks in a row, the next are
    /// fetched.
    fn follow_pack(self: &Arc<Self>, Link { pack, position, .. }: Link) {
        let (key, mut trails) = ((pack.id, position.block.offset), self.supply.trails.lock());
        if trails.blocks.put(key, ()).is_some() || position.length as usize >= MIN_CHUNK {
            return;
        }
        let folder = self.clone();
        self.remote.runtime.spawn_blocking(move || {
            let Ok(Some((_, table))) = folder.remote.ledger.contents(pack.id) else { return };
            let firsts = table.positions().filter(|(_, position)| position.offset == 0);
            let (earlier, later): (Vec<_>, Vec<_>) = firsts
                .map(|(chunk, position)| Link { chunk, pack, position })
                .partition(|link| link.position.block.offset <= position.block.offset);
            let was_read =
                |link: &Link| folder.supply.trails.lock().blocks.contains(&(pack.id, link.position.block.offset));
            if earlier.iter().nth_back(1).is_some_and(was_read) {
                let (mut bytes, most) = (0, folder.remote.caches.ahead_bytes());
                let is_near = |link: &Link| {
                    bytes += u64::from(link.position.block.plain_length);
                    bytes <= most
                };
                folder.remote.prefetch(&later.into_iter().take_while(is_near).collect::<Vec<_>>());
            }
        });
    }
}
