//! Rebuilds a pack from fragments of which some may be wrong. The pack's id is the judge.

use bytes::Bytes;

use super::erasure::{Parts, derive, split};
use super::manifest::PackRef;

/// For each fragment that is added. It covers six wrong ones at the largest automatic code.
const MAX_TRIES: usize = 500;

/// Tries the sets of `needed` fragments that include the last, which the caller has just added.
pub fn with_last(pack: PackRef, fragments: &[(u8, Bytes)]) -> Option<Bytes> {
    let (last, earlier) = fragments.split_last()?;
    let mut chosen: Vec<usize> = (0..usize::from(pack.needed) - 1).collect();
    for _ in 0..MAX_TRIES {
        let set = chosen
            .iter()
            .map(|&at| earlier.get(at).cloned())
            .chain([Some(last.clone())])
            .collect::<Option<Vec<_>>>()?;
        if let Ok(parts) = derive(pack.needed, &set, &(0..pack.needed).collect::<Vec<_>>()) {
            let bytes = if let [only] = &parts[..] { only.clone() } else { parts.concat().into() };
            let bytes = bytes.slice(..bytes.len().min(pack.length as usize));
            if Parts::of(&bytes, pack.needed).id() == pack.id {
                return Some(bytes);
            }
        }
        let raised = (0..chosen.len()).find(|&at| chosen.get(at + 1) != Some(&(chosen[at] + 1)))?;
        chosen[raised] += 1;
        (0..raised).for_each(|at| chosen[at] = at);
    }
    None
}

/// One fragment of a pack.
pub fn mint(pack: &Bytes, needed: u8, index: u8) -> Option<Bytes> {
    derive(needed, &split(pack, needed), &[index]).ok()?.pop()
}

#[cfg(test)]
mod tests {
    use rand::seq::SliceRandom;
    use rand::{Rng, RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_succeeds_as_soon_as_enough_good_fragments_are_among_the_bad() {
        for seed in 0..100 {
            let mut random = rand::rngs::StdRng::seed_from_u64(seed);
            let mut bytes = vec![0; random.random_range(200..2000)];
            random.fill_bytes(&mut bytes);
            let (needed, wrong, bytes) = (random.random_range(1..=6), random.random_range(0..=6), Bytes::from(bytes));
            let pack = PackRef {
                id: Parts::of(&bytes, needed).id(),
                length: bytes.len() as u32,
                needed,
                total: needed,
                epoch: 0,
            };
            let mut fragments: Vec<_> =
                (0..needed + wrong).map(|at| (at, mint(&bytes, needed, at).unwrap(), true)).collect();
            fragments.shuffle(&mut random);
            for (at, (index, fragment, is_good)) in fragments.iter_mut().take(wrong.into()).enumerate() {
                let mut garbage = fragment.to_vec();
                garbage[at] ^= 1;
                (*index, *fragment, *is_good) = (*index - u8::from(*index > 0 && at == 0), garbage.into(), false);
            }
            fragments.shuffle(&mut random);
            let last_good = fragments.iter().rposition(|(_, _, is_good)| *is_good).unwrap();
            let given: Vec<_> = fragments.into_iter().map(|(index, fragment, _)| (index, fragment)).collect();
            assert_eq!(with_last(pack, &given[..=last_good]), Some(bytes), "seed {seed}");
            assert!((0..last_good).all(|at| with_last(pack, &given[..=at]).is_none()), "seed {seed}");
        }
    }
}
