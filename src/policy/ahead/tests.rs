use std::collections::{HashSet, VecDeque};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// The size of the kernel's reads.
const READ_BYTES: u64 = 128 * KIB;
const FILE_BYTES: u64 = 32 * MIB;

fn lack(range: Range<u64>) -> Lack {
    Lack { last_start: range.start, is_at_end: range.end == FILE_BYTES, range }
}

/// Reads some chunks of 1 MiB, and returns how far beyond them the file is fetched.
fn read_chunks(readers: &mut Readers<u8>, file: u8, chunks: Range<u64>) -> u64 {
    let end = chunks.end * MIB;
    for chunk in chunks {
        readers.advance(file, lack(chunk * MIB..(chunk + 1) * MIB), MOST_BYTES);
    }
    readers.positions.peek(&file).unwrap().ahead - end
}

#[test]
fn the_window_is_what_arrives_in_four_seconds() {
    let windows = [0, 10, 1000, 2000, 4000].map(|millis| window(1 << 20, 1 << 20, Duration::from_millis(millis)));
    assert_eq!(windows, [8 << 20, 8 << 20, 4 << 20, 2 << 20, 0].map(Some));
    assert_eq!(window(100, 100, Duration::from_secs(1)), None);
    assert_eq!(window(1 << 20, 50_000, Duration::from_millis(500)), Some(0));
}

#[test]
fn files_that_are_read_one_after_another_each_get_the_whole_window() {
    let mut readers = Readers::default();
    for file in 0..3 {
        assert_eq!(readers.advance(file, lack(0..MIB), MOST_BYTES), None);
        let prefetch = readers.advance(file, lack(MIB..2 * MIB), MOST_BYTES);
        assert_eq!(prefetch, Some(Prefetch { range: 2 * MIB..10 * MIB, is_sequential: true }));
    }
}

#[test]
fn a_jump_fetches_one_step_ahead() {
    let prefetch = Readers::default().advance(0, lack(50 * MIB..51 * MIB), MOST_BYTES);
    assert_eq!(prefetch, Some(Prefetch { range: 51 * MIB..53 * MIB, is_sequential: false }));
}

#[test]
fn a_file_that_was_peeked_at_long_ago_gets_the_whole_window_at_its_second_read() {
    let mut readers = Readers::default();
    read_chunks(&mut readers, 0, 0..1);
    read_chunks(&mut readers, 1, 0..40);
    assert_eq!(read_chunks(&mut readers, 0, 1..3), MOST_BYTES);
}

#[test]
fn a_slow_reader_beside_a_fast_one_gets_half_the_window() {
    let mut readers = Readers::default();
    read_chunks(&mut readers, 0, 0..1);
    read_chunks(&mut readers, 1, 0..12);
    assert_eq!(read_chunks(&mut readers, 0, 1..2), MOST_BYTES / 2);
}

#[test]
fn short_files_that_have_been_read_to_their_end_take_no_share() {
    let mut readers = Readers::default();
    read_chunks(&mut readers, 0, 0..2);
    for short_file in 1..=4 {
        read_chunks(&mut readers, short_file, 0..2);
        let end = Lack { is_at_end: true, ..lack(2 * MIB..3 * MIB) };
        assert_eq!(readers.advance(short_file, end, MOST_BYTES), None);
    }
    assert_eq!(read_chunks(&mut readers, 0, 2..5), MOST_BYTES);
}

#[test]
fn packs_and_files_that_are_read_side_by_side_share_one_window() {
    let mut readers = Readers::default();
    for pack in [0, 1, 1] {
        assert_eq!(readers.enter_block(pack, MIB, MOST_BYTES), MOST_BYTES);
    }
    read_chunks(&mut readers, 2, 0..2);
    assert_eq!(readers.enter_block(0, MIB, MOST_BYTES), MOST_BYTES / 3);
}

/// A file, and the number of one of its chunks.
type Chunk = (usize, usize);

