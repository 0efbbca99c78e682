//! Writes what programs have read to the local disk, behind their backs. It is only a cache, so it gives up easily.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use derive_new::new;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::filler::{FileSlice, Filler};
use super::read_ahead::{LONGEST_GIVING_WAY, ReadAhead};
use crate::format::chunker::MIN_CHUNK;
use crate::format::tree::Slice;
use crate::net::lanes::Lanes;
use crate::repository::read::ChunkReader;
use crate::runtime::Tasks;
use crate::volume::Volume;
use crate::volume::inode::Ino;

const RECENT_CHUNKS: NonZeroUsize = NonZeroUsize::new(4).unwrap();
const MAX_UNWRITTEN_BYTES: u32 = 16 << 20;
const MAX_POSTPONED: usize = 256 << 10;
const POSTPONED_AT_ONCE: usize = 256;
/// A reader that is silent for this long is waiting for a holder, or done.
const PAUSE: Duration = Duration::from_millis(25);

/// The memory that a chunk takes until it is written.
pub type Room = OwnedSemaphorePermit;

#[derive(new)]
pub struct ReadCache {
    volume: Arc<Volume>,
    lanes: Arc<Lanes>,
    reader: Arc<ChunkReader>,
    filler: Arc<Filler>,
    read_ahead: Arc<ReadAhead>,
    tasks: Tasks,
    /// The kernel asks for one chunk in several reads.
    #[new(value = "Mutex::new(LruCache::new(RECENT_CHUNKS))")]
    recent: Mutex<LruCache<(Ino, u64), (Slice, Bytes)>>,
    #[new(value = "Arc::new(Semaphore::new(MAX_UNWRITTEN_BYTES as usize))")]
    room: Arc<Semaphore>,
    #[new(default)]
    unwritten: Mutex<VecDeque<(FileSlice, Bytes, Room)>>,
    /// Keeping a small file takes longer than reading it, so that waits for a pause. By then its block has left
    /// memory only if the holders are so near that they never made the reader wait.
    #[new(default)]
    postponed: Mutex<VecDeque<FileSlice>>,
    /// Each of the two queues has one task at a time that empties it.
    #[new(value = "Semaphore::new(1)")]
    unwritten_writers: Semaphore,
    #[new(value = "Semaphore::new(1)")]
    postponed_writers: Semaphore,
}

fn is_small(slice: Slice) -> bool {
    (slice.length as usize) < MIN_CHUNK
}

fn memory_for(slice: Slice) -> u32 {
    if is_small(slice) { 0 } else { slice.length.min(MAX_UNWRITTEN_BYTES) }
}

impl ReadCache {
    /// The chunk of a slice that was read a moment ago.
    pub fn recent(&self, FileSlice { ino, offset, slice }: FileSlice) -> Option<Bytes> {
        let mut recent = self.recent.lock();
        recent.get(&(ino, offset)).filter(|(known, _)| *known == slice).map(|(_, chunk)| chunk.clone())
    }

    pub fn try_room(&self, slice: Slice) -> Option<Room> {
        self.room.clone().try_acquire_many_owned(memory_for(slice)).ok()
    }

    /// This slows a reader down to the speed of the local disk.
    pub async fn room(&self, slice: Slice) -> Option<Room> {
        self.room.clone().acquire_many_owned(memory_for(slice)).await.ok()
    }

    pub fn keep(self: &Arc<Self>, read: FileSlice, chunk: &Bytes, room: Room) {
        let before = self.recent.lock().put((read.ino, read.offset), (read.slice, chunk.clone()));
        if read.ino.is_history() || before.is_some_and(|(known, _)| known == read.slice) {
            return;
        }
        if is_small(read.slice) {
            let mut postponed = self.postponed.lock();
            if postponed.is_empty() {
                self.tasks.spawn(self.clone().write_postponed());
            }
            if postponed.len() < MAX_POSTPONED {
                postponed.push_back(read);
            }
        } else {
            let mut unwritten = self.unwritten.lock();
            if unwritten.is_empty() {
                self.tasks.spawn(self.clone().write_unwritten());
            }
            unwritten.push_back((read, chunk.clone(), room));
        }
    }

    async fn write_unwritten(self: Arc<Self>) {
        let _only_one = self.unwritten_writers.acquire().await;
        let this = self.clone();
        let write_all = move || {
            while let Some((FileSlice { ino, offset, slice }, chunk, _room)) = this.next_unwritten() {
                if let Err(error) = this.volume.fill(ino, offset, slice, &chunk) {
                    tracing::debug!("a chunk that was read is not kept: {error}");
                }
            }
        };
        self.tasks.blocking(write_all).await;
    }

    fn next_unwritten(&self) -> Option<(FileSlice, Bytes, Room)> {
        self.unwritten.lock().pop_front()
    }

    async fn write_postponed(self: Arc<Self>) {
        let _only_one = self.postponed_writers.acquire().await;
        loop {
            while self.read_ahead.was_read_within(PAUSE) && !self.postponed.lock().is_empty() {
                sleep(PAUSE).await;
            }
            let (mut batch, is_last) = self.next_postponed();
            batch.retain(|read| self.is_absent(read) && (self.lanes.hold().is_none() || self.is_in_memory(read)));
            if let Err(error) = self.filler.fill(batch).await {
                tracing::debug!("small files that were read are not kept: {error}");
                return self.postponed.lock().clear();
            }
            if is_last {
                return;
            }
        }
    }

    /// Returns a batch, and whether that was all.
    fn next_postponed(&self) -> (Vec<FileSlice>, bool) {
        let mut postponed = self.postponed.lock();
        let count = postponed.len().min(POSTPONED_AT_ONCE);
        let batch = postponed.drain(..count).collect();
        (batch, postponed.is_empty())
    }

    fn is_absent(&self, read: &FileSlice) -> bool {
        self.volume.absent(read.ino, read.offset..read.offset + 1).is_ok_and(|absent| !absent.is_empty())
    }

    fn is_in_memory(&self, read: &FileSlice) -> bool {
        self.reader.likeliest_place(read.slice.chunk).is_some_and(|link| self.reader.cached(&link).is_some())
    }

    /// Nothing that has been read so far becomes local after this.
    pub async fn settle(self: &Arc<Self>) {
        self.postponed.lock().clear();
        self.recent.lock().clear();
        self.clone().write_unwritten().await;
        if timeout(LONGEST_GIVING_WAY, self.postponed_writers.acquire()).await.is_err() {
            tracing::debug!("small files that were read are still being fetched");
        }
    }
}
