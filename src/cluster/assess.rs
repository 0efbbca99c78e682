//! Puts the map together with what is believed about each holder, as the input of the repair policies.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::Cluster;
use super::map::PackView;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::inventory::Rank;
use crate::format::wire::{Rating, Room, Source};
use crate::policy::Probability;
use crate::policy::placement::{Candidate, rank};
use crate::policy::redundancy::{Code, Plan, Wish};
use crate::policy::repair::{self, Fate};

pub struct Member {
    pub owner: OwnerId,
    /// The clusters that it holds in.
    posts: Vec<OwnerId>,
    pub fate: Fate,
    /// With a store that works.
    pub is_online: bool,
    offers: bool,
    pub site: Option<String>,
    pub room: Room,
    pub budget: u64,
    /// For a silent holder: the time in which it may have taken fragments without reporting them.
    unreported: Option<Unreported>,
}

enum Unreported {
    Always,
    Between(Instant, Instant),
}

impl Member {
    fn holds_in(&self, homes: &[OwnerId]) -> bool {
        homes.iter().any(|home| self.posts.contains(home))
    }
}

/// What one owner's packs are held to.
struct Standard {
    plans: Vec<(Wish, Plan)>,
    typical: Probability,
    holders: usize,
}

pub struct Assessment {
    pub members: HashMap<DeviceId, Member>,
    /// Not to be trusted with a repair.
    pub accused: BTreeSet<DeviceId>,
    standards: HashMap<OwnerId, Standard>,
    homes: HashMap<OwnerId, Vec<OwnerId>>,
    /// The members with an `unreported` time.
    silent: Vec<DeviceId>,
}

impl Cluster {
    pub(super) fn assess(&self) -> Assessment {
        let (remote, settings, now) = (&self.remote, self.remote.settings(), Instant::now());
        let peers = remote.net.acquaintances();
        let slack = 2 * self.settle();
        let own_card = remote.net.circle.roster().card(remote.keys.device).cloned();
        let own = (
            remote.keys.device,
            remote.keys.owner,
            own_card,
            Fate { gone: Probability(0.0), availability: remote.net.own_availability() },
        );
        let others = peers.iter().map(|peer| {
            (
                peer.device,
                peer.owner,
                peer.card.clone(),
                Fate::new(peer.away, peer.gone_when_heard, peer.availability, settings.typical_downtime),
            )
        });
        let (own_is_online, accused) = (remote.store.problem().is_none(), self.accused());
        let clusters = remote.net.circle.roster().clusters.clone();
        let wards = clusters.residents(clusters.posts(remote.keys.owner));
        let homes: HashMap<_, Vec<_>> = wards.into_iter().map(|it| (it, clusters.homes(it).collect())).collect();
        let map = self.map.lock();
        let (mut members, mut wishes) = (HashMap::new(), HashMap::<OwnerId, Vec<Wish>>::new());
        for (device, owner, card, fate) in others.chain([own]) {
            let (peer, report) = (peers.iter().find(|peer| peer.device == device), map.reports.get(&device));
            let is_online = peer.map_or(own_is_online, |peer| {
                peer.connection.is_some() && !remote.ledger.holders.get(device).is_storeless
            });
            let offers = card.as_ref().is_some_and(|card| card.offer_bytes > 0);
            let unreported = match (report, peer.and_then(|peer| now.checked_sub(peer.lasted?))) {
                _ if !offers || (is_online && report.is_some_and(|report| report.heard_at.is_some())) => None,
                (None, _) => Some(Unreported::Always),
                (Some(report), Some(fell_silent)) => {
                    let earliest = fell_silent.checked_sub(slack).unwrap_or(fell_silent);
                    Some(Unreported::Between(
                        report.heard_at.map_or(earliest, |heard| heard.min(earliest)),
                        fell_silent + slack,
                    ))
                }
                (Some(_), None) => None,
            };
            wishes.entry(owner).or_default().extend(card.as_ref().map(|card| card.wish));
            let (room, budget) = report.map_or_else(Default::default, |report| (report.room, report.budget));
            members.insert(
                device,
                Member {
                    owner,
                    posts: clusters.posts(owner).collect(),
                    fate,
                    is_online,
                    offers,
                    site: card.and_then(|card| card.site),
                    room,
                    budget,
                    unreported,
                },
            );
        }
        drop(map);
        wishes.retain(|owner, _| homes.contains_key(owner));
        let standard = |(owner, wishes): (OwnerId, Vec<Wish>)| {
            let is_holder = |member: &&Member| {
                member.offers
                    && member.owner != owner
                    && !member.fate.gone.means_gone()
                    && member.holds_in(&homes[&owner])
            };
            let holders: Vec<_> = members.values().filter(is_holder).map(|member| member.fate.availability).collect();
            let typical = Probability(holders.iter().map(|it| it.0).sum::<f64>() / holders.len().max(1) as f64);
            (
                owner,
                Standard {
                    plans: wishes.into_iter().map(|wish| (wish, Plan::new(wish, &holders))).collect(),
                    typical,
                    holders: holders.len(),
                },
            )
        };
        let standards = wishes.into_iter().map(standard).collect();
        let silent = members.iter().filter(|(_, it)| it.unreported.is_some()).map(|(&device, _)| device).collect();
        Assessment { accused, members, standards, homes, silent }
    }

