//! Proofs that a byte range belongs to a fragment with a given BLAKE3 hash (Bao, in 16 KiB groups).

use std::ops::Range;

use bao_tree::io::outboard::PreOrderMemOutboard;
use bao_tree::io::sync::{DecodeResponseIter, encode_ranges_validated};
use bao_tree::io::{BaoContentItem, round_up_to_chunks};
use bao_tree::{BaoTree, BlockSize, ByteRanges, ChunkRanges};

use super::error::FormatError;
use super::ids::Digest;

const GROUP: BlockSize = BlockSize::from_chunk_log(4);
const DAMAGED: FormatError = FormatError::Damaged("the fragment");

/// The most bytes that a proof of a range of this length takes.
pub fn max_length(range_length: u32) -> u32 {
    range_length + range_length / 128 + (64 << 10)
}

fn chunks(range: &Range<u32>) -> ChunkRanges {
    round_up_to_chunks(&ByteRanges::from(u64::from(range.start)..u64::from(range.end)))
}

/// Hashes the whole fragment afresh, so damage anywhere in it spoils the proof of any range.
pub fn prove(fragment: &[u8], range: &Range<u32>) -> Result<Vec<u8>, FormatError> {
    let mut proof = Vec::new();
    let outboard = PreOrderMemOutboard::create(fragment, GROUP);
    encode_ranges_validated(fragment, outboard, &chunks(range), &mut proof).map_err(|_| DAMAGED)?;
    Ok(proof)
}

/// Returns the bytes of `range`, if the proof ties them to `hash`.
pub fn check(proof: &[u8], hash: Digest, fragment_length: u32, range: &Range<u32>) -> Result<Vec<u8>, FormatError> {
    let chunks = chunks(range);
    let tree = BaoTree::new(fragment_length.into(), GROUP);
    let mut bytes = Vec::with_capacity(range.len());
    for item in DecodeResponseIter::new(hash.0.into(), tree, proof, &chunks) {
        if let BaoContentItem::Leaf(leaf) = item.map_err(|_| DAMAGED)? {
            let clamp = |at: u32| (u64::from(at).saturating_sub(leaf.offset) as usize).min(leaf.data.len());
            bytes.extend_from_slice(&leaf.data[clamp(range.start)..clamp(range.end)]);
        }
    }
    if bytes.len() == range.len() { Ok(bytes) } else { Err(DAMAGED) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::chunker::noise;

    #[test]
    fn a_proof_gives_the_range_and_fails_on_damage_elsewhere() {
        for (length, range) in [(1, 0..1), (5000, 1023..1025), (900_001, 70_001..200_003), (900_001, 0..900_001)] {
            let mut fragment = noise(1, length as usize);
            let hash = Digest::of(&fragment);
            let proof = prove(&fragment, &range).unwrap();
            assert!(proof.len() <= max_length(range.len() as u32) as usize);
            assert!(check(&proof, hash, length, &range).unwrap() == fragment[range.start as usize..range.end as usize]);
            assert_eq!(check(&proof[..proof.len() - 1], hash, length, &range), Err(DAMAGED));
            *fragment.last_mut().unwrap() ^= 1;
            assert_eq!(check(&prove(&fragment, &range).unwrap(), hash, length, &range), Err(DAMAGED));
        }
    }
}
