//! How heads are related: where two lines parted, and which descends from which.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;

use super::graph::Heads;
use crate::format::head::Head;
use crate::format::ids::{HeadId, OwnerId};

const LEFT: u8 = 1;
const RIGHT: u8 = 2;
/// It is an ancestor of a base.
const OLDER: u8 = 4;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Fork {
    /// The latest heads that both sides descend from.
    pub bases: BTreeSet<HeadId>,
    /// Some head that only one side has releases packs.
    pub has_releases: bool,
    /// A head that may lie between the two sides and their bases is missing.
    pub has_gap: bool,
}

impl Heads {
    /// Walks back from both sides, highest counter first, until they have met. A missing head ends its line.
    pub fn fork(&self, left: &BTreeSet<HeadId>, right: &BTreeSet<HeadId>) -> io::Result<Fork> {
        let (mut marks, mut queue) = (HashMap::<HeadId, u8>::new(), BTreeMap::<(u64, HeadId), Head>::new());
        let mut arriving: Vec<_> =
            left.iter().map(|&id| (id, LEFT)).chain(right.iter().map(|&id| (id, RIGHT))).collect();
        let mut fork = Fork::default();
        let mut missing = Vec::new();
        loop {
            for (id, mark) in arriving.drain(..) {
                let known = marks.entry(id).or_default();
                if std::mem::replace(known, *known | mark) != *known {
                    match self.open(id)? {
                        Some(head) => _ = queue.insert((head.counter, id), head),
                        None => missing.push(id),
                    }
                }
            }
            let is_settled = queue.keys().all(|(_, id)| marks[id] & OLDER != 0);
            let Some(((_, id), head)) = queue.pop_last().filter(|_| !is_settled) else {
                fork.bases.retain(|id| marks[id] & OLDER == 0);
                fork.has_gap = missing.iter().any(|id| marks[id] & OLDER == 0);
                return Ok(fork);
            };
            let mut mark = marks[&id];
            if mark == LEFT | RIGHT {
                fork.bases.insert(id);
                mark |= OLDER;
            }
            fork.has_releases |= mark & OLDER == 0 && !head.pruning.released.is_empty();
            arriving.extend(head.parents.iter().map(|&parent| (parent, mark)));
        }
    }

    /// Whether enough of the history is here to tell how some heads are related.
    pub fn can_relate(&self, heads: &BTreeSet<HeadId>) -> io::Result<bool> {
        for &head in heads.iter().filter(|_| heads.len() > 1) {
            let one = BTreeSet::from([head]);
            if self.fork(&one, &(heads - &one))?.has_gap {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether each of `later` is `earlier`, or descends from it.
    pub fn all_descend(&self, later: &BTreeSet<HeadId>, earlier: HeadId) -> io::Result<bool> {
        let earlier = BTreeSet::from([earlier]);
        later.iter().try_fold(true, |all, &id| Ok(all && self.fork(&[id].into(), &earlier)?.bases == earlier))
    }

    /// Visits all of an owner's heads, superseded ones too.
    pub fn each_head(&self, owner: OwnerId, mut visit: impl FnMut(HeadId, &Head) -> io::Result<()>) -> io::Result<()> {
        let mut seen = self.tip_ids(owner)?;
        let mut stack: Vec<_> = seen.iter().copied().collect();
        while let Some(id) = stack.pop() {
            if let Some(head) = self.open(id)?.filter(|head| head.owner == owner) {
                visit(id, &head)?;
                stack.extend(head.parents.iter().filter(|&&parent| seen.insert(parent)));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::disk::db::Db;
    use crate::format::keys::Keys;
    use crate::format::record::Signed;

    #[test]
    fn bases_are_the_latest_common_ancestors_in_any_history() {
        let (keys, rng) = (Keys::sample(1, "a"), &mut StdRng::seed_from_u64(1));
        let directory = tempfile::tempdir().unwrap();
        let heads =
            Heads(Arc::new(Db::open(&directory.path().join("db"), &crate::disk::schema::Schema::FIRST, Ok).unwrap()));
        let (mut all, mut lines) = (Vec::<Signed<Head>>::new(), HashMap::<HeadId, BTreeSet<HeadId>>::new());
        for counter in 0..60usize {
            let count = if counter == 0 { 0 } else { rng.random_range(1..3) };
            let parents: Vec<_> =
                (0..count).map(|_| &all[rng.random_range(counter.saturating_sub(6)..counter)]).collect();
            let head = Head::sample(&keys, counter as u64, &parents);
            let signed = keys.sign(&head);
            heads.add(&signed, &head).unwrap();
            let line = head.parents.iter().flat_map(|parent| lines[parent].clone()).chain([signed.id()]).collect();
            lines.insert(signed.id(), line);
            all.push(signed);
        }
        for (a, b) in lines.keys().flat_map(|&a| lines.keys().map(move |&b| (a, b))) {
            let common = &lines[&a] & &lines[&b];
            let is_latest = |id: &HeadId| common.iter().all(|other| other == id || !lines[other].contains(id));
            let expected: BTreeSet<_> = common.iter().copied().filter(is_latest).collect();
            assert_eq!(heads.fork(&[a].into(), &[b].into()).unwrap().bases, expected);
            assert_eq!(heads.all_descend(&[a].into(), b).unwrap(), lines[&a].contains(&b));
        }
    }
}
