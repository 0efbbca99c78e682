//! What must be copied before some machines are shut out, and where to.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::view::{Rebuild, can_rebuild};
use crate::policy::placement::has_room;
use crate::policy::redundancy::Code;

/// The fragments of one pack, each with its holder.
#[derive(Clone, Debug)]
pub struct Split<Id> {
    pub staying: Vec<(Id, u8)>,
    pub leaving: Vec<(Id, u8)>,
}

/// Whether every member that offers space has said what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turnout {
    Everybody,
    SomeAbsent,
}

/// A machine that stays, and that holds for the pack's owner.
#[derive(Clone, Copy, Debug)]
pub struct Taker<Id> {
    pub id: Id,
    pub is_owners: bool,
    pub core_bytes: u64,
}

impl<Id: Copy + Ord> Split<Id> {
    /// None if the pack cannot lose anything by the departure.
    pub fn at_stake(code: Code, fragments: &[(Id, u8)], leaving: &BTreeSet<Id>, turnout: Turnout) -> Option<Self> {
        // With everybody online, too few fragments mean that the pack is lost already.
        let may_be_rebuilt = turnout == Turnout::SomeAbsent || can_rebuild(code, fragments);
        let (leaving, staying): (Vec<_>, Vec<_>) = fragments.iter().partition(|(holder, _)| leaving.contains(holder));
        (may_be_rebuilt && !leaving.is_empty()).then_some(Self { staying, leaving })
    }

    pub fn survives(&self, code: Code) -> bool {
        can_rebuild(code, &self.staying)
    }

    /// Other people's machines take the copies first, and among those the roomiest.
    pub fn rebuild(&self, mut takers: Vec<Taker<Id>>, fragment_bytes: u32) -> Rebuild<Id> {
        takers.retain(|taker| {
            has_room(taker.core_bytes, fragment_bytes) && self.staying.iter().all(|(holder, _)| *holder != taker.id)
        });
        takers.sort_by_key(|taker| (taker.is_owners, Reverse(taker.core_bytes)));
        let indexes = |fragments: &[(Id, u8)]| fragments.iter().map(|(_, index)| *index).collect::<BTreeSet<_>>();
        Rebuild {
            sources: [&self.staying[..], &self.leaving].concat(),
            indexes: indexes(&self.leaving).difference(&indexes(&self.staying)).copied().collect(),
            takers: takers.into_iter().map(|taker| taker.id).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODE: Code = Code { needed: 2, total: 3 };

    #[test]
    fn a_pack_is_at_stake_if_a_leaving_machine_has_a_part_and_it_is_not_lost_already() {
        let split = |fragments: &[(char, u8)], turnout| Split::at_stake(CODE, fragments, &['x'].into(), turnout);
        assert!(split(&[('a', 0), ('b', 1)], Turnout::SomeAbsent).is_none());
        assert!(split(&[('x', 0)], Turnout::Everybody).is_none());
        assert!(!split(&[('x', 0)], Turnout::SomeAbsent).unwrap().survives(CODE));
        assert!(!split(&[('a', 0), ('b', 0), ('x', 1)], Turnout::Everybody).unwrap().survives(CODE));
        assert!(split(&[('a', 0), ('b', 2), ('x', 1)], Turnout::Everybody).unwrap().survives(CODE));
    }

    #[test]
    fn what_only_the_leaving_machines_have_goes_to_other_people_first() {
        let split = Split { staying: vec![('a', 0)], leaving: vec![('x', 0), ('y', 1)] };
        let taker = |id, mebibytes: u64| Taker { id, is_owners: id == 'o', core_bytes: mebibytes << 20 };
        let takers = vec![taker('a', 9), taker('o', 9), taker('b', 2), taker('c', 3), taker('d', 1)];
        let rebuild = split.rebuild(takers, 1 << 20);
        assert_eq!(rebuild.indexes, [1]);
        assert_eq!(rebuild.takers, ['c', 'b', 'o']);
    }
}
