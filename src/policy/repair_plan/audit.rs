//! Which packs a steward challenges.

use std::collections::{BTreeMap, HashMap};

use rand::{Rng, RngExt};

use super::assessment::Assessment;
use super::view::{Ids, PackView};

/// Each holder is challenged about this many packs in each interval.
const CHALLENGES: usize = 2;

/// Packs at random, such that every holder that is online has a fragment in some of them. Each pack draws one ticket
/// and each holder keeps its lowest, so holders share packs where they can.
pub fn sample<I: Ids>(
    assessment: &Assessment<I>,
    packs: impl IntoIterator<Item = PackView<I>>,
    rng: &mut impl Rng,
) -> Vec<PackView<I>> {
    let mut lowest = HashMap::<I::Device, Vec<(u64, PackView<I>)>>::new();
    for view in packs {
        let ticket = rng.random();
        for fragment in view.fragments.iter().filter(|fragment| assessment.is_online(fragment.holder)) {
            let drawn = lowest.entry(fragment.holder).or_default();
            let at = drawn.partition_point(|(other, _)| *other < ticket);
            if at < CHALLENGES {
                drawn.insert(at, (ticket, view.clone()));
                drawn.truncate(CHALLENGES);
            }
        }
    }
    let by_ticket: BTreeMap<_, _> = lowest.into_values().flatten().collect();
    by_ticket.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::super::samples::{pack, rng, without};
    use super::*;

    #[test]
    fn every_holder_that_is_online_is_challenged_however_little_it_has() {
        let packs = (0..100).map(|id| pack(id, &[1, 2])).chain([pack(100, &[3]), pack(101, &[4])]);
        let mut sampled: Vec<_> = sample(&without(&[4]), packs, &mut rng()).iter().map(|view| view.pack).collect();
        sampled.sort_unstable();
        assert_eq!(sampled[CHALLENGES..], [100]);
    }
}
