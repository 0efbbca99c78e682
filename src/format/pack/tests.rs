use std::ops::Range;

use bytes::Bytes;

use super::reader::{DAMAGED, Header, MAX_HEADER, check, decompress};
use super::writer::{PackWriter, SealedPack};
use crate::format::chunker::noise;
use crate::format::error::FormatError;
use crate::format::ids::ChunkId;
use crate::format::keys::Keys;

fn seal(keys: &Keys, chunks: &[Vec<u8>]) -> SealedPack {
    let mut writer = PackWriter::new(keys, 100_000).unwrap();
    for chunk in chunks {
        writer.add(keys.chunk_id(chunk), chunk).unwrap();
    }
    writer.finish().unwrap()
}

fn decrypt(keys: &Keys, pack: &[u8], plain: Range<u32>) -> Result<Bytes, FormatError> {
    let header = Header::parse(&pack[..pack.len().min(MAX_HEADER as usize)])?;
    let sealed = header.sealed_range(&plain, pack.len() as u32);
    let parts: Vec<_> =
        pack[sealed.start as usize..sealed.end as usize].chunks(50_001).map(Bytes::copy_from_slice).collect();
    header.open(keys, 0, sealed.start, &parts)?.decrypt(plain)
}

#[test]
fn every_chunk_reads_from_its_own_range() {
    let keys = Keys::sample(1, "a");
    let chunks: Vec<_> = [1, 70_000, 10, 300_000, 65_536, 5].into_iter().map(|n| noise(n, n as usize)).collect();
    let pack = seal(&keys, &chunks);
    assert_eq!(check(&keys, 0, &pack.bytes).map(drop), Ok(()));
    assert_eq!(pack.table.positions().count(), chunks.len());
    for ((id, position), chunk) in pack.table.positions().zip(&chunks) {
        let stored = decrypt(&keys, &pack.bytes, position.block.offset..position.block.end()).unwrap();
        let block = decompress(&position.block, stored).unwrap();
        assert!(position.extract(&keys, id, &block).unwrap() == chunk);
        assert_eq!(position.extract(&keys, ChunkId::default(), &block), None);
    }
}

#[test]
fn a_block_is_raw_unless_it_shrinks_even_amid_raw_ones() {
    let keys = Keys::sample(1, "a");
    let mut mixed = noise(3, 1 << 20);
    mixed[500_000..600_000].fill(b'a');
    let pack = seal(&keys, &[noise(1, 1 << 20), noise(2, 1 << 20), mixed, noise(4, 200_000), vec![7; 200_000]]);
    let are_raw: Vec<_> = pack.table.positions().map(|(_, position)| position.block.is_raw()).collect();
    assert_eq!(are_raw, [true, true, false, true, false]);
    assert_eq!(check(&keys, 0, &pack.bytes).map(drop), Ok(()));
}

#[test]
fn ranges_on_the_edges_of_age_pieces_decrypt() {
    let keys = Keys::sample(1, "a");
    let pack = seal(&keys, &[noise(1, 300_000)]).bytes;
    let whole = decrypt(&keys, &pack, 0..300_000).unwrap();
    for range in [65_536..65_537, 65_535..131_072, 131_072..196_608] {
        assert!(decrypt(&keys, &pack, range.clone()).unwrap() == whole[range.start as usize..range.end as usize]);
    }
}

#[test]
fn one_reader_gives_neighbours_and_skips_gaps() {
    let keys = Keys::sample(1, "a");
    let pack = seal(&keys, &[noise(1, 300_000)]).bytes;
    let whole = decrypt(&keys, &pack, 0..300_000).unwrap();
    let header = Header::parse(&pack).unwrap();
    let parts = [pack];
    let mut reader = header.open(&keys, 0, 0, &parts).unwrap();
    for range in [8..65_536, 65_536..65_540, 65_600..70_000, 131_072..196_608, 196_609..200_000, 262_144..262_145] {
        assert!(reader.decrypt(range.clone()).unwrap() == whole[range.start as usize..range.end as usize]);
    }
}

#[test]
fn damage_and_other_keys_are_errors() {
    let keys = Keys::sample(1, "a");
    let mut pack = seal(&keys, &[noise(1, 9000)]).bytes.to_vec();
    assert_eq!(check(&Keys::sample(2, "b"), 0, &pack), Err(DAMAGED));
    pack[5000] ^= 1;
    assert_eq!(check(&keys, 0, &pack), Err(DAMAGED));
    assert_eq!(decrypt(&keys, &pack, 8..100), Err(DAMAGED));
}
