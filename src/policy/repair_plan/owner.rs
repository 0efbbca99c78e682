//! The owner's own part in repair: which of its packs it takes up, and whom it asks to take their fragments.

use rand::Rng;

use crate::policy::placement::{Candidate, has_room, rank};
use crate::policy::room::Admission;

/// A pack that is readable, with fewer fragments than its target.
#[derive(Clone, Copy, Debug)]
pub struct ShortPack<Pack> {
    pub pack: Pack,
    /// How many fragments it has beyond those that it takes.
    pub margin: isize,
    /// It has never had its target.
    pub is_unfinished: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// The master repairs the packs that once had their target.
    Unfinished,
    All,
}

/// The packs that the owner repairs, the most endangered first.
pub fn queue<Pack>(mut short: Vec<ShortPack<Pack>>, duty: Duty) -> Vec<Pack> {
    short.retain(|short| duty == Duty::All || short.is_unfinished);
    short.sort_by_key(|short| short.margin);
    short.into_iter().map(|short| short.pack).collect()
}

/// What a holder has of the pack that is being placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stake {
    Nothing,
    /// A spare or damaged fragment, which a new one may replace.
    Replaceable,
    Core,
}

/// A member that offers space, as the owner sees it.
#[derive(Clone, Debug)]
pub struct Prospect<Id> {
    pub candidate: Candidate<Id>,
    pub stake: Stake,
    pub is_connected: bool,
    /// It has lately kept a request waiting.
    pub is_stalling: bool,
    /// It is online, its fragments count, and its release keeps a reserve.
    pub has_reserve: bool,
}

/// The holders that can take one more fragment of a pack, best first. Those that are full come last, and only if
/// their reserve may be used.
pub fn takers<Id: Copy + Eq>(
    prospects: &[Prospect<Id>],
    fragment_bytes: u32,
    admission: Admission,
    rng: &mut impl Rng,
) -> Vec<Id> {
    let mut candidates = Vec::new();
    let mut used_sites = Vec::new();
    for prospect in prospects {
        if prospect.stake == Stake::Core {
            used_sites.extend(prospect.candidate.site.clone());
        } else if prospect.is_connected {
            candidates.push(prospect.candidate.clone());
        }
    }
    let mut takers = rank(candidates, used_sites, fragment_bytes, rng);
    let stalling: Vec<_> = prospects.iter().filter(|one| one.is_stalling).map(|one| one.candidate.id).collect();
    takers.sort_by_key(|taker| stalling.contains(taker));
    if admission == Admission::Reserve {
        for Prospect { candidate, stake, has_reserve, .. } in prospects {
            if *has_reserve && *stake == Stake::Nothing && !takers.contains(&candidate.id) {
                takers.push(candidate.id);
            }
        }
    }
    takers
}

/// Whether a pack stays short because holders are full. `free_bytes` is of each online holder that has none of it.
pub fn is_out_of_room(lacking: usize, fragment_bytes: u32, free_bytes: &[u64]) -> bool {
    let roomy = free_bytes.iter().filter(|&&free| has_room(free, fragment_bytes)).count();
    roomy < free_bytes.len() && roomy < lacking
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    const ROOMY: u64 = 1 << 30;

    fn prospect(id: char, free_bytes: u64) -> Prospect<char> {
        let candidate = Candidate { id, site: None, free_bytes };
        Prospect { candidate, stake: Stake::Nothing, is_connected: true, is_stalling: false, has_reserve: true }
    }

    #[test]
    fn the_most_endangered_pack_comes_first_and_finished_ones_may_be_left_to_the_master() {
        let short = |pack, margin, is_unfinished| ShortPack { pack, margin, is_unfinished };
        let packs = vec![short('a', 2, true), short('b', 0, false), short('c', 1, true)];
        assert_eq!(queue(packs.clone(), Duty::All), ['b', 'c', 'a']);
        assert_eq!(queue(packs, Duty::Unfinished), ['c', 'a']);
    }

    #[test]
    fn stalling_holders_come_after_the_others_and_reserves_after_them() {
        let prospects = [
            prospect('a', 0),
            Prospect { is_stalling: true, ..prospect('b', ROOMY) },
            Prospect { stake: Stake::Replaceable, ..prospect('c', ROOMY) },
            Prospect { stake: Stake::Core, ..prospect('d', ROOMY) },
            Prospect { is_connected: false, has_reserve: false, ..prospect('e', ROOMY) },
            Prospect { has_reserve: false, ..prospect('f', 0) },
            Prospect { stake: Stake::Replaceable, ..prospect('g', 0) },
        ];
        for seed in 0..20 {
            let rng = &mut StdRng::seed_from_u64(seed);
            assert_eq!(takers(&prospects, 1, Admission::Ordinary, rng), ['c', 'b']);
            assert_eq!(takers(&prospects, 1, Admission::Reserve, rng), ['c', 'b', 'a']);
        }
    }

    #[test]
    fn a_pack_is_out_of_room_only_if_a_full_holder_would_have_helped() {
        assert!(is_out_of_room(2, 1, &[ROOMY, 0]));
        assert!(!is_out_of_room(1, 1, &[ROOMY, 0]));
        assert!(!is_out_of_room(2, 1, &[ROOMY]));
    }
}
