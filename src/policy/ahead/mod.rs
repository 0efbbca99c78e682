//! How far to fetch ahead of a program that reads in order.

use std::hash::Hash;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use lru::LruCache;

/// The memory for blocks. A block leaves it once this much has been fetched after it, whether it was read or not.
pub const CACHE_BYTES: u64 = 24 << 20;
/// The rest of the cache is for chunks that are being read, and for errors in guessing each stream's pace.
const MOST_BYTES: u64 = CACHE_BYTES / 3;
/// On a link that moves less within the horizon, fetching ahead would only hold up the block that is waited for.
const LEAST_BYTES: u64 = 2 << 20;
/// The horizon is well within the deadline of a read.
const HORIZON: Duration = Duration::from_secs(4);
/// A shorter fetch measures the round trip, and not the rate.
const TELLING_BYTES: u64 = 256 << 10;
/// Each request to a holder has a price, so the way ahead is topped up in steps.
const STEPS: u64 = 4;
/// A file's pace is not known at first, so it is fetched ahead by at most this many times what was read of it.
const RAMP: u64 = 8;
/// A stream's pace is judged over about this much of it, which is several chunks.
const PACE_BYTES: u64 = 8 << 20;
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
}

/// A part of a file that should be fetched now.
#[derive(Debug, PartialEq, Eq)]
pub struct Prefetch {
    pub range: Range<u64>,
    /// The read went on from the last one. Otherwise it counts as sequential only if it went on from local bytes.
    pub is_sequential: bool,
}

/// Where programs are reading. A stream is a large file, or a pack of small ones. Streams that are read side by side
/// share the window in proportion to their pace, so that each reaches what was fetched for it before the others have
/// pushed that out of the cache.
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
    /// What the last read lacked.
    lacked: Range<u64>,
    /// Where the reads began to follow each other.
    run_start: u64,
    /// How far the file is fetched ahead.
    ahead: u64,
    pace: Pace,
}

impl<Stream: Hash + Eq> Readers<Stream> {
    /// Notes that a read has entered a block of small files, and returns how many bytes to fetch beyond that block.
    pub fn enter_block(&mut self, pack: Stream, block_bytes: u64, window_bytes: u64) -> u64 {
        let position = self.positions.get_or_insert_mut(pack, Position::default);
        self.total_bytes += block_bytes;
        position.pace.note(block_bytes, self.total_bytes);
        position.pace.share_of(window_bytes)
    }

    /// Notes a read of a large file, and returns what to fetch ahead of it.
    pub fn advance(&mut self, file: Stream, lack: Lack, window_bytes: u64) -> Option<Prefetch> {
        let Lack { range: lacked, last_start } = lack;
        let position = self.positions.get_or_insert_mut(file, Position::default);
        if position.lacked.start <= lacked.start && lacked.end <= position.lacked.end {
            return None;
        }
        let is_sequential = (position.lacked.start..=position.lacked.end).contains(&lacked.start);
        let new_bytes = lacked.end - if is_sequential { position.lacked.end } else { lacked.start };
        self.total_bytes += new_bytes;
        position.pace.note(new_bytes, self.total_bytes);

        let mut share = position.pace.share_of(window_bytes);
        if is_sequential {
            position.ahead = position.ahead.max(lacked.end);
            share = share.min(RAMP.saturating_mul(last_start - position.run_start));
        } else {
            position.ahead = lacked.end;
            position.run_start = lacked.start;
            share /= STEPS;
        }
        position.lacked = lacked;

        let range = position.ahead..last_start.saturating_add(share);
        // The first chunk alone starts nothing, because programs peek at the start of every file.
        if last_start == 0 || range.end.saturating_sub(range.start) <= share / STEPS {
            return None;
        }
        if is_sequential {
            position.ahead = range.end;
        }
        Some(Prefetch { range, is_sequential })
    }
}

/// What was lately read of one stream, and of all the others meanwhile.
#[derive(Default)]
struct Pace {
    own_bytes: u64,
    other_bytes: u64,
    /// What the stream's last read lacked. It counts once the program has got past it.
    begun_bytes: u64,
    /// The readers' total after the stream's last read.
    seen_total_bytes: Option<u64>,
}

impl Pace {
    /// `total_bytes` includes `new_bytes`.
    fn note(&mut self, new_bytes: u64, total_bytes: u64) {
        if self.own_bytes > PACE_BYTES {
            self.own_bytes /= 2;
            self.other_bytes /= 2;
        }
        if let Some(seen_bytes) = self.seen_total_bytes {
            self.own_bytes += self.begun_bytes;
            // The limit lets a stream that was paused for long get its share back soon.
            self.other_bytes += (total_bytes - new_bytes - seen_bytes).min(CACHE_BYTES);
        }
        self.begun_bytes = new_bytes;
        self.seen_total_bytes = Some(total_bytes);
    }

    fn share_of(&self, window_bytes: u64) -> u64 {
        let all_bytes = self.own_bytes + self.other_bytes;
        (window_bytes * self.own_bytes).checked_div(all_bytes).unwrap_or(window_bytes)
    }
}

#[cfg(test)]
mod tests;
