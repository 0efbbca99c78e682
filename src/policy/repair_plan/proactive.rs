//! Proactive repair: which packs get spare fragments next, and who makes them.

use std::collections::{HashMap, HashSet};

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use super::assessment::{Assessment, Member};
use super::view::{Ids, PackView, Rebuild, Shape};
use crate::policy::placement::room_for;
use crate::policy::repair::{Loads, spare_need};

/// Some jobs download while the rest upload, so that waiting for a busy holder leaves no budget unused.
pub const JOBS_PER_REPAIRER: usize = 5;
pub const DOWNLOADS_PER_REPAIRER: usize = 2;
/// One decode pays for several fragments.
pub const MINTED_PER_JOB: usize = 3;
const QUEUE_LENGTH: usize = 512;

pub struct Queued<I: Ids> {
    /// The pack with the lowest is the most deserving.
    place: isize,
    view: PackView<I>,
    /// How many more fragments the pack may get.
    allowed: usize,
}

/// The packs that most deserve spare fragments, the most deserving last.
pub fn queue<I: Ids>(
    assessment: &Assessment<I>,
    packs: impl IntoIterator<Item = PackView<I>>,
    rng: &mut impl Rng,
) -> Vec<Queued<I>> {
    let mut queue = Vec::new();
    if assessment.members.values().filter(|member| member.is_online && has_budget(member)).count() < 2 {
        return queue;
    }
    for view in packs {
        let code = view.pack.code();
        let Some((place, allowed)) = spare_need(code, &assessment.fates(&view, |_| true)) else { continue };
        // A pack with fewer fragments than it was written with is reactive repair's, or its owner's.
        let is_ready = !assessment.is_fresh(&view) && view.fragments.len() >= code.total.into();
        if is_ready && assessment.sources(&view, has_budget).is_some() && !takers(assessment, &view, rng).is_empty() {
            queue.push(Queued { place, view, allowed });
        }
        if queue.len() >= 8 * QUEUE_LENGTH {
            shorten(&mut queue, rng);
        }
    }
    shorten(&mut queue, rng);
    queue.reverse();
    queue
}

fn shorten<I: Ids>(queue: &mut Vec<Queued<I>>, rng: &mut impl Rng) {
    queue.sort_by_cached_key(|queued| (queued.place, rng.random::<u32>()));
    queue.truncate(QUEUE_LENGTH);
}

fn has_budget<Owner>(member: &Member<Owner>) -> bool {
    member.budget > 0
}

/// A full store is asked to evict only for a pack that is less available than its owner wishes.
fn takers<I: Ids>(assessment: &Assessment<I>, view: &PackView<I>, rng: &mut impl Rng) -> Vec<I::Device> {
    let may_evict = assessment.is_below_wish(view);
    let room_of = |member: &Member<I::Owner>| {
        if !has_budget(member) {
            0
        } else if may_evict {
            // The room that eviction gives counts for little, so that a store with free space is preferred.
            member.free_bytes.max(member.core_bytes.min(room_for(2 * view.pack.bytes())))
        } else {
            member.free_bytes
        }
    };
    assessment.takers(view, |_| true, room_of, rng)
}

pub struct Assignment<I: Ids> {
    pub repairer: I::Device,
    pub view: PackView<I>,
    pub rebuild: Rebuild<I::Device>,
}

pub struct Schedule<I: Ids> {
    pub queue: Vec<Queued<I>>,
    /// The repairer of each pack that is being worked on.
    running: HashMap<I::PackId, I::Device>,
    /// The packs that were tried without success since the holders were last heard.
    resting: HashSet<I::PackId>,
    loads: Loads<I::Device>,
}

impl<I: Ids> Default for Schedule<I> {
    fn default() -> Self {
        Self { queue: Vec::new(), running: HashMap::new(), resting: HashSet::new(), loads: Loads::default() }
    }
}

impl<I: Ids> Schedule<I> {
    pub fn succeeded(&mut self, pack: I::PackId) {
        self.running.remove(&pack);
    }

    pub fn failed(&mut self, pack: I::PackId) {
        self.running.remove(&pack);
        self.resting.insert(pack);
    }

    pub fn forget_failures(&mut self) {
        self.resting.clear();
    }

