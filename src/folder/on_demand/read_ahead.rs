//! Guesses what programs will read next, and has the chunk reader fetch it.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::format::chunker::MIN_CHUNK;
use crate::format::ids::PackId;
use crate::format::index::Link;
use crate::format::tree::Slice;
use crate::policy::ahead::{Lack, Prefetch, Readers};
use crate::repository::index::Index;
use crate::repository::read::ChunkReader;
use crate::runtime::Tasks;
use crate::volume::Volume;
use crate::volume::inode::Ino;

const MOST_SLICES: usize = 32;
const REMEMBERED_BLOCKS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const READERS_QUIET: Duration = Duration::from_millis(250);
pub const LONGEST_GIVING_WAY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Stream {
    File(Ino),
    /// The small files in a pack.
    Pack(PackId),
}

/// Where programs have been reading.
struct Positions {
    streams: Readers<Stream>,
    blocks: LruCache<(PackId, u32), ()>,
    /// At first this is the start, because whoever starts the daemon may be about to read.
    read_at: Instant,
}

impl Default for Positions {
    fn default() -> Self {
        Self { streams: Readers::default(), blocks: LruCache::new(REMEMBERED_BLOCKS), read_at: Instant::now() }
    }
}

#[derive(new)]
pub struct ReadAhead {
    volume: Arc<Volume>,
    index: Arc<Index>,
    reader: Arc<ChunkReader>,
    tasks: Tasks,
    #[new(default)]
    positions: Mutex<Positions>,
}

impl ReadAhead {
    pub fn note_read(&self) {
        self.positions.lock().read_at = Instant::now();
    }

    pub fn was_read_within(&self, time: Duration) -> bool {
        self.positions.lock().read_at.elapsed() < time
    }

    /// Fetching that nobody is waiting for calls this first.
    pub async fn give_way(&self) {
        let started = Instant::now();
        while self.was_read_within(READERS_QUIET) && started.elapsed() < LONGEST_GIVING_WAY {
            sleep(READERS_QUIET).await;
        }
    }

    /// A read that goes on from the last, or from local bytes, is likely to go on further.
    pub fn follow_file(self: &Arc<Self>, ino: Ino, absent: &[(u64, Slice)]) {
        let Some((&(start, _), &(last_start, last))) = absent.first().zip(absent.last()) else { return };
        self.note_read();
        let end = last_start + u64::from(last.length);
        // A small file is followed as a part of its pack.
        if end < MIN_CHUNK as u64 {
            return;
        }
        let Ok(inode) = self.volume.inode(ino) else { return };
        let is_at_end = inode.file().is_none_or(|file| file.size <= end);
        let lack = Lack { range: start..end, last_start, is_at_end };
        let prefetch = self.positions.lock().streams.advance(Stream::File(ino), lack, self.reader.ahead_bytes());
        let Some(prefetch) = prefetch else { return };
        let this = self.clone();
        self.tasks.blocking(move || this.prefetch_file(ino, start, prefetch));
    }

    fn prefetch_file(&self, ino: Ino, read_from: u64, Prefetch { range, is_sequential }: Prefetch) {
        let absent = |range| self.volume.absent(ino, range).unwrap_or_default();
        if is_sequential || absent(read_from.saturating_sub(1)..read_from).is_empty() {
            let slices = absent(range).into_iter().take(MOST_SLICES);
            let links: Vec<_> = slices.filter_map(|(_, slice)| self.reader.likeliest_place(slice.chunk)).collect();
            self.reader.prefetch(&links);
        }
    }

    /// Small files are packed in the order in which programs walk a tree. After two blocks in a row, the next are
    /// fetched.
    pub fn follow_pack(self: &Arc<Self>, link: Link) {
        let block = link.position.block;
        let mut positions = self.positions.lock();
        let is_known = positions.blocks.put((link.pack.id, block.offset), ()).is_some();
        if is_known || link.position.length as usize >= MIN_CHUNK {
            return;
        }
        let window_bytes = self.reader.ahead_bytes();
        let share_bytes =
            positions.streams.enter_block(Stream::Pack(link.pack.id), block.plain_length.into(), window_bytes);
        drop(positions);
        let this = self.clone();
        self.tasks.blocking(move || this.prefetch_pack(link, share_bytes));
    }

    fn prefetch_pack(&self, read: Link, share_bytes: u64) {
        let pack = read.pack;
        let Ok(Some((_, table))) = self.index.contents(pack.id) else { return };
        let block_starts = table.positions().filter(|(_, position)| position.offset == 0);
        let blocks = block_starts.map(|(chunk, position)| Link { chunk, pack, position });
        let (earlier, mut later): (Vec<_>, Vec<_>) =
            blocks.partition(|link| link.position.block.offset <= read.position.block.offset);
        let was_read = |link: &Link| self.positions.lock().blocks.contains(&(pack.id, link.position.block.offset));
        if !earlier.iter().nth_back(1).is_some_and(was_read) {
            return;
        }
        let mut bytes = 0;
        later.retain(|link| {
            bytes += u64::from(link.position.block.plain_length);
            bytes <= share_bytes
        });
        self.reader.prefetch(&later);
    }
}
