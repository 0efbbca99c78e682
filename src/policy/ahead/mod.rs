//! How far to fetch ahead of a program that reads in order.

use std::hash::Hash;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use lru::LruCache;

/// The memory for blocks. A block leaves it once this much has been asked for since it was last asked for itself.
pub const CACHE_BYTES: u64 = 24 << 20;
const MOST_BYTES: u64 = 8 << 20;
/// If others read more than this between two reads of a stream, what was fetched for that stream may be gone.
const LONGEST_GAP_BYTES: u64 = CACHE_BYTES - MOST_BYTES;
/// On a link that moves less within the horizon, fetching ahead would only hold up the block that is waited for.
const LEAST_BYTES: u64 = 2 << 20;
/// The horizon is well within the deadline of a read.
const HORIZON: Duration = Duration::from_secs(4);
/// A shorter fetch measures the round trip, and not the rate.
const TELLING_BYTES: u64 = 256 << 10;
/// Each request to a holder has a price, so the way ahead is topped up in steps.
const STEPS: u64 = 4;
/// Others may be about to share the window, so reads in a row take at most this many times what they have covered.
const RAMP: u64 = 8;
/// A smaller share includes the chunk that is being read, because the chunks of so many streams crowd the cache.
const SMALL_SHARE_BYTES: u64 = 2 << 20;
const REMEMBERED_STREAMS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// Returns the bytes for all readers together, after a fetch took this long, or `None` if that fetch says nothing.
/// The window goes by the bytes that crossed the link, since what comes next may not be compressed.
pub fn window(plain_bytes: u64, fetched_bytes: u64, took: Duration) -> Option<u64> {
    if plain_bytes < TELLING_BYTES {
        return None;
    }
    let bytes_within_horizon = (fetched_bytes as f64 * HORIZON.div_duration_f64(took)) as u64;
    if bytes_within_horizon < LEAST_BYTES { Some(0) } else { Some(bytes_within_horizon.min(MOST_BYTES)) }
}

/// The chunks that a read touched and that were not local.
pub struct Lack {
    pub range: Range<u64>,
    /// Where the last of those chunks begins.
    pub last_start: u64,
    /// That chunk is the file's last.
    pub is_at_end: bool,
}

/// A part of a file that should be in the cache. Asking again for what is there already keeps it there.
#[derive(Debug, PartialEq, Eq)]
pub struct Prefetch {
    pub range: Range<u64>,
    /// The read went on from the last one. Otherwise it counts as sequential only if it went on from local bytes.
    pub is_sequential: bool,
}

/// Where programs are reading. A stream is a large file, or a pack of small ones. Streams that are read side by side
/// share the window equally, or they would push each other's blocks out of the cache.
pub struct Readers<Stream> {
    positions: LruCache<Stream, Position>,
    /// What all reads have lacked so far.
    total_bytes: u64,
}

impl<Stream: Hash + Eq> Default for Readers<Stream> {
    fn default() -> Self {
        Self { positions: LruCache::new(REMEMBERED_STREAMS), total_bytes: 0 }
    }
}

#[derive(Default)]
struct Position {
    /// The readers' total after the last read of this stream.
    read_at: Option<u64>,
    /// The readers' total when the reads of this stream began to follow each other, and so were more than a peek.
    going_on_since: Option<u64>,
    /// What the last read of a file lacked.
    lacked: Range<u64>,
    /// Where the reads of a file began to follow each other.
    run_start: u64,
    /// How far a file is fetched ahead.
    ahead: u64,
}

impl<Stream: Copy + Hash + Eq> Readers<Stream> {
    /// Notes that a read has entered a block of small files, and returns how many bytes to fetch beyond that block.
    pub fn enter_block(&mut self, pack: Stream, block_bytes: u64, window_bytes: u64) -> u64 {
        let is_going_on = self.position(pack).read_at.is_some();
        self.note(pack, block_bytes, is_going_on, window_bytes)
    }

    /// Notes a read of a large file, and returns what to fetch ahead of it.
    pub fn advance(&mut self, file: Stream, lack: Lack, window_bytes: u64) -> Option<Prefetch> {
        let Lack { range: lacked, last_start, is_at_end } = lack;
        let before = self.position(file).lacked.clone();
        if before.start <= lacked.start && lacked.end <= before.end {
            return None;
        }
        let is_sequential = (before.start..=before.end).contains(&lacked.start);
        let new_start = if is_sequential { before.end } else { lacked.start };
        // The first chunk alone starts nothing, because programs peek at the start of every file.
        let is_peek = last_start == 0;
        // Many short files can end within one gap, and each would keep a share that it never uses. A long one keeps its
        // share for a while, so that the others do not grow all at once in a crowded cache.
        let is_short_and_over = is_at_end && lacked.end <= MOST_BYTES;
        let is_going_on = is_sequential && !is_peek && !is_short_and_over;
        let mut share = self.note(file, lacked.end - new_start, is_going_on, window_bytes);

        let position = self.position(file);
        if is_sequential {
            position.ahead = position.ahead.max(lacked.end);
            share = share.min(RAMP.saturating_mul(last_start - position.run_start));
        } else {
            position.ahead = lacked.end;
            position.run_start = lacked.start;
            share /= STEPS;
        }
        let share_start = if share < SMALL_SHARE_BYTES { last_start } else { lacked.end };
        let range = lacked.end..share_start.saturating_add(share);
        position.lacked = lacked;
        if is_peek || is_at_end || range.end.saturating_sub(position.ahead) <= share / STEPS {
            return None;
        }
        if is_sequential {
            position.ahead = range.end;
        }
        Some(Prefetch { range, is_sequential })
    }

    fn position(&mut self, stream: Stream) -> &mut Position {
        self.positions.get_or_insert_mut(stream, Position::default)
    }

    /// Notes that a stream has lacked some more bytes, and returns its share of the window.
    fn note(&mut self, stream: Stream, new_bytes: u64, is_going_on: bool, window_bytes: u64) -> u64 {
        let now = self.total_bytes;
        self.total_bytes += new_bytes;
        let position = self.position(stream);
        let last_read_at = position.read_at.replace(now + new_bytes).unwrap_or(now);
        // Streams that ended before this one began are no rivals, and neither are those that have fallen silent.
        let since = position.going_on_since.unwrap_or(last_read_at).max(now.saturating_sub(LONGEST_GAP_BYTES));
        position.going_on_since = is_going_on.then_some(position.going_on_since.unwrap_or(now));
        if now - last_read_at > LONGEST_GAP_BYTES {
            // The stream was paused, or is too slow for anything to last. Its next read shows which.
            position.ahead = 0;
            return 0;
        }
        let is_rival = |(other, position): &(&Stream, &Position)| {
            **other != stream && position.going_on_since.is_some() && position.read_at > Some(since)
        };
        let rivals = self.positions.iter().filter(is_rival).count() as u64;
        window_bytes / (1 + rivals)
    }
}

#[cfg(test)]
mod tests;