    /// Gives each idle repairer the most deserving pack that it can take a fragment of.
    pub fn assign(&mut self, assessment: &Assessment<I>, rng: &mut impl Rng) -> Vec<Assignment<I>> {
        self.queue.retain(|queued| {
            let pack = queued.view.pack.id();
            !self.running.contains_key(&pack) && !self.resting.contains(&pack)
        });
        let mut assignments = Vec::new();
        for at in (0..self.queue.len()).rev() {
            let view = &self.queue[at].view;
            let mut takers = takers(assessment, view, rng);
            let may_repair = |device: &I::Device| self.is_idle(*device) && !assessment.accused.contains(device);
            let Some(first) = takers.iter().position(may_repair) else { continue };
            let Some(mut sources) = assessment.sources(view, has_budget) else { continue };
            takers[..=first].rotate_right(1);
            let repairer = takers[0];
            let Queued { view, allowed, .. } = self.queue.remove(at);
            self.loads.balance(&mut sources, view.pack.code().needed, view.pack.fragment_bytes());
            self.running.insert(view.pack.id(), repairer);
            let indexes = unused_indexes(&view, MINTED_PER_JOB.min(allowed), rng);
            assignments.push(Assignment { repairer, view, rebuild: Rebuild { sources, indexes, takers } });
        }
        assignments
    }

    fn is_idle(&self, device: I::Device) -> bool {
        self.running.values().filter(|&&repairer| repairer == device).count() < JOBS_PER_REPAIRER
    }
}

/// They are drawn at random, so that they do not meet the index that a reactive repair or the owner takes meanwhile.
fn unused_indexes<I: Ids>(view: &PackView<I>, count: usize, rng: &mut impl Rng) -> Vec<u8> {
    let is_unused = |index: &u8| view.fragments.iter().all(|fragment| fragment.index != *index);
    let mut indexes: Vec<_> = (view.pack.code().total..=u8::MAX).filter(is_unused).collect();
    indexes.shuffle(rng);
    indexes.truncate(count);
    indexes
}

#[cfg(test)]
mod tests {
    use super::super::samples::{CODE, NOW, Numbers, assessment, pack, rng, without};
    use super::*;

    #[test]
    fn the_pack_with_fewest_goes_first_and_short_new_or_saturated_ones_not_at_all() {
        let packs = [
            pack(1, &[1, 2, 3, 4]),
            pack(2, &[1, 2, 3, 4, 5]),
            pack(3, &[1, 2, 3]),
            pack(4, &[1, 2, 3, 4, 5, 6]),
            PackView { first_seen: Some(NOW), ..pack(5, &[1, 2, 3, 4]) },
        ];
        let assessment = without(&[]);
        let mut schedule = Schedule { queue: queue(&assessment, packs, &mut rng()), ..Schedule::default() };
        let assigned = schedule.assign(&assessment, &mut rng());
        let counts: Vec<_> = assigned.iter().map(|job| (job.view.pack, job.rebuild.indexes.len())).collect();
        assert_eq!(counts, [(1, 2), (2, 1)]);
        assert!(assigned.iter().flat_map(|job| &job.rebuild.indexes).all(|&index| index >= CODE.total));
    }

    #[test]
    fn a_repairer_gets_a_few_jobs_at_once_and_a_pack_that_failed_rests() {
        let assessment = assessment(|device, member| {
            if device > 5 {
                member.budget = 0;
            }
        });
        let assign = |schedule: &mut Schedule<Numbers>, ids: &[u32]| {
            schedule.queue = queue(&assessment, ids.iter().map(|&id| pack(id, &[1, 2, 3, 4])), &mut rng());
            schedule.assign(&assessment, &mut rng())
        };
        let mut schedule = Schedule::default();
        let first = assign(&mut schedule, &[1, 2, 3, 4, 5, 6, 7]);
        assert_eq!(first.iter().map(|job| job.repairer).collect::<Vec<_>>(), [5; JOBS_PER_REPAIRER]);
        let failed = first[0].view.pack;
        schedule.failed(failed);
        assert!(assign(&mut schedule, &[failed]).is_empty());
        schedule.forget_failures();
        assert_eq!(assign(&mut schedule, &[failed]).len(), 1);
    }
}
