//! Gathers the facts for the repair policies: the map, and what is believed about each holder. Its work blocks.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use tokio::sync::watch;

use super::fragment_map::{FailedAudits, Report, SharedMap};
use super::view::{Assessment, PackView};
use crate::circle::{Circle, Peers};
use crate::cluster::accusations::Accusations;
use crate::cluster::timing::{fresh_for, settle};
use crate::cluster::wards::has_ended;
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::keys::Keys;
use crate::format::membership::Card;
use crate::format::wire::{Rating, Room};
use crate::heads::Heads;
use crate::policy::Probability;
use crate::policy::repair::Fate;
use crate::policy::repair_plan::assessment::{Attendance, Hearing, Member, Unreported};
use crate::repository::index::HolderRecords;
use crate::settings::Settings;
use crate::store::fragments::Store;

pub struct Assessor {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) store: Arc<Store>,
    pub(super) heads: Heads,
    pub(super) map: Arc<SharedMap>,
    pub(super) accusations: Arc<Accusations>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) holder_records: Arc<HolderRecords>,
}

/// What is known of a member apart from its inventory.
struct Sighting {
    device: DeviceId,
    owner: OwnerId,
    card: Option<Arc<Card>>,
    fate: Fate,
    is_online: bool,
    /// For how long it has been online, or offline, if that began in this run.
    lasted: Option<std::time::Duration>,
}

impl Assessor {
    /// The devices that this one has accused, or any holder that it has heard from as a steward.
    pub fn accused(&self) -> BTreeSet<DeviceId> {
        let mut accused = self.accusations.all();
        accused.extend(self.map.lock().accused());
        accused
    }

    pub fn assess(&self) -> Assessment {
        let settings = self.settings.borrow().clone();
        let sightings = self.sightings(&settings);
        let accused = self.accused();
        let clusters = self.circle.roster().clusters.clone();
        let wards = clusters.residents(clusters.posts(self.keys.owner));
        let homes = wards.into_iter().map(|owner| (owner, clusters.homes(owner).collect())).collect();
        let map = self.map.lock();
        let now = map.now();
        let mut members = HashMap::new();
        for Sighting { device, owner, card, fate, is_online, lasted } in sightings {
            let report = map.report(device);
            let first_hand = report.and_then(|report| report.first_hand.as_ref());
            let Room { free_bytes, core_bytes } = first_hand.map(|heard| heard.room).unwrap_or_default();
            let offers_space = card.as_ref().is_some_and(|card| card.offer_bytes > 0);
            let since = lasted.map(|lasted| now.saturating_sub(lasted));
            let attendance = if is_online { Attendance::Online(since) } else { Attendance::Away(since) };
            let unreported = Unreported::of(hearing(report), attendance, 2 * settle(&settings));
            let member = Member {
                owner,
                posts: clusters.posts(owner).collect(),
                fate,
                is_online,
                offers_space,
                wish: card.as_ref().map(|card| card.wish),
                site: card.and_then(|card| card.site.clone()),
                free_bytes,
                core_bytes,
                budget: first_hand.map_or(0, |heard| heard.budget),
                unreported: unreported.filter(|_| offers_space),
            };
            members.insert(device, member);
        }
        drop(map);
        Assessment::new(members, homes, accused, now, fresh_for(&settings))
    }

    fn sightings(&self, settings: &Settings) -> Vec<Sighting> {
        let mut sightings = Vec::new();
        for peer in self.peers.acquaintances() {
            sightings.push(Sighting {
                device: peer.device,
                owner: peer.owner,
                fate: Fate::new(peer.away, peer.gone_when_heard, peer.availability, settings.typical_downtime),
                is_online: peer.is_online && !self.holder_records.get(peer.device).is_storeless,
                lasted: peer.lasted,
                card: peer.card,
            });
        }
        let card = self.circle.roster().shared_card(self.keys.device).cloned();
        sightings.push(Sighting {
            device: self.keys.device,
            owner: self.keys.owner,
            card,
            fate: Fate::present(self.peers.own_availability()),
            is_online: self.store.problem().is_none(),
            lasted: None,
        });
        sightings
    }

    /// Every pack of some owners that has not ended. The map is locked for one bucket at a time.
    pub fn packs(&self, assessment: &Assessment, wards: BTreeSet<OwnerId>) -> impl Iterator<Item = PackView> {
        let all = (0..=u8::MAX).flat_map(|bucket| self.map.lock().packs(bucket, FailedAudits::LeftOut));
        all.filter(move |view| wards.contains(&view.owner)).filter_map(|mut view| {
            view.fragments.retain(|fragment| assessment.members.contains_key(&fragment.holder));
            let counts = !view.fragments.is_empty() && !has_ended(&self.circle, &self.heads, view.owner, view.pack.id);
            counts.then_some(view)
        })
    }

    /// How available each pack is, with `holder` and without it.
    pub fn rate(&self, packs: Vec<(OwnerId, PackId)>, holder: DeviceId) -> Vec<Rating> {
        let assessment = self.assess();
        let rate = |(owner, pack)| {
            let view = self.map.lock().pack(owner, pack, FailedAudits::LeftOut);
            view.map_or((Probability(0.0), Probability(0.0)), |view| assessment.rating(&view, holder))
        };
        packs.into_iter().map(rate).collect()
    }
}

fn hearing(report: Option<&Report>) -> Hearing {
    match report.map(|report| &report.first_hand) {
        None => Hearing::Never,
        Some(None) => Hearing::SecondHand,
        Some(Some(first_hand)) => Hearing::At(first_hand.heard_at),
    }
}
