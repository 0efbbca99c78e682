//! Which packs a prune releases, and which released ones it takes back.

use std::collections::BTreeSet;

use super::repack::is_index_due;

#[derive(Clone, Copy, Debug)]
pub enum Contents {
    Chunks {
        count: usize,
        /// It is the pack that keeps some chunk of a snapshot that stays.
        is_needed: bool,
        is_lost: bool,
    },
    IndexFile,
    /// An index file that has not been read, and may list anything.
    UnreadIndexFile,
    /// Only holders have named it.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    InUse,
    Released,
    /// A device released it that has since been removed, so holders keep it until another releases it too.
    ReleasedInVain,
}

#[derive(Clone, Copy, Debug)]
pub struct PackFacts<Id> {
    pub id: Id,
    pub contents: Contents,
    pub standing: Standing,
    /// Some device of the owner relies on it for changes that are in no snapshot.
    pub is_claimed: bool,
}

/// The chunks of the snapshots that stay.
#[derive(Clone, Copy, Debug)]
pub struct LiveChunks {
    pub count: usize,
    /// Each was found in some pack, and every index file has been read.
    pub are_all_listed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrunePlan<Id> {
    pub released: BTreeSet<Id>,
    pub revived: Vec<Id>,
    /// The index files to release, if the index is to be written whole.
    pub old_indexes: Option<Vec<Id>>,
    /// Packs that no index names. Each may be released if it turns out to be the stub of an abandoned upload.
    pub possible_stubs: Vec<Id>,
}

pub fn plan<Id: Copy + Ord>(packs: &[PackFacts<Id>], live: LiveChunks) -> PrunePlan<Id> {
    let mut plan =
        PrunePlan { released: BTreeSet::new(), revived: Vec::new(), old_indexes: None, possible_stubs: Vec::new() };
    let mut indexes = Vec::new();
    let mut dead_chunks = 0;
    for pack in packs {
        let may_release = !pack.is_claimed && pack.standing != Standing::Released;
        match pack.contents {
            Contents::Chunks { is_needed, is_lost, .. } if is_needed || pack.is_claimed => {
                let is_revived = pack.standing != Standing::InUse && !is_lost;
                if is_revived {
                    plan.revived.push(pack.id);
                }
            }
            Contents::Chunks { count, .. } if may_release => {
                plan.released.insert(pack.id);
                dead_chunks += count;
            }
            Contents::IndexFile if may_release => indexes.push(pack.id),
            // A chunk that no index lists may be in any pack whose contents are not known.
            Contents::Unknown if may_release && live.are_all_listed => plan.possible_stubs.push(pack.id),
            _ => {}
        }
    }
    plan.old_indexes = is_index_due(indexes.len(), live.count, dead_chunks).then_some(indexes);
    plan
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn packs() -> impl Strategy<Value = Vec<PackFacts<usize>>> {
        let chunks = (1..500usize, any::<bool>(), any::<bool>());
        let contents = prop_oneof![
            3 => chunks.prop_map(|(count, is_needed, is_lost)| Contents::Chunks { count, is_needed, is_lost }),
            2 => Just(Contents::IndexFile),
            1 => Just(Contents::UnreadIndexFile),
            1 => Just(Contents::Unknown),
        ];
        let standing = prop::sample::select(vec![Standing::InUse, Standing::Released, Standing::ReleasedInVain]);
        prop::collection::vec((contents, standing, any::<bool>()), 0..60).prop_map(|all| {
            let facts = |(id, (contents, standing, is_claimed))| PackFacts { id, contents, standing, is_claimed };
            all.into_iter().enumerate().map(facts).collect()
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn nothing_that_is_needed_claimed_or_unread_goes_and_all_other_chunks_do(
            packs in packs(),
            count in 0..1000usize,
            are_all_listed: bool,
        ) {
            let plan = plan(&packs, LiveChunks { count, are_all_listed });
            for pack in &packs {
                let is_old_index = plan.old_indexes.as_ref().is_some_and(|old| old.contains(&pack.id));
                let may_go = plan.released.contains(&pack.id) || is_old_index || plan.possible_stubs.contains(&pack.id);
                prop_assert!(!(may_go && (pack.is_claimed || plan.revived.contains(&pack.id))));
                match pack.contents {
                    Contents::Chunks { is_needed, is_lost, .. } if is_needed || pack.is_claimed => {
                        prop_assert!(!may_go);
                        prop_assert!(pack.standing == Standing::InUse || is_lost || plan.revived.contains(&pack.id));
                    }
                    Contents::Chunks { .. } => prop_assert!(may_go || pack.standing == Standing::Released),
                    Contents::UnreadIndexFile => prop_assert!(!may_go),
                    Contents::Unknown => prop_assert!(are_all_listed || !may_go),
                    Contents::IndexFile => prop_assert!(!plan.released.contains(&pack.id)),
                }
            }
        }
    }
}
