//! One pass of reactive repair: packs whose estimate is below their target get fragments, the most endangered first.

use std::collections::HashMap;

use rand::Rng;

use super::assessment::Assessment;
use super::one_pack::{Held, RepairPlan, plan};
use super::view::{Ids, PackView, Rebuild, Shape};
use crate::policy::copies::Fragment;
use crate::policy::placement::widens;
use crate::policy::redundancy::Code;
use crate::policy::repair::{Fate, Loads, assess, is_surplus, margin, precaution};

/// After this many repairs the estimates are made again, since holders may have returned.
pub const REPAIRS_PER_PASS: usize = 64;
const DEMOTIONS_PER_PASS: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub packs: u64,
    /// The core and spare fragments on members that are not gone.
    pub fragments: u64,
    /// The packs below their target.
    pub short_packs: u64,
    /// The short packs of which too few fragments are online to rebuild them.
    pub waiting_packs: u64,
    /// The short packs of which no holder can take another fragment.
    pub crowded_packs: u64,
}

/// Why a pack gained nothing from its repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    NoRoom,
    Other,
}

/// The packs that were tried in vain on this occasion. They must not keep the rest waiting.
pub type Failures<I> = HashMap<<I as Ids>::PackId, Failure>;

pub struct Repair<I: Ids> {
    pub margin: isize,
    pub view: PackView<I>,
    pub promotions: Vec<(I::Device, u8)>,
    pub rebuild: Option<Rebuild<I::Device>>,
}

/// A core fragment that its holder is asked to make spare.
pub struct Demotion<I: Ids> {
    pub owner: I::Owner,
    pub pack: I::PackId,
    pub holder: I::Device,
    pub index: u8,
    pub target: u8,
}

pub struct Pass<I: Ids> {
    pub tally: Tally,
    /// The most endangered pack comes first.
    pub repairs: Vec<Repair<I>>,
    pub demotions: Vec<Demotion<I>>,
    /// Some packs were short, but too new to be judged.
    pub has_deferred: bool,
    pub failures: Failures<I>,
    /// Once there are enough repairs, this is the margin of the least urgent.
    bar: Option<isize>,
}

impl<I: Ids> Pass<I> {
    /// Every holder in `packs` must be a member in the assessment.
    pub fn over(
        assessment: &Assessment<I>,
        packs: impl IntoIterator<Item = PackView<I>>,
        failures: Failures<I>,
        rng: &mut impl Rng,
    ) -> Self {
        let mut pass = Self {
            tally: Tally::default(),
            repairs: Vec::new(),
            demotions: Vec::new(),
            has_deferred: false,
            failures,
            bar: None,
        };
        for view in packs {
            pass.consider(assessment, view, rng);
        }
        pass.keep_most_endangered();
        let mut loads = Loads::default();
        for Repair { view, rebuild, .. } in &mut pass.repairs {
            if let Some(rebuild) = rebuild {
                loads.balance(&mut rebuild.sources, view.pack.code().needed, view.pack.fragment_bytes());
            }
        }
        pass
    }

    fn consider(&mut self, assessment: &Assessment<I>, view: PackView<I>, rng: &mut impl Rng) {
        let needed = view.pack.code().needed;
        let fates = assessment.core_fates(&view);
        let target = assessment.target(&view, &fates);
        let remains = |fragment: &&Fragment<I::Device>| !assessment.members[&fragment.holder].fate.gone.means_gone();
        self.tally.packs += 1;
        self.tally.fragments += view.fragments.iter().filter(remains).count() as u64;
        self.demote_surplus(assessment, &view, target);

        let lacking = assess(needed, target, &fates).shortfall;
        if lacking == 0 {
            if fates.iter().any(Fate::is_overdue) {
                self.take_precaution(assessment, view, target, rng);
            }
            return;
        }
        if assessment.is_fresh(&view) {
            self.has_deferred = true;
            return;
        }
        self.tally.short_packs += 1;
        if let Some(&failure) = self.failures.get(&view.pack.id()) {
            if failure == Failure::NoRoom {
                self.tally.crowded_packs += 1;
            }
            return;
        }
        let sources = assessment.sources(&view, |_| true);
        if sources.is_none() {
            self.tally.waiting_packs += 1;
        }
        // Choosing holders is the dearest part, so it is skipped for a pack whose turn will not come in this pass.
        let margin = margin(needed, &fates);
        if self.bar.is_some_and(|bar| margin >= bar) {
            return;
        }
        let RepairPlan { promotions, indexes, takers } = plan_for(assessment, &view, lacking, rng);
        if sources.is_some() && promotions.len() + takers.len() < lacking {
            self.tally.crowded_packs += 1;
        }
        let rebuild = sources.filter(|_| !indexes.is_empty()).map(|sources| Rebuild { sources, indexes, takers });
        if rebuild.is_some() || !promotions.is_empty() {
            self.add(Repair { margin, view, promotions, rebuild });
        }
    }

