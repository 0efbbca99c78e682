//! Which packs are worth writing again.

use super::redundancy::Code;
use super::room::DELETION_RESERVE_BYTES;

/// What is kept beyond the live data, as a share of it.
const TOLERATED_WASTE: f64 = 0.1;
/// A pack is coded again if it takes this much more room than a new one would.
const TOLERATED_EXPANSION: f64 = 1.25;
/// One prune downloads and uploads about this much at most.
const MAX_MOVED_BYTES: u64 = 4 << 30;

/// A pack that holds something live.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub bytes: u64,
    pub live_bytes: u64,
    pub has_trees: bool,
    pub code: Code,
    /// What a new pack of its kind would get.
    pub new_code: Code,
}

impl Candidate {
    fn is_small(&self) -> bool {
        let small_bytes = if self.has_trees { 256 << 10 } else { 4 << 20 };
        self.live_bytes < small_bytes
    }

    /// Returns the live share of the pack, in 65,536ths.
    fn density(&self) -> u64 {
        (self.live_bytes << 16) / self.bytes.max(1)
    }

    fn waste(&self) -> u64 {
        self.bytes.saturating_sub(self.live_bytes)
    }

    fn is_costly(&self) -> bool {
        let expansion = |code: Code| f64::from(code.total) / f64::from(code.needed);
        let losses = |code: Code| code.total - code.needed;
        expansion(self.code) > TOLERATED_EXPANSION * expansion(self.new_code)
            && losses(self.new_code) >= losses(self.code)
    }
}

/// The positions of the packs to write again, the sparsest first.
pub fn choose(packs: &[Candidate]) -> Vec<usize> {
    let live: u64 = packs.iter().map(|pack| pack.live_bytes).sum();
    let mut waste: u64 = packs.iter().map(Candidate::waste).sum();
    let small_tree_packs = packs.iter().filter(|pack| pack.is_small() && pack.has_trees).count();
    let small_data_packs = packs.iter().filter(|pack| pack.is_small() && !pack.has_trees).count();
    let mut sparsest_first: Vec<_> = packs.iter().enumerate().collect();
    sparsest_first.sort_by_key(|(_, pack)| pack.density());
    let mut moved = 0;
    let mut chosen = Vec::new();
    for (at, pack) in sparsest_first {
        if moved >= MAX_MOVED_BYTES {
            break;
        }
        let is_sparse = waste as f64 > TOLERATED_WASTE * live as f64 && pack.waste() > 0;
        let small_of_its_kind = if pack.has_trees { small_tree_packs } else { small_data_packs };
        let can_be_merged = pack.is_small() && small_of_its_kind >= 2;
        if is_sparse || can_be_merged || pack.is_costly() {
            waste -= pack.waste();
            moved += pack.live_bytes;
            chosen.push(at);
        }
    }
    chosen
}

/// Takes chosen packs, each as its bytes and live bytes, and returns those that a full circle can rewrite in its
/// reserve.
/// Only packs that free a good part of their space are worth that.
pub fn within_reserve(packs: &[(u64, u64)], needed: u8) -> Vec<usize> {
    // A quarter of the reserve is left for the trees and the index.
    let mut left = DELETION_RESERVE_BYTES * 3 / 4 * u64::from(needed);
    let mut fitting = Vec::new();
    for (at, &(bytes, live_bytes)) in packs.iter().enumerate() {
        if live_bytes <= left && live_bytes * 4 <= bytes * 3 {
            left -= live_bytes;
            fitting.push(at);
        }
    }
    fitting
}

/// Whether to write the index whole, given its files, the chunks in use, and those that are about to go.
pub fn is_index_due(files: usize, live_chunks: usize, dead_chunks: usize) -> bool {
    files > 8 + live_chunks / 6000 || dead_chunks > live_chunks / 4
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODE: Code = Code { needed: 4, total: 6 };

    fn pack(mebibytes: u64, live: u64) -> Candidate {
        Candidate { bytes: mebibytes << 20, live_bytes: live << 20, has_trees: false, code: CODE, new_code: CODE }
    }

    #[test]
    fn the_sparsest_go_until_the_waste_is_a_tenth() {
        assert_eq!(choose(&[pack(16, 15), pack(16, 9), pack(16, 16), pack(16, 5)]), [3, 1]);
        assert_eq!(choose(&[pack(16, 15), pack(16, 16)]), [0; 0]);
    }

    #[test]
    fn the_reserve_is_spent_only_on_sparse_packs_and_only_as_far_as_it_goes() {
        let packs = [(16, 15), (16, 8), (16, 8), (16, 4)].map(|(bytes, live): (u64, u64)| (bytes << 20, live << 20));
        assert_eq!(within_reserve(&packs, 1), [1, 3]);
        assert_eq!(within_reserve(&packs, 2), [1, 2, 3]);
    }

    #[test]
    fn one_prune_moves_a_bounded_amount() {
        assert_eq!(choose(&[pack(16, 8); 2000]).len() as u64, MAX_MOVED_BYTES / (8 << 20));
    }

    #[test]
    fn the_index_is_due_when_it_has_many_files_or_much_that_is_dead() {
        assert!(!is_index_due(10, 12_000, 3000));
        assert!(is_index_due(11, 12_000, 0));
        assert!(is_index_due(1, 12_000, 3001));
    }

    #[test]
    fn small_packs_are_merged_only_with_others_of_their_kind() {
        let trees = Candidate { has_trees: true, bytes: 900, live_bytes: 900, ..pack(0, 0) };
        assert_eq!(choose(&[pack(1, 1), trees, pack(16, 16)]), [0; 0]);
        assert_eq!(choose(&[pack(1, 1), trees, pack(2, 2)]), [0, 2]);
    }

    #[test]
    fn whole_copies_are_coded_once_the_circle_can_do_as_well_for_less() {
        let copies = Candidate { code: Code { needed: 1, total: 3 }, ..pack(16, 16) };
        assert_eq!(choose(&[copies]), [0]);
        assert_eq!(choose(&[Candidate { new_code: Code { needed: 1, total: 1 }, ..copies }]), [0; 0]);
    }
}