/// Programs that read files, above a cache that drops the block that was asked for longest ago.
#[derive(Default)]
struct Model {
    readers: Readers<usize>,
    cache: VecDeque<(Chunk, u64)>,
    /// A chunk is written to the local disk when it is first read.
    local: HashSet<Chunk>,
    fetched: HashSet<Chunk>,
    /// Where those chunks begin that were fetched more than once.
    repeated_offsets: Vec<u64>,
    /// What a program had to wait for, because it was not fetched ahead.
    missed_bytes: u64,
}

impl Model {
    /// Returns the bytes that had to be fetched.
    fn fetch(&mut self, chunk: Chunk, range: &Range<u64>) -> u64 {
        let length = range.end - range.start;
        if let Some(at) = self.cache.iter().position(|(cached, _)| *cached == chunk) {
            self.cache.remove(at);
            self.cache.push_back((chunk, length));
            return 0;
        }
        if !self.fetched.insert(chunk) {
            self.repeated_offsets.push(range.start);
        }
        self.cache.push_back((chunk, length));
        while self.cache.iter().map(|(_, length)| length).sum::<u64>() > CACHE_BYTES {
            self.cache.pop_front();
        }
        length
    }

    fn read(&mut self, file: usize, chunks: &[Range<u64>], read: Range<u64>) {
        for number in overlapping(chunks, &read) {
            if self.local.contains(&(file, number)) {
                continue;
            }
            if !self.cache.iter().any(|(cached, _)| *cached == (file, number)) {
                self.missed_bytes += self.fetch((file, number), &chunks[number]);
            }
            self.local.insert((file, number));
            let Some(prefetch) = self.readers.advance(file, lack(chunks[number].clone()), MOST_BYTES) else { continue };
            for ahead in overlapping(chunks, &prefetch.range) {
                self.fetch((file, ahead), &chunks[ahead]);
            }
        }
    }

    /// Each file is read in turn, by as many reads as its speed.
    fn after_reading(files: &[(Vec<Range<u64>>, u64)]) -> Self {
        let mut model = Self::default();
        for turn in 0..FILE_BYTES / READ_BYTES {
            for (file, (chunks, speed)) in files.iter().enumerate() {
                let step_bytes = speed * READ_BYTES;
                model.read(file, chunks, turn * step_bytes..(turn + 1) * step_bytes);
            }
        }
        model
    }
}

fn overlapping(chunks: &[Range<u64>], range: &Range<u64>) -> Range<usize> {
    chunks.partition_point(|chunk| chunk.end <= range.start)..chunks.partition_point(|chunk| chunk.start < range.end)
}

/// A file's chunks, most of them near the chunker's average and some at its limit.
fn chunks() -> impl Strategy<Value = Vec<Range<u64>>> {
    let length = prop_oneof![9 => 256 * KIB..MIB, 1 => MIB..2 * MIB];
    vec(length, 128).prop_map(|lengths| {
        let mut chunks = Vec::new();
        let mut start = 0;
        for length in lengths {
            let end = FILE_BYTES.min(start + length);
            if start < end {
                chunks.push(start..end);
            }
            start = end;
        }
        chunks
    })
}

/// One turn of all the files is well below the size of the cache. Beyond that, no chunk fetched ahead could last.
fn side_by_side() -> impl Strategy<Value = Vec<(Vec<Range<u64>>, u64)>> {
    prop_oneof![vec((chunks(), 1..=8u64), 1..=8), vec((chunks(), Just(1)), 1..=32)]
}

proptest! {
    #![proptest_config(Config {
        cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
    })]

    #[test]
    fn a_few_files_are_mostly_fetched_ahead(files in vec((chunks(), 1..=8u64), 1..=4)) {
        let missed_bytes = Model::after_reading(&files).missed_bytes;
        prop_assert!(missed_bytes < files.len() as u64 * FILE_BYTES / 3, "{}", missed_bytes);
    }

    /// A file may get the whole window before any other has been seen, so its first guesses can be too long.
    #[test]
    fn only_the_start_of_a_file_is_ever_fetched_twice(files in side_by_side()) {
        let furthest = Model::after_reading(&files).repeated_offsets.into_iter().max().unwrap_or(0);
        prop_assert!(furthest < MOST_BYTES + 4 * MIB, "{}", furthest);
    }
}