    /// Visits every pack of some owners, a bucket at a time.
    pub(super) fn each_pack(
        &self,
        assessment: &Assessment,
        wards: &BTreeSet<OwnerId>,
        mut visit: impl FnMut(PackView),
    ) {
        for bucket in 0..=u8::MAX {
            let packs = self.map.lock().packs(bucket, false);
            for mut view in packs.into_iter().filter(|view| wards.contains(&view.owner)) {
                view.holdings.retain(|(source, _)| assessment.members.contains_key(&source.device));
                (!view.holdings.is_empty() && !self.has_ended(view.owner, view.pack.id)).then(|| visit(view));
            }
        }
    }
}

impl Assessment {
    pub fn is_online(&self, device: DeviceId) -> bool {
        self.members.get(&device).is_some_and(|member| member.is_online)
    }

    fn homes(&self, owner: OwnerId) -> &[OwnerId] {
        self.homes.get(&owner).map_or(&[], Vec::as_slice)
    }

    /// One for each distinct fragment among the holdings that `counts`. Whole copies are all distinct.
    pub fn fates(&self, view: &PackView, counts: impl Fn(Source, Rank) -> bool) -> Vec<Fate> {
        let mut fates = BTreeMap::<(u8, Option<DeviceId>), Fate>::new();
        for &(source, _) in view.holdings.iter().filter(|&&(source, rank)| counts(source, rank)) {
            let Some(fate) = self.members.get(&source.device).map(|member| member.fate) else { continue };
            let same = fates.entry((source.index, (view.pack.needed == 1).then_some(source.device)));
            same.and_modify(|known| known.gone.0 *= fate.gone.0).or_insert(fate);
        }
        fates.into_values().collect()
    }

    /// The core fragments. Those that a pack was written with, and that nobody has reported, may be on a holder
    /// that fell silent before it could say so; they share its fate.
    pub fn core_fates(&self, view: &PackView) -> Vec<Fate> {
        let mut fates = self.fates(view, |_, rank| rank == Rank::Core);
        let may_have = |(device, member): &(&DeviceId, &Member)| {
            let is_unreported = member.unreported.as_ref().is_some_and(|time| match *time {
                Unreported::Always => true,
                Unreported::Between(from, to) => view.first_seen.is_some_and(|seen| (from..to).contains(&seen)),
            });
            is_unreported
                && member.owner != view.owner
                && member.holds_in(self.homes(view.owner))
                && view.holdings.iter().all(|(source, _)| source.device != **device)
        };
        let lacking = usize::from(view.pack.total).saturating_sub(fates.len());
        let silent = self.silent.iter().filter(|_| lacking > 0).map(|device| (device, &self.members[device]));
        let mut possible: Vec<_> = silent.filter(may_have).map(|(_, member)| member.fate).collect();
        possible.sort_by(|a, b| b.gone.0.total_cmp(&a.gone.0));
        fates.extend(possible.into_iter().take(lacking));
        fates
    }

