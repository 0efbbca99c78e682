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
