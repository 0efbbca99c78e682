//! What is believed about each holder at one moment, and what follows from that for a pack.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::Duration;

use rand::Rng;

use super::view::{Ids, PackView, Shape, can_rebuild};
use crate::policy::copies::{Fragment, distinct};
use crate::policy::placement::{Candidate, rank};
use crate::policy::probability::Probability;
use crate::policy::redundancy::{Code, Plan, Wish};
use crate::policy::repair::{self, Fate};

/// A job must fit in one request.
const MAX_SOURCES: usize = 256;
const MAX_TAKERS: usize = 32;

pub struct Member<Owner> {
    pub owner: Owner,
    /// The clusters that it holds in.
    pub posts: Vec<Owner>,
    pub fate: Fate,
    /// It is online, and its store works.
    pub is_online: bool,
    pub offers_space: bool,
    pub wish: Option<Wish>,
    pub site: Option<String>,
    pub free_bytes: u64,
    /// The room that it has if it evicts every spare fragment.
    pub core_bytes: u64,
    /// Its budget for proactive repair, in bytes a second.
    pub budget: u64,
    /// The time in which it may have taken fragments without reporting them.
    pub unreported: Option<Unreported>,
}

impl<Owner: PartialEq> Member<Owner> {
    fn holds_in(&self, clusters: &[Owner]) -> bool {
        clusters.iter().any(|cluster| self.posts.contains(cluster))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unreported {
    Always,
    During(Range<Duration>),
}

/// What the map has of one holder's inventory.
#[derive(Clone, Copy, Debug)]
pub enum Hearing {
    Never,
    /// The inventory is from an earlier run, or from another steward.
    SecondHand,
    At(Duration),
}

/// Whether a holder is online with its store, and since when that has been so, if it began in this run.
#[derive(Clone, Copy, Debug)]
pub enum Attendance {
    Online(Option<Duration>),
    Away(Option<Duration>),
}

impl Unreported {
    /// `slack` allows for the time that it takes to report a fragment, and to notice a silence.
    pub fn of(hearing: Hearing, attendance: Attendance, slack: Duration) -> Option<Self> {
        let fell_silent = match (hearing, attendance) {
            (Hearing::Never, _) => return Some(Self::Always),
            (Hearing::At(_), Attendance::Online(_)) => return None,
            (_, Attendance::Online(since) | Attendance::Away(since)) => since?,
        };
        let mut from = fell_silent.saturating_sub(slack);
        if let Hearing::At(heard_at) = hearing {
            from = from.min(heard_at);
        }
        Some(Self::During(from..fell_silent + slack))
    }

    fn covers(&self, first_seen: Option<Duration>) -> bool {
        match self {
            Self::Always => true,
            Self::During(time) => first_seen.is_some_and(|seen| time.contains(&seen)),
        }
    }
}

/// What one owner's packs are held to. Each of the owner's devices has its own wish.
struct Standard {
    plans: Vec<(Wish, Plan)>,
    typical_availability: Probability,
    holders: usize,
}

impl Standard {
    fn new(wishes: Vec<Wish>, holders: &[Probability]) -> Self {
        let sum: f64 = holders.iter().map(|availability| availability.0).sum();
        Self {
            plans: wishes.into_iter().map(|wish| (wish, Plan::new(wish, holders))).collect(),
            typical_availability: Probability(sum / holders.len().max(1) as f64),
            holders: holders.len(),
        }
    }
}

pub struct Assessment<I: Ids> {
    pub members: HashMap<I::Device, Member<I::Owner>>,
    /// These devices are not trusted with a repair.
    pub accused: BTreeSet<I::Device>,
    standards: HashMap<I::Owner, Standard>,
    /// The clusters that each owner lives in.
    homes: HashMap<I::Owner, Vec<I::Owner>>,
    /// The members that have an `unreported` time.
    silent: Vec<I::Device>,
    now: Duration,
    fresh_for: Duration,
}

impl<I: Ids> Assessment<I> {
    /// `fresh_for` is how long a new pack is left to its owner.
    pub fn new(
        members: HashMap<I::Device, Member<I::Owner>>,
        homes: HashMap<I::Owner, Vec<I::Owner>>,
        accused: BTreeSet<I::Device>,
        now: Duration,
        fresh_for: Duration,
    ) -> Self {
        let mut wishes = HashMap::<I::Owner, Vec<Wish>>::new();
        for member in members.values().filter(|member| homes.contains_key(&member.owner)) {
            wishes.entry(member.owner).or_default().extend(member.wish);
        }
        let mut standards = HashMap::new();
        for (owner, wishes) in wishes {
            let is_holder = |member: &&Member<I::Owner>| {
                member.offers_space
                    && member.owner != owner
                    && !member.fate.gone.means_gone()
                    && member.holds_in(&homes[&owner])
            };
            let holders: Vec<_> = members.values().filter(is_holder).map(|member| member.fate.availability).collect();
            standards.insert(owner, Standard::new(wishes, &holders));
        }
        let silent = members.iter().filter(|(_, member)| member.unreported.is_some());
        let silent = silent.map(|(&device, _)| device).collect();
        Self { members, accused, standards, homes, silent, now, fresh_for }
    }

    pub fn is_online(&self, device: I::Device) -> bool {
        self.members.get(&device).is_some_and(|member| member.is_online)
    }

    /// A pack that has only just appeared may still be on its way to its other holders.
    pub fn is_fresh(&self, view: &PackView<I>) -> bool {
        view.first_seen.is_some_and(|seen| self.now.saturating_sub(seen) < self.fresh_for)
    }

    fn homes(&self, owner: I::Owner) -> &[I::Owner] {
        self.homes.get(&owner).map_or(&[], Vec::as_slice)
    }

    /// One fate for each distinct fragment among those that `counts`. A fragment is gone only if its twins are too.
    pub fn fates(&self, view: &PackView<I>, counts: impl Fn(&Fragment<I::Device>) -> bool) -> Vec<Fate> {
        let needed = view.pack.code().needed;
        let with_fate = |it: &Fragment<I::Device>| Some((it.index, it.holder, self.members.get(&it.holder)?.fate));
        let mut held: Vec<_> =
            view.fragments.iter().filter(|fragment| counts(fragment)).filter_map(with_fate).collect();
        held.sort_unstable_by_key(|&(index, holder, _)| (index, holder));
        let fate_of = |(holder, index)| {
            let twins = held.iter().filter(|&&(at, other, _)| at == index && (needed > 1 || other == holder));
            twins.map(|&(.., fate)| fate).reduce(Fate::with_twin)
        };
        let counted = distinct(needed, held.iter().map(|&(index, holder, _)| (holder, index)));
        counted.into_iter().filter_map(fate_of).collect()
    }

    /// The fates of the core fragments. Those that a pack was written with, and that nobody has reported, may be on a
    /// holder that fell silent before it could say so; they share its fate.
    pub fn core_fates(&self, view: &PackView<I>) -> Vec<Fate> {
        let mut fates = self.fates(view, |fragment| fragment.is_core);
        let lacking = usize::from(view.pack.code().total).saturating_sub(fates.len());
        if lacking == 0 {
            return fates;
        }
        let mut possible = Vec::new();
        for device in &self.silent {
            let member = &self.members[device];
            let may_have_one = member.unreported.as_ref().is_some_and(|time| time.covers(view.first_seen))
                && member.owner != view.owner
                && member.holds_in(self.homes(view.owner))
                && view.fragments.iter().all(|fragment| fragment.holder != *device);
            if may_have_one {
                possible.push(member.fate);
            }
        }
        possible.sort_by(|a, b| b.gone.0.total_cmp(&a.gone.0));
        fates.extend(possible.into_iter().take(lacking));
        fates
    }

    /// The owner's own target, [`Plan::target`], raised if this pack's holders are less available than is wished.
    pub fn target(&self, view: &PackView<I>, fates: &[Fate]) -> usize {
        let code = view.pack.code();
        let Some(standard) = self.standards.get(&view.owner) else { return code.total.into() };
        let is_with_owner = |fragment: &&Fragment<I::Device>| {
            let member = self.members.get(&fragment.holder);
            member.is_some_and(|member| member.owner == view.owner && !member.fate.gone.means_gone())
        };
        let holders = standard.holders + view.fragments.iter().filter(is_with_owner).count();
        let target_of = |(wish, plan): &(Wish, Plan)| {
            let mut total = plan.target(code);
            let mut most = 0;
            if wish.total.is_none() {
                total = total.max(holders.min(code.total.into()) as u8);
                most = holders;
            }
            repair::target(Code { total, ..code }, fates, standard.typical_availability, wish.availability, most)
        };
        standard.plans.iter().map(target_of).max().unwrap_or(code.total.into())
    }

    fn availability(&self, view: &PackView<I>, counts: impl Fn(&Fragment<I::Device>) -> bool) -> Probability {
        repair::availability(view.pack.code().needed, &self.fates(view, counts))
    }

    /// The pack's availability as it is, and without one holder.
    pub fn rating(&self, view: &PackView<I>, holder: I::Device) -> (Probability, Probability) {
        (self.availability(view, |_| true), self.availability(view, |fragment| fragment.holder != holder))
    }

    pub fn is_below_wish(&self, view: &PackView<I>) -> bool {
        let availability = self.availability(view, |_| true);
        let plans = self.standards.get(&view.owner).map_or(&[][..], |standard| &standard.plans);
        plans.iter().any(|(wish, _)| availability < wish.availability)
    }

    /// The fragments that can be fetched now, if they are enough to rebuild the pack.
    pub fn sources(
        &self,
        view: &PackView<I>,
        can_send: impl Fn(&Member<I::Owner>) -> bool,
    ) -> Option<Vec<(I::Device, u8)>> {
        let is_at_hand = |fragment: &&Fragment<I::Device>| {
            self.members.get(&fragment.holder).is_some_and(|member| member.is_online && can_send(member))
        };
        let at_hand = view.fragments.iter().filter(is_at_hand).take(MAX_SOURCES);
        let sources: Vec<_> = at_hand.map(|fragment| (fragment.holder, fragment.index)).collect();
        can_rebuild(view.pack.code(), &sources).then_some(sources)
    }

    /// Who can take another fragment, best first. The owner's own machines are its own business.
    pub fn takers(
        &self,
        view: &PackView<I>,
        is_in_the_way: impl Fn(&Fragment<I::Device>) -> bool,
        room_of: impl Fn(&Member<I::Owner>) -> u64,
        rng: &mut impl Rng,
    ) -> Vec<I::Device> {
        let homes = self.homes(view.owner);
        let mut candidates = Vec::new();
        let mut used_sites = Vec::new();
        for (&id, member) in &self.members {
            if view.fragments.iter().any(|fragment| fragment.holder == id && is_in_the_way(fragment)) {
                if member.fate.gone == Probability(0.0) {
                    used_sites.extend(member.site.clone());
                }
            } else if member.is_online && member.offers_space && member.owner != view.owner && member.holds_in(homes) {
                candidates.push(Candidate { id, site: member.site.clone(), free_bytes: room_of(member) });
            }
        }
        let mut takers = rank(candidates, used_sites, view.pack.fragment_bytes(), rng);
        takers.truncate(MAX_TAKERS);
        takers
    }
}
