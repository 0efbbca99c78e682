//! Who leads each cluster that this device holds in, and so whose packs it looks after.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Cluster, look_interval};
use crate::format::ids::{DeviceId, OwnerId};
use crate::policy::election::{Candidate, Contact, stewards};

const LONGEST_SETTLE: Duration = Duration::from_secs(60);
/// A pack's fragments land seconds apart, however short the heartbeat is.
const LEAST_FRESH: Duration = Duration::from_secs(5);

impl Cluster {
    /// How long a change in who is online must last before the master changes.
    pub(super) fn settle(&self) -> Duration {
        self.remote.settings.borrow().heartbeat.min(LONGEST_SETTLE)
    }

    /// How long a new pack is left to its owner.
    pub(super) fn fresh_for(&self) -> Duration {
        self.settle().max(LEAST_FRESH)
    }

    /// For each cluster the master, then its successors, as this device sees them now.
    pub(super) fn elect(&self) -> BTreeMap<OwnerId, Vec<DeviceId>> {
        let (net, settle) = (&self.remote.net, self.settle());
        let (others, watched, me) = (net.acquaintances(), net.watched(), &net.keys);
        let mut all: Vec<_> = others
            .iter()
            .map(|peer| {
                let lasted = peer.lasted.unwrap_or(Duration::MAX);
                let contact =
                    if peer.connection.is_some() { Contact::OnlineFor(lasted) } else { Contact::AwayFor(lasted) };
                (peer.device, peer.owner, contact)
            })
            .collect();
        let roster = net.circle.roster();
        all.extend(roster.is_member(me.device).then_some((me.device, me.owner, Contact::OnlineFor(watched))));
        let (mut masters, mut elected) = (self.masters.lock(), BTreeMap::new());
        for cluster in roster.clusters.posts(me.owner) {
            let candidate = |&(id, owner, contact): &(DeviceId, OwnerId, Contact)| {
                let fitness = roster.card(id).filter(|_| roster.clusters.holds_in(owner, cluster))?.fitness;
                Some(Candidate { id, is_resident: roster.clusters.lives_in(owner, cluster), fitness, contact })
            };
            // A device that has only just woken has no incumbent worth keeping.
            let incumbent = masters.remove(&cluster).filter(|_| watched >= settle);
            let chosen = stewards(&all.iter().filter_map(candidate).collect::<Vec<_>>(), incumbent, settle);
            masters.extend(chosen.first().map(|&master| (cluster, master)));
            elected.insert(cluster, chosen);
        }
        let master = roster.clusters.homes(me.owner).next().and_then(|home| masters.get(&home).copied());
        let is_at_work = |&(id, _, contact): &(DeviceId, OwnerId, Contact)| {
            Some(id) == master && matches!(contact, Contact::OnlineFor(time) if time >= settle)
        };
        let has_other_owner = others.iter().any(|peer| peer.owner != me.owner);
        self.remote.has_master.store(has_other_owner && all.iter().any(is_at_work), Ordering::Relaxed);
        *net.master.lock() = master;
        elected
    }

    /// Those of this device's own cluster.
    pub fn stewards(&self) -> Vec<DeviceId> {
        let home = self.remote.net.circle.roster().clusters.homes(self.remote.keys.owner).next();
        home.and_then(|home| self.elect().remove(&home)).unwrap_or_default()
    }

    /// The clusters in whose line of stewards this device has a place that `is_wanted`. The master's is 0.
    pub(super) fn posts_at(&self, is_wanted: impl Fn(usize) -> bool) -> Vec<OwnerId> {
        let place = |line: &[DeviceId]| line.iter().position(|&it| it == self.remote.keys.device);
        let posts = self.elect().into_iter().filter(|(_, line)| place(line).is_some_and(&is_wanted));
        posts.map(|(cluster, _)| cluster).collect()
    }

    /// The residents of those clusters.
    pub(super) fn wards_at(&self, is_wanted: impl Fn(usize) -> bool) -> BTreeSet<OwnerId> {
        let posts = self.posts_at(is_wanted);
        self.remote.net.circle.roster().clusters.residents(posts.into_iter())
    }

    pub(super) fn is_steward(&self) -> bool {
        !self.posts_at(|_| true).is_empty()
    }

    /// A steward that has just started or woken first looks around.
    pub(super) fn is_acting_at(&self, place: usize) -> bool {
        let net = &self.remote.net;
        let is_awake = net.watched() >= self.settle() && !net.is_drowsy(look_interval(&self.remote.settings()));
        !self.posts_at(|it| it == place).is_empty() && is_awake
    }

    pub(super) fn is_acting_master(&self) -> bool {
        self.is_acting_at(0)
    }
}