    /// The pack is not short, so it is not reported if it can get nothing. Its spare fragments count as they are, or
    /// they would be promoted and demoted again each time that a laptop sleeps late.
    fn take_precaution(&mut self, assessment: &Assessment<I>, view: PackView<I>, target: usize, rng: &mut impl Rng) {
        let needed = view.pack.code().needed;
        let fates = assessment.fates(&view, |_| true);
        let wanted = precaution(needed, target, &fates);
        if wanted == 0 || assessment.is_fresh(&view) || self.failures.contains_key(&view.pack.id()) {
            return;
        }
        let margin = margin(needed, &fates);
        if self.bar.is_some_and(|bar| margin >= bar) {
            return;
        }
        let Some(sources) = assessment.sources(&view, |_| true) else { return };
        let as_core = |&Fragment { holder, index, .. }| Held { holder, index, is_core: true, is_online: false };
        let held: Vec<_> = view.fragments.iter().map(as_core).collect();
        let takers = assessment.takers(&view, |_| true, |member| member.free_bytes, rng);
        let RepairPlan { promotions, indexes, takers } = plan(needed, wanted, &held, takers);
        if !indexes.is_empty() {
            self.add(Repair { margin, view, promotions, rebuild: Some(Rebuild { sources, indexes, takers }) });
        }
    }

    fn add(&mut self, repair: Repair<I>) {
        self.repairs.push(repair);
        if self.repairs.len() >= 16 * REPAIRS_PER_PASS {
            self.keep_most_endangered();
        }
    }

    /// A surplus fragment stays core if it is the one that spreads the pack over another site.
    fn demote_surplus(&mut self, assessment: &Assessment<I>, view: &PackView<I>, target: usize) {
        let written = view.pack.code();
        let code = Code { total: (target.min(255) as u8).max(written.total), ..written };
        let counts = |fragment: &&Fragment<I::Device>| {
            let member = &assessment.members[&fragment.holder];
            fragment.is_core && member.is_online && member.owner != view.owner
        };
        let cores: Vec<_> = view.fragments.iter().filter(counts).map(|core| (core.index, core.holder)).collect();
        let (surplus, staying): (Vec<_>, Vec<_>) = cores.iter().partition(|&&core| is_surplus(core, &cores, code));
        if surplus.is_empty() {
            return;
        }
        let site_of = |holder| assessment.members[&holder].site.as_deref();
        let staying_sites: Vec<_> = staying.into_iter().filter_map(|(_, holder)| site_of(holder)).collect();
        for (index, holder) in surplus {
            let widens_spread = site_of(holder).is_some_and(|site| widens(site, &staying_sites));
            if !widens_spread && self.demotions.len() < DEMOTIONS_PER_PASS {
                let pack = view.pack.id();
                self.demotions.push(Demotion { owner: view.owner, pack, holder, index, target: code.total });
            }
        }
    }

    fn keep_most_endangered(&mut self) {
        self.repairs.sort_by_key(|repair| repair.margin);
        self.repairs.truncate(REPAIRS_PER_PASS);
        self.bar = self.repairs.get(REPAIRS_PER_PASS - 1).map(|repair| repair.margin);
    }
}

fn plan_for<I: Ids>(
    assessment: &Assessment<I>,
    view: &PackView<I>,
    lacking: usize,
    rng: &mut impl Rng,
) -> RepairPlan<I::Device> {
    let held =
        |&Fragment { holder, index, is_core }| Held { holder, index, is_core, is_online: assessment.is_online(holder) };
    let held: Vec<_> = view.fragments.iter().map(held).collect();
    let takers = assessment.takers(view, |fragment| fragment.is_core, |member| member.core_bytes, rng);
    plan(view.pack.code().needed, lacking, &held, takers)
}

/// Who does a rebuild. The best is a taker, which then need not be sent its fragment.
pub fn choose_repairer<I: Ids>(assessment: &Assessment<I>, rebuild: &Rebuild<I::Device>) -> Option<I::Device> {
    let holders = rebuild.sources.iter().map(|(holder, _)| holder);
    rebuild.takers.iter().chain(holders).copied().find(|device| !assessment.accused.contains(device))
}

