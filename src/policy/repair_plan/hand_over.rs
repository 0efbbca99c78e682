//! When a holder may give up a core fragment. It goes only by what the other holders have just proven to it.

use rand::Rng;

use super::one_pack::{Held, promotable};
use crate::policy::copies::distinct;
use crate::policy::placement::{Candidate, rank};
use crate::policy::redundancy::Code;
use crate::policy::repair::is_surplus;

/// A fragment that its holder has proven, by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proven {
    Core(u8),
    Spare(u8),
}

/// Another holder that has answered.
#[derive(Clone, Debug)]
pub struct Witness<Id> {
    pub id: Id,
    /// A machine of the pack's owner does not count its own fragment, so that makes no other needless.
    pub is_owners: bool,
    /// A holder that is giving fragments away cannot be relied on to keep this one.
    pub is_staying: bool,
    pub fragment: Option<Proven>,
    pub site: Option<String>,
    pub core_bytes: u64,
}

impl<Id: Copy> Witness<Id> {
    fn reliable(&self) -> Option<Held<Id>> {
        let (index, is_core) = match self.fragment? {
            Proven::Core(index) => (index, true),
            Proven::Spare(index) => (index, false),
        };
        (self.is_staying && !self.is_owners).then_some(Held { holder: self.id, index, is_core, is_online: true })
    }
}

/// Whether a core fragment may become spare. Whoever asks for that cannot lower the pack's own target.
pub fn may_demote<Id: Copy + Ord>(own: (u8, Id), witnesses: &[Witness<Id>], code: Code, asked_target: u8) -> bool {
    let cores = witnesses.iter().filter_map(Witness::reliable).filter(|held| held.is_core);
    let cores: Vec<_> = cores.map(|core| (core.index, core.holder)).collect();
    is_surplus(own, &cores, Code { total: asked_target.max(code.total), ..code })
}

#[derive(Debug, PartialEq, Eq)]
pub enum HandOver<Id> {
    /// The pack has all its fragments without this one.
    Needless,
    /// It takes one of the promotions or, failing that, a copy on one of the takers.
    Replace { promotions: Vec<(Id, u8)>, takers: Vec<Id> },
}

pub fn plan<Id: Copy + Ord>(
    witnesses: &[Witness<Id>],
    code: Code,
    fragment_bytes: u32,
    rng: &mut impl Rng,
) -> HandOver<Id> {
    let held: Vec<_> = witnesses.iter().filter_map(Witness::reliable).collect();
    let cores = held.iter().filter(|held| held.is_core).map(|core| (core.holder, core.index));
    if distinct(code.needed, cores).len() >= code.total.into() {
        return HandOver::Needless;
    }
    let mut candidates = Vec::new();
    let mut used_sites = Vec::new();
    for witness in witnesses.iter().filter(|witness| !witness.is_owners) {
        let site = witness.site.clone();
        if !matches!(witness.fragment, Some(Proven::Core(_))) {
            candidates.push(Candidate { id: witness.id, site, free_bytes: witness.core_bytes });
        } else if witness.is_staying {
            used_sites.extend(site);
        }
    }
    let takers = rank(candidates, used_sites, fragment_bytes, rng);
    HandOver::Replace { promotions: promotable(code.needed, &held), takers }
}

#[cfg(test)]
mod tests {
    use super::super::samples::rng;
    use super::Proven::{Core, Spare};
    use super::*;

    const CODE: Code = Code { needed: 2, total: 2 };

    fn witness(id: char, fragment: Option<Proven>) -> Witness<char> {
        Witness { id, is_owners: false, is_staying: true, fragment, site: None, core_bytes: 1 << 30 }
    }

    #[test]
    fn only_distinct_core_fragments_on_other_peoples_staying_machines_make_one_needless() {
        let sound = witness('b', Some(Core(1)));
        let decide = |second: Witness<char>| {
            let witnesses = [witness('a', Some(Core(0))), second];
            (may_demote((5, 'z'), &witnesses, CODE, 0), plan(&witnesses, CODE, 1, &mut rng()) == HandOver::Needless)
        };
        assert_eq!(decide(sound.clone()), (true, true));
        assert_eq!(decide(Witness { is_owners: true, ..sound.clone() }), (false, false));
        assert_eq!(decide(Witness { is_staying: false, ..sound }), (false, false));
        for fragment in [None, Some(Core(0)), Some(Spare(1))] {
            assert_eq!(decide(witness('b', fragment)), (false, false));
        }
    }

    #[test]
    fn a_spare_fragment_or_a_holder_with_room_takes_the_place_of_the_one_that_goes() {
        let witnesses = [
            witness('a', Some(Core(0))),
            Witness { core_bytes: 0, ..witness('b', Some(Spare(7))) },
            witness('c', None),
            Witness { is_owners: true, ..witness('d', None) },
        ];
        let expected = HandOver::Replace { promotions: vec![('b', 7)], takers: vec!['c'] };
        assert_eq!(plan(&witnesses, CODE, 1, &mut rng()), expected);
    }
}
