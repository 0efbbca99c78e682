//! Rebuilds a pack from fragments of which some may be wrong. The pack's id is the judge.

use bytes::Bytes;

use super::erasure::{Parts, derive, split};
use super::manifest::PackRef;

/// At most this many sets are tried for each added fragment, which covers six wrong ones at the largest automatic code.
const MAX_TRIES: usize = 500;

/// Tries the sets of `needed` fragments that include the last, which the caller has just added.
pub fn with_last(pack: PackRef, fragments: &[(u8, Bytes)]) -> Option<Bytes> {
    let (last, earlier) = fragments.split_last()?;
    let mut chosen: Vec<usize> = (0..usize::from(pack.needed) - 1).collect();
    for _ in 0..MAX_TRIES {
        let mut set = Vec::with_capacity(pack.needed.into());
        for &at in &chosen {
            // The combinations run past the earlier fragments only once all of those have been tried.
            set.push(earlier.get(at)?.clone());
        }
        set.push(last.clone());
        if let Some(bytes) = from_set(pack, &set) {
            return Some(bytes);
        }
        chosen = next_combination(chosen)?;
    }
    None
}

/// Returns the pack, if these fragments rebuild to its id.
fn from_set(pack: PackRef, set: &[(u8, Bytes)]) -> Option<Bytes> {
    let data_indexes: Vec<u8> = (0..pack.needed).collect();
    let parts = derive(pack.needed, set, &data_indexes).ok()?;
    let padded = if let [only] = &parts[..] { only.clone() } else { parts.concat().into() };
    let bytes = padded.slice(..padded.len().min(pack.length as usize));
    (Parts::of(&bytes, pack.needed).id() == pack.id).then_some(bytes)
}

/// Steps to the next set of ascending positions, in colexicographic order. The empty set has no next one.
fn next_combination(mut chosen: Vec<usize>) -> Option<Vec<usize>> {
    let raised = (0..chosen.len()).find(|&at| chosen.get(at + 1) != Some(&(chosen[at] + 1)))?;
    chosen[raised] += 1;
    for (lowest, position) in chosen[..raised].iter_mut().enumerate() {
        *position = lowest;
    }
    Some(chosen)
}

/// Computes one fragment of a pack.
pub fn mint(pack: &Bytes, needed: u8, index: u8) -> Option<Bytes> {
    derive(needed, &split(pack, needed), &[index]).ok()?.pop()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::format::chunker::noise;

    /// The fragments with the indexes in `order` arrive in that order, and those in `wrong` are damaged.
    #[derive(Clone, Debug)]
    struct Delivery {
        needed: u8,
        order: Vec<u8>,
        wrong: Vec<u8>,
    }

    fn delivery() -> impl Strategy<Value = Delivery> {
        (1..=6_u8, 0..=6_u8).prop_flat_map(|(needed, wrong_count)| {
            let indexes = Just((0..needed + wrong_count).collect::<Vec<_>>()).prop_shuffle();
            (indexes.clone(), indexes).prop_map(move |(order, mut wrong)| {
                wrong.truncate(wrong_count.into());
                Delivery { needed, order, wrong }
            })
        })
    }

    proptest! {
        #![proptest_config(Config {
            cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
        })]

        #[test]
        fn it_succeeds_as_soon_as_enough_good_fragments_are_among_the_bad(
            Delivery { needed, order, wrong } in delivery(),
            seed: u64,
            length in 200..2000_u32,
        ) {
            let bytes = Bytes::from(noise(seed, length as usize));
            let pack = PackRef { id: Parts::of(&bytes, needed).id(), length, needed, total: needed, epoch: 0 };
            let mut given = Vec::new();
            for &index in &order {
                let mut fragment = mint(&bytes, needed, index).unwrap().to_vec();
                if let Some(at) = wrong.iter().position(|&damaged| damaged == index) {
                    fragment[at] ^= 1;
                }
                // One of the wrong fragments also lies about its index.
                let claimed_index = if wrong.first() == Some(&index) { index.saturating_sub(1) } else { index };
                given.push((claimed_index, Bytes::from(fragment)));
            }
            let last_good = order.iter().rposition(|index| !wrong.contains(index)).unwrap();
            prop_assert_eq!(with_last(pack, &given[..=last_good]), Some(bytes));
            for last in 0..last_good {
                prop_assert!(with_last(pack, &given[..=last]).is_none());
            }
        }
    }
}
