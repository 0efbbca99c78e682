//! How one pack gets the core fragments that it lacks. The master, the owner and a leaving holder all ask here.

/// A good fragment of the pack.
#[derive(Clone, Copy, Debug)]
pub struct Held<Id> {
    pub holder: Id,
    pub index: u8,
    pub is_core: bool,
    /// Its holder can be asked now.
    pub is_online: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RepairPlan<Id> {
    /// The spare fragments that are to become core ones, each with its holder. That moves no data.
    pub promotions: Vec<(Id, u8)>,
    /// The fragments that are to be made.
    pub indexes: Vec<u8>,
    /// Who is asked to take those, best first.
    pub takers: Vec<Id>,
}

/// `needed` is the number of fragments that rebuild the pack, and `takers` are in order of preference.
pub fn plan<Id: Copy + Eq>(needed: u8, lacking: usize, held: &[Held<Id>], mut takers: Vec<Id>) -> RepairPlan<Id> {
    let mut promotions = promotable(needed, held);
    promotions.truncate(lacking);
    takers.retain(|taker| promotions.iter().all(|(holder, _)| holder != taker));
    // An index that a silent holder has is not used again, so that it adds to the count if it returns.
    let unused = (0..=u8::MAX).filter(|&index| held.iter().all(|fragment| fragment.index != index));
    let indexes = unused.take((lacking - promotions.len()).min(takers.len())).collect();
    RepairPlan { promotions, indexes, takers }
}

/// The spare fragments that would add to the count. The twin of a core fragment adds nothing, and would keep its
/// holder from taking one that does. Whole copies all count.
pub fn promotable<Id: Copy>(needed: u8, held: &[Held<Id>]) -> Vec<(Id, u8)> {
    let mut counted: Vec<_> = held.iter().filter(|fragment| fragment.is_core).map(|core| core.index).collect();
    let mut promotable = Vec::new();
    for spare in held.iter().filter(|fragment| !fragment.is_core && fragment.is_online) {
        if needed == 1 || !counted.contains(&spare.index) {
            counted.push(spare.index);
            promotable.push((spare.holder, spare.index));
        }
    }
    promotable
}

#[cfg(test)]
mod tests {
    use super::*;

    fn core(holder: char, index: u8) -> Held<char> {
        Held { holder, index, is_core: true, is_online: true }
    }

    fn spare(holder: char, index: u8) -> Held<char> {
        Held { is_core: false, ..core(holder, index) }
    }

    fn offline(fragment: Held<char>) -> Held<char> {
        Held { is_online: false, ..fragment }
    }

    #[test]
    fn spare_fragments_are_promoted_before_any_is_made() {
        let held = [core('a', 0), spare('b', 7), spare('c', 8)];
        let one = plan(2, 1, &held, vec!['b', 'x']);
        assert_eq!(one, RepairPlan { promotions: vec![('b', 7)], indexes: vec![], takers: vec!['x'] });
        let three = plan(2, 3, &held, vec!['c', 'x', 'y']);
        assert_eq!(
            three,
            RepairPlan { promotions: vec![('b', 7), ('c', 8)], indexes: vec![1], takers: vec!['x', 'y'] }
        );
    }

    #[test]
    fn a_silent_holders_index_is_not_used_again_and_no_more_are_made_than_are_taken() {
        let held = [core('a', 0), offline(core('b', 1)), offline(spare('c', 2))];
        assert_eq!(plan(2, 5, &held, vec!['x', 'y']).indexes, [3, 4]);
        assert!(plan(2, 5, &held, Vec::new()).indexes.is_empty());
    }

    #[test]
    fn a_twin_is_worth_promoting_only_if_it_is_a_whole_copy() {
        let held = [offline(core('a', 0)), spare('b', 0), spare('c', 1), spare('d', 1), offline(spare('e', 2))];
        assert_eq!(promotable(2, &held), [('c', 1)]);
        assert_eq!(promotable(1, &held), [('b', 0), ('c', 1), ('d', 1)]);
    }
}
