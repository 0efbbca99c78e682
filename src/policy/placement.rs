//! Which holders get a pack's fragments.

use std::collections::{HashMap, HashSet};

use rand::{Rng, RngExt};

/// What a fragment takes beyond its bytes, at most: its label, and the rounding to whole disk blocks.
const FRAGMENT_OVERHEAD_BYTES: u64 = 16 << 10;

/// Whether a holder with this much room can take a fragment.
pub fn has_room(free_bytes: u64, fragment_bytes: u32) -> bool {
    free_bytes >= room_for(fragment_bytes)
}

pub fn room_for(fragment_bytes: u32) -> u64 {
    u64::from(fragment_bytes) + FRAGMENT_OVERHEAD_BYTES
}

#[derive(Clone, Debug)]
pub struct Candidate<Id> {
    pub id: Id,
    pub site: Option<String>,
    pub free_bytes: u64,
}

/// The candidates with room, best first: spread over sites, then at random in proportion to free space.
/// `used_sites` are those of the holders that already have a fragment.
pub fn rank<Id>(
    candidates: Vec<Candidate<Id>>,
    used_sites: impl IntoIterator<Item = String>,
    fragment_bytes: u32,
    rng: &mut impl Rng,
) -> Vec<Id> {
    let mut drawn: Vec<_> = candidates
        .into_iter()
        .filter(|candidate| has_room(candidate.free_bytes, fragment_bytes))
        // Exponential waiting times, sorted, are a weighted shuffle.
        .map(|candidate| (-(1.0 - rng.random::<f64>()).ln() / candidate.free_bytes as f64, candidate))
        .collect();
    drawn.sort_by(|a, b| a.0.total_cmp(&b.0));

    let mut at_site = HashMap::<String, usize>::new();
    let mut arrive = |site: String| {
        let count = at_site.entry(site).or_default();
        std::mem::replace(count, *count + 1)
    };
    for site in used_sites {
        arrive(site);
    }
    let mut ranked = Vec::new();
    for (_, Candidate { id, site, .. }) in drawn {
        let earlier_at_site = site.map_or(0, &mut arrive);
        ranked.push((earlier_at_site, id));
    }
    ranked.sort_by_key(|(earlier_at_site, _)| *earlier_at_site);
    ranked.into_iter().map(|(_, id)| id).collect()
}

/// Whether a fragment at `site` mends a lopsided spread: none of the `others` is there, and some share a site.
pub fn widens(site: &str, others: &[&str]) -> bool {
    !others.contains(&site) && others.iter().collect::<HashSet<_>>().len() < others.len()
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn one_more_holder_than_fragments_fills_evenly() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut free = [1000u64; 7];
        for _ in 0..1000 {
            let candidates = (0..7).map(|id| Candidate { id, site: None, free_bytes: free[id] << 20 }).collect();
            for id in rank(candidates, [], 1, &mut rng).into_iter().take(6) {
                free[id] -= 1;
            }
        }
        assert!(free.iter().all(|left| (120..170).contains(left)), "{free:?}");
    }

    #[test]
    fn only_a_new_site_beside_a_crowded_one_widens_the_spread() {
        let others: [&[&str]; 4] = [&["a", "a"], &["a", "a", "b"], &["a", "c"], &[]];
        assert_eq!(others.map(|others| widens("b", others)), [true, false, false, false]);
    }

    #[test]
    fn sites_come_before_space_and_full_holders_are_left_out() {
        let holder = |id, site: &str, free_bytes| Candidate { id, site: Some(site.to_owned()), free_bytes };
        for seed in 0..20 {
            let candidates = vec![holder(0, "a", 1 << 40), holder(1, "b", room_for(10)), holder(2, "c", room_for(9))];
            assert_eq!(rank(candidates, ["a".to_owned()], 10, &mut StdRng::seed_from_u64(seed)), [1, 0]);
        }
    }
}