#[cfg(test)]
mod tests {
    use super::super::samples::{NOW, Numbers, assessment, pack, rng, without};
    use super::*;
    use crate::policy::Probability;

    fn pass(assessment: &Assessment<Numbers>, packs: impl IntoIterator<Item = PackView<Numbers>>) -> Pass<Numbers> {
        Pass::over(assessment, packs, HashMap::new(), &mut rng())
    }

    #[test]
    fn the_most_endangered_pack_comes_first_and_one_that_cannot_be_rebuilt_waits() {
        let packs = [pack(1, &[4, 5, 6, 7]), pack(2, &[1, 5, 6, 7]), pack(3, &[1, 2, 6, 7]), pack(4, &[1, 2, 3, 7])];
        let pass = pass(&without(&[1, 2, 3]), packs);
        assert_eq!(pass.tally, Tally { packs: 4, fragments: 10, short_packs: 3, waiting_packs: 1, crowded_packs: 0 });
        assert_eq!(pass.repairs.iter().map(|repair| repair.view.pack).collect::<Vec<_>>(), [3, 2]);
        assert_eq!(pass.repairs[0].rebuild.as_ref().unwrap().indexes, [4, 5]);
        // Device 5 has not been asked for anything yet.
        let balanced = Rebuild { sources: vec![(5, 1), (6, 2), (7, 3)], indexes: vec![4], takers: vec![4] };
        assert_eq!(pass.repairs[1].rebuild, Some(balanced));
    }

    #[test]
    fn a_spare_fragment_is_promoted_instead_of_a_rebuild() {
        let mut view = pack(1, &[1, 2, 3, 4, 5]);
        view.fragments[4].is_core = false;
        let pass = pass(&without(&[1]), [view]);
        assert_eq!(pass.repairs[0].promotions, [(5, 4)]);
        assert_eq!(pass.repairs[0].rebuild, None);
    }

    #[test]
    fn a_precaution_is_taken_once_and_is_no_shortage() {
        let assessment = assessment(|device, member| {
            member.is_online = device != 1;
            let gone = Probability(if member.is_online { 0.0 } else { 0.04 });
            member.fate = Fate { gone, suspicion: gone, availability: Probability(0.3) };
            member.wish = None;
        });
        let first = pass(&assessment, [pack(1, &[1, 2, 3, 4])]);
        assert_eq!(first.tally, Tally { packs: 1, fragments: 4, ..Tally::default() });
        assert_eq!(first.repairs[0].rebuild.as_ref().unwrap().indexes, [4]);
        let mut with_spare = pack(1, &[1, 2, 3, 4, 5]);
        with_spare.fragments[4].is_core = false;
        assert!(pass(&assessment, [with_spare]).repairs.is_empty());
    }

    #[test]
    fn a_new_pack_is_left_to_its_owner_and_one_that_failed_is_not_tried_again() {
        let fresh = pass(&without(&[]), [PackView { first_seen: Some(NOW), ..pack(1, &[1, 2]) }]);
        assert!(fresh.has_deferred && fresh.repairs.is_empty() && fresh.tally.short_packs == 0);
        let failures = HashMap::from([(1, Failure::NoRoom), (2, Failure::Other)]);
        let again = Pass::over(&without(&[]), [pack(1, &[1, 2]), pack(2, &[1, 2])], failures, &mut rng());
        assert!(again.repairs.is_empty());
        assert_eq!((again.tally.short_packs, again.tally.crowded_packs), (2, 1));
    }

    #[test]
    fn a_surplus_fragment_is_demoted_unless_it_is_the_only_one_at_another_site() {
        let assessment =
            assessment(|device, member| member.site = Some(if device == 6 { "far" } else { "near" }.into()));
        let pass = pass(&assessment, [pack(1, &[1, 2, 3, 4, 5, 6])]);
        let demoted: Vec<_> = pass.demotions.iter().map(|demotion| (demotion.holder, demotion.target)).collect();
        assert_eq!(demoted, [(5, 4)]);
    }

    #[test]
    fn an_accused_device_is_not_trusted_with_a_repair() {
        let mut assessment = without(&[]);
        let rebuild = Rebuild { sources: vec![(1, 0)], indexes: vec![1], takers: vec![2] };
        assert_eq!(choose_repairer(&assessment, &rebuild), Some(2));
        assessment.accused.insert(2);
        assert_eq!(choose_repairer(&assessment, &rebuild), Some(1));
        assessment.accused.insert(1);
        assert_eq!(choose_repairer(&assessment, &rebuild), None);
    }
}
