//! How a circle is divided. An owner is a *resident* of one cluster, whose members hold its packs, and may be a
//! *lender* to others that are short of holders. A cluster is named by its first resident.

use std::collections::{BTreeMap, BTreeSet};

/// A pack is taken to have this many fragments when its owner has not said how many.
const USUAL_TOTAL: u8 = 6;

#[derive(Clone, Default)]
struct Links<Id>(BTreeMap<Id, BTreeSet<Id>>);

impl<Id: Ord + Copy> Links<Id> {
    fn add(&mut self, from: Id, to: Id) {
        self.0.entry(from).or_default().insert(to);
    }

    fn of(&self, from: Id) -> impl Iterator<Item = Id> {
        self.0.get(&from).into_iter().flatten().copied()
    }

    fn of_all(&self, from: impl Iterator<Item = Id>) -> BTreeSet<Id> {
        from.flat_map(|one| self.of(one)).collect()
    }
}

/// The division only grows, so the order in which it is told things does not matter.
#[derive(Clone, Default)]
pub struct Clusters<Id> {
    residents: Links<Id>,
    /// A cluster's holders are its residents and its lenders.
    holders: Links<Id>,
    /// An owner that two members admitted at once can have two homes.
    homes: Links<Id>,
    /// An owner's posts are its homes and the clusters that it is lent to.
    posts: Links<Id>,
}

impl<Id: Ord + Copy> Clusters<Id> {
    pub fn settle(&mut self, owner: Id, cluster: Id) {
        self.residents.add(cluster, owner);
        self.homes.add(owner, cluster);
        self.lend(owner, cluster);
    }

    pub fn lend(&mut self, owner: Id, cluster: Id) {
        self.holders.add(cluster, owner);
        self.posts.add(owner, cluster);
    }

    pub fn count(&self) -> usize {
        self.residents.0.len()
    }

    pub fn homes(&self, owner: Id) -> impl Iterator<Item = Id> {
        self.homes.of(owner)
    }

    pub fn posts(&self, owner: Id) -> impl Iterator<Item = Id> {
        self.posts.of(owner)
    }

    pub fn lives_in(&self, owner: Id, cluster: Id) -> bool {
        self.homes(owner).any(|home| home == cluster)
    }

    pub fn holds_in(&self, owner: Id, cluster: Id) -> bool {
        self.posts(owner).any(|post| post == cluster)
    }

    pub fn holds_for(&self, holder: Id, owner: Id) -> bool {
        self.homes(owner).any(|home| self.holds_in(holder, home))
    }

    pub fn residents(&self, clusters: impl Iterator<Item = Id>) -> BTreeSet<Id> {
        self.residents.of_all(clusters)
    }

    pub fn holders(&self, clusters: impl Iterator<Item = Id>) -> BTreeSet<Id> {
        self.holders.of_all(clusters)
    }

    /// The clusters in which both hold. With none, they have no reason to stay in touch.
    pub fn common(&self, one: Id, other: Id) -> impl Iterator<Item = Id> {
        self.posts(one).filter(move |&post| self.holds_in(other, post))
    }

    /// The owners that both hold for.
    pub fn shared(&self, one: Id, other: Id) -> BTreeSet<Id> {
        self.residents(self.common(one, other))
    }

    /// The cluster for a newcomer: its inviter's, or else the fullest with room, or else a new one.
    pub fn seat(&self, newcomer: Id, inviter: Id, max_size: usize, devices_of: impl Fn(Id) -> usize) -> Id {
        let size = |cluster: Id| self.residents.of(cluster).map(&devices_of).sum::<usize>();
        if let Some(home) = self.homes(newcomer).next() {
            return home;
        }
        if let Some(home) = self.homes(inviter).find(|&home| size(home) < max_size) {
            return home;
        }
        let sizes = self.residents.0.keys().map(|&cluster| (size(cluster), cluster));
        let fullest_with_room = sizes.filter(|&(size, _)| size < max_size).max();
        fullest_with_room.map_or(newcomer, |(_, cluster)| cluster)
    }
}

/// How many holders a cluster needs: one for each fragment, the writer itself, and one to repair to.
pub fn holders_wanted(totals: impl Iterator<Item = Option<u8>>) -> usize {
    let largest = totals.map(|total| total.unwrap_or(USUAL_TOTAL)).max();
    usize::from(largest.unwrap_or(USUAL_TOTAL)) + 2
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config {
            cases: 8, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
        })]

        #[test]
        fn whoever_invites_clusters_fill_one_at_a_time(inviters in vec(any::<Index>(), 1029)) {
            let mut clusters = Clusters::<usize>::default();
            clusters.settle(0, 0);
            for (newcomer, inviter) in (1..).zip(inviters) {
                let cluster = clusters.seat(newcomer, inviter.index(newcomer), 100, |_| 1);
                clusters.settle(newcomer, cluster);
            }
            let sizes: Vec<_> = clusters.residents.0.values().map(BTreeSet::len).collect();
            prop_assert_eq!(sizes, [&[100; 10][..], &[30]].concat());
            prop_assert_eq!(clusters.seat(5, 1029, 100, |_| 1), 0, "an owner who is admitted again stays with its packs");
        }
    }

    #[test]
    fn a_cluster_wants_two_holders_more_than_its_widest_code() {
        assert_eq!(holders_wanted([].into_iter()), 8);
        assert_eq!(holders_wanted([Some(3), None].into_iter()), 8);
        assert_eq!(holders_wanted([Some(3), Some(10)].into_iter()), 12);
    }

    #[test]
    fn a_lender_holds_for_a_cluster_and_gets_no_holders_from_it() {
        let mut clusters = Clusters::<char>::default();
        for (owner, home) in [('a', 'a'), ('b', 'a'), ('x', 'x'), ('y', 'x')] {
            clusters.settle(owner, home);
        }
        clusters.lend('b', 'x');
        assert!(clusters.holds_for('b', 'y'));
        assert!(!clusters.holds_for('y', 'b'));
        assert!(!clusters.holds_for('a', 'y'));
        assert!(!clusters.lives_in('b', 'x'));
        assert_eq!(String::from_iter(clusters.shared('b', 'y')), "xy");
        assert_eq!(String::from_iter(clusters.shared('b', 'a')), "ab");
        assert_eq!(clusters.common('a', 'y').count(), 0);
    }
}
