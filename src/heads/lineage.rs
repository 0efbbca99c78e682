//! How heads are related: where two lines parted, and which descends from which.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;

use super::graph::Heads;
use crate::format::head::Head;
use crate::format::ids::{HeadId, OwnerId};

/// A set of the bits below, which say from where a walk has reached a head.
type Marks = u8;
const LEFT: Marks = 1;
const RIGHT: Marks = 2;
/// The head is an ancestor of a base.
const OLDER: Marks = 4;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Fork {
    /// The latest heads that both sides descend from.
    pub bases: BTreeSet<HeadId>,
    /// Some head that only one side has releases packs.
    pub has_releases: bool,
    /// A head that may lie between the two sides and their bases is missing.
    pub has_gap: bool,
}

/// A walk back through the history, highest counter first.
#[derive(Default)]
struct Walk {
    marks: HashMap<HeadId, Marks>,
    /// The heads whose marks their parents have not been given yet.
    queue: BTreeMap<(u64, HeadId), Head>,
    missing: Vec<HeadId>,
}

impl Walk {
    fn reach(&mut self, heads: &Heads, id: HeadId, marks: Marks) -> io::Result<()> {
        let known = self.marks.entry(id).or_default();
        if *known & marks == marks {
            return Ok(());
        }
        *known |= marks;
        if let Some(head) = heads.open(id)? {
            self.queue.insert((head.counter, id), head);
        } else {
            self.missing.push(id);
        }
        Ok(())
    }

    fn is_older(&self, id: &HeadId) -> bool {
        self.marks[id] & OLDER != 0
    }

    /// The walk is over when only ancestors of bases are left.
    fn next_head(&mut self) -> Option<(HeadId, Head)> {
        if self.queue.keys().all(|(_, id)| self.is_older(id)) {
            return None;
        }
        self.queue.pop_last().map(|((_, id), head)| (id, head))
    }
}

impl Heads {
    /// Walks back from both sides until they have met. A missing head ends its line.
    pub fn fork(&self, left: &BTreeSet<HeadId>, right: &BTreeSet<HeadId>) -> io::Result<Fork> {
        let mut walk = Walk::default();
        for &id in left {
            walk.reach(self, id, LEFT)?;
        }
        for &id in right {
            walk.reach(self, id, RIGHT)?;
        }
        let mut fork = Fork::default();
        while let Some((id, head)) = walk.next_head() {
            let mut marks = walk.marks[&id];
            if marks == LEFT | RIGHT {
                fork.bases.insert(id);
                marks |= OLDER;
            }
            if marks & OLDER == 0 && !head.pruning.released.is_empty() {
                fork.has_releases = true;
            }
            for parent in head.parents {
                walk.reach(self, parent, marks)?;
            }
        }
        fork.bases.retain(|id| !walk.is_older(id));
        fork.has_gap = walk.missing.iter().any(|id| !walk.is_older(id));
        Ok(fork)
    }

    /// Whether enough of the history is here to tell how some heads are related.
    pub fn can_relate(&self, heads: &BTreeSet<HeadId>) -> io::Result<bool> {
        if heads.len() <= 1 {
            return Ok(true);
        }
        for &head in heads {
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
        for &id in later {
            if self.fork(&[id].into(), &earlier)?.bases != earlier {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Visits all of an owner's heads, superseded ones too.
    pub fn each_head(&self, owner: OwnerId, mut visit: impl FnMut(HeadId, &Head) -> io::Result<()>) -> io::Result<()> {
        let mut seen = self.tip_ids(owner)?;
        let mut stack: Vec<_> = seen.iter().copied().collect();
        while let Some(id) = stack.pop() {
            let Some(head) = self.open(id)?.filter(|head| head.owner == owner) else { continue };
            visit(id, &head)?;
            for parent in head.parents {
                if seen.insert(parent) {
                    stack.push(parent);
                }
            }
        }
        Ok(())
    }
}