    pub fn target(&self, view: &PackView, fates: &[Fate]) -> usize {
        let (code, standard) = (view.pack.code(), self.standards.get(&view.owner));
        let is_owners = |member: &Member| member.owner == view.owner && !member.fate.gone.means_gone();
        let owners_holders =
            view.holdings.iter().filter(|(source, _)| self.members.get(&source.device).is_some_and(is_owners)).count();
        let targets = standard.into_iter().flat_map(|standard| {
            standard.plans.iter().map(|(wish, plan)| {
                let holders = standard.holders + owners_holders;
                let (least, most) =
                    if wish.total.is_some() { (0, 0) } else { (holders.min(code.total.into()) as u8, holders) };
                repair::target(
                    Code { total: plan.target(code).max(least), ..code },
                    fates,
                    standard.typical,
                    wish.availability,
                    most,
                )
            })
        });
        targets.max().unwrap_or(code.total.into())
    }

    pub fn rating(&self, view: &PackView, holder: DeviceId) -> Rating {
        let of = |fates: Vec<Fate>| repair::availability(view.pack.needed, &fates);
        (of(self.fates(view, |_, _| true)), of(self.fates(view, |source, _| source.device != holder)))
    }

    pub fn is_below_wish(&self, view: &PackView) -> bool {
        let (availability, _) = self.rating(view, DeviceId::default());
        self.standards
            .get(&view.owner)
            .is_some_and(|standard| standard.plans.iter().any(|(wish, _)| availability < wish.availability))
    }

    /// The fragments that can be fetched now, if they are enough to rebuild the pack.
    pub fn sources(&self, view: &PackView, can_send: impl Fn(&Member) -> bool) -> Option<Vec<Source>> {
        let can_send = |source: &Source| {
            self.members.get(&source.device).is_some_and(|member| member.is_online && can_send(member))
        };
        let sources: Vec<_> = view.holdings.iter().map(|(source, _)| *source).filter(can_send).take(256).collect();
        (sources.iter().map(|source| source.index).collect::<BTreeSet<_>>().len() >= view.pack.needed.into())
            .then_some(sources)
    }

    /// Who can take another fragment, best first. The owner's own machines are its own business. `room` is how
    /// much a member can take, and `has_one` says which holdings are in the way.
    pub fn takers(
        &self,
        view: &PackView,
        has_one: impl Fn(Rank) -> bool,
        room: impl Fn(DeviceId, &Member) -> u64,
    ) -> Vec<DeviceId> {
        let (mut candidates, mut used_sites, homes) = (Vec::new(), Vec::new(), self.homes(view.owner));
        for (&id, member) in &self.members {
            if view.holdings.iter().any(|&(source, rank)| source.device == id && has_one(rank)) {
                used_sites.extend(member.site.clone().filter(|_| member.fate.gone == Probability(0.0)));
            } else if member.is_online && member.offers && member.owner != view.owner && member.holds_in(homes) {
                candidates.push(Candidate { id, site: member.site.clone(), free_bytes: room(id, member) });
            }
        }
        let mut takers = rank(candidates, used_sites, view.pack.fragment_length(), &mut rand::rng());
        takers.truncate(32);
        takers
    }
}

/// A pack that has only just appeared may still be on its way to its other holders.
pub fn is_fresh(view: &PackView, fresh_for: Duration) -> bool {
    view.first_seen.is_some_and(|seen| seen.elapsed() < fresh_for)
}
