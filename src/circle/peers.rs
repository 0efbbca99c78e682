//! Who is online now, and the record of how often each member was there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::membership::Circle;
use super::own_presence::OwnPresence;
use super::peer::{Exclusion, Peer, Problem};
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table, id_in};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::membership::{Card, Certificate};
use crate::format::wire::Refusal;
use crate::policy::Probability;
use crate::policy::clusters::Clusters;
use crate::policy::election::Fitness;
use crate::policy::failure::Model;
use crate::policy::keepalive::Weibull;
use crate::policy::presence::{Presence, is_cut_off};
use crate::policy::reliance::is_given_up;
use crate::runtime::{Clock, Event, Events};
use crate::settings::Settings;

#[derive(Default)]
struct Record {
    presence: Presence,
    gone: Probability,
    gone_when_heard: Probability,
    is_online: bool,
    /// When it last came online or went offline, in this run.
    changed_at: Option<Instant>,
    problem: Option<Problem>,
    obstacle: Option<String>,
    standing: Standing,
}

/// What the last look has concluded of a member. Whether its fragments count depends on it.
#[derive(Clone, Copy, Default, PartialEq)]
struct Standing {
    was_seen: bool,
    is_given_up: bool,
}

impl Record {
    fn describe(&self, member: &Certificate, card: Option<&Arc<Card>>) -> Peer {
        Peer {
            device: member.device,
            owner: member.owner,
            name: member.name.clone(),
            card: card.cloned(),
            availability: self.presence.availability(),
            was_seen: self.presence.was_seen,
            away: self.presence.away,
            unheard: self.presence.unheard,
            gone: self.gone,
            gone_when_heard: self.gone_when_heard,
            lasted: self.changed_at.map(|at| at.elapsed()),
            is_online: self.is_online,
            problem: self.problem.clone(),
            obstacle: self.obstacle.clone(),
        }
    }

    /// Returns whether it has changed.
    fn renew_standing(&mut self, typical_downtime: Duration) -> bool {
        let silence = self.presence.away + self.presence.unheard;
        let is_given_up = is_given_up(self.gone, silence, typical_downtime);
        let standing = Standing { was_seen: self.presence.was_seen, is_given_up };
        std::mem::replace(&mut self.standing, standing) != standing
    }

    fn judge(&mut self, model: &Model) {
        #[cfg(any(test, feature = "simulation"))]
        if let Some(timeout) = crate::runtime::Baseline::timeout() {
            let after = |silence| Probability(if silence > timeout { 1.0 } else { 0.0 });
            self.gone_when_heard = after(self.presence.away);
            self.gone = after(self.presence.away + self.presence.unheard);
            return;
        }
        self.gone_when_heard = model.gone_probability(&self.presence);
        self.gone = self.gone_when_heard;
        // Being cut off teaches nothing, but it is no reason to go on calling the backup safe for ever.
        if !self.presence.unheard.is_zero() {
            let mut with_unheard = self.presence.clone();
            with_unheard.away += with_unheard.unheard;
            self.gone = model.gone_probability(&with_unheard);
        }
    }
}

pub struct Peers {
    circle: Arc<Circle>,
    db: Arc<Db<Rows>>,
    settings: watch::Receiver<Settings>,
    clock: Clock,
    events: Events,
    records: Mutex<BTreeMap<DeviceId, Record>>,
    own: Mutex<OwnPresence>,
    uptimes: Mutex<Weibull>,
    avoided: OnceLock<DeviceId>,
}

impl Peers {
    pub fn open(
        circle: Arc<Circle>,
        db: Arc<Db<Rows>>,
        settings: watch::Receiver<Settings>,
        clock: Clock,
        events: Events,
    ) -> io::Result<Self> {
        let own = OwnPresence::load(&db.lock())?;
        let mut records = BTreeMap::new();
        for (key, presence) in db.lock().all(Table::Presence)? {
            records.insert(DeviceId(id_in(&key)), Record { presence, ..Record::default() });
        }
        Ok(Self {
            circle,
            db,
            settings,
            clock,
            events,
            records: Mutex::new(records),
            own: Mutex::new(own),
            uptimes: Mutex::new(Weibull::PUBLISHED),
            avoided: OnceLock::new(),
        })
    }

    /// The other members that hold for this owner.
    pub fn own_holders(&self) -> Vec<Peer> {
        self.holders_of(self.circle.own_owner())
    }

    pub fn holders_of(&self, owner: OwnerId) -> Vec<Peer> {
        self.devices_of(|clusters| clusters.holders(clusters.homes(owner)))
    }

    /// All that this device keeps in touch with: its own holders, and the members of the clusters that it is lent to.
    pub fn acquaintances(&self) -> Vec<Peer> {
        self.devices_of(|clusters| clusters.holders(clusters.posts(self.circle.own_owner())))
    }

    /// The other devices of the chosen owners, without those that are expelled or avoided.
    pub fn devices_of(&self, owners: impl FnOnce(&Clusters<OwnerId>) -> BTreeSet<OwnerId>) -> Vec<Peer> {
        let own_device = self.circle.own_device();
        let roster = self.circle.roster();
        if roster.is_removed(own_device) {
            return Vec::new();
        }
        let owners = owners(&roster.clusters);
        let records = self.records.lock();
        let unknown = Record::default();
        let mut peers = Vec::new();
        for owner in owners.into_iter().filter(|&owner| self.circle.welcomes(owner)) {
            for member in roster.members_of(owner) {
                if member.device != own_device && self.avoided.get() != Some(&member.device) {
                    let record = records.get(&member.device).unwrap_or(&unknown);
                    peers.push(record.describe(member, roster.shared_card(member.device)));
                }
            }
        }
        peers
    }

    pub fn is_online(&self, device: DeviceId) -> bool {
        self.records.lock().get(&device).is_some_and(|record| record.is_online)
    }

    pub fn was_seen(&self, device: DeviceId) -> bool {
        self.records.lock().get(&device).is_some_and(|record| record.presence.was_seen)
    }

    /// Leaves a member out from now on, as a drill does with the machine that it stands in for. Only the first counts.
    pub fn avoid(&self, device: DeviceId) {
        self.avoided.get_or_init(|| device);
    }

    /// Whether some holder says that this device was removed.
    pub fn is_refused(&self) -> bool {
        self.own_holders().iter().any(|peer| peer.problem == Some(Problem::Refused(Refusal::Removed)))
    }

    /// Says whether this device is out of the circle. A removed one learns that only from refusals.
    pub fn exclusion(&self) -> Option<Exclusion> {
        let is_shut_out = self.is_refused() && self.own_holders().iter().all(|peer| !peer.is_online);
        let roster = self.circle.roster();
        if is_shut_out || roster.is_removed(self.circle.own_device()) {
            Some(Exclusion::Removed)
        } else if roster.is_expelled(self.circle.own_owner()) {
            Some(Exclusion::Expelled)
        } else {
            None
        }
    }

    /// Takes the network's word on a member. Both facts change in one step, so that no reader sees one without the
    /// other.
    pub fn set_status(&self, device: DeviceId, is_online: bool, problem: Option<Problem>) {
        let mut records = self.records.lock();
        let record = records.entry(device).or_default();
        if record.is_online == is_online && record.problem == problem {
            return;
        }
        if record.is_online != is_online {
            tracing::debug!(%device, is_online, "a member's presence has changed");
            record.changed_at = Some(Instant::now());
        }
        record.is_online = is_online;
        record.problem = problem;
        drop(records);
        self.events.emit(Event::Presence);
    }

    /// Ends the absence of a member that is back with its store.
    pub fn note_return(&self, device: DeviceId) {
        let mut records = self.records.lock();
        let record = records.entry(device).or_default();
        record.presence.observe(true, Duration::ZERO);
        record.gone = Probability::default();
        record.gone_when_heard = Probability::default();
        drop(records);
        self.events.emit(Event::Presence);
    }

    /// Notes why the last dial to a member failed, or that it did not.
    pub fn set_obstacle(&self, device: DeviceId, obstacle: Option<String>) {
        self.records.lock().entry(device).or_default().obstacle = obstacle;
    }

    /// Drops what is in memory of a device that only passed by.
    pub fn forget(&self, device: DeviceId) {
        self.records.lock().remove(&device);
    }

    /// Notes that another device has connected to this one without help.
    pub fn note_reachable(&self) {
        self.own.lock().note_reachable();
    }

    /// Notes that a member of another cluster has answered, which shows that this device is not cut off.
    pub fn note_visit(&self) {
        self.own.lock().note_visit();
    }

    /// Adds the time since the last look to every record. `planned` is how long that should have been.
    /// `is_useless` names the members that are online but as good as away.
    pub fn observe(&self, planned: Duration, typical_downtime: Duration, is_useless: impl Fn(DeviceId) -> bool) {
        let peers = self.acquaintances();
        let is_cut_off = self.is_cut_off(&peers);
        let mut own = self.own.lock();
        let watched = own.look(self.clock.now(), planned, peers.len());
        if is_cut_off {
            own.interrupt_watch();
        }
        own.save(&mut self.db.lock());
        drop(own);

        let mut records = self.records.lock();
        for peer in &peers {
            let record = records.entry(peer.device).or_default();
            if is_cut_off {
                record.presence.unheard += watched;
            } else {
                record.presence.observe(record.is_online && !is_useless(peer.device), watched);
            }
            self.db.lock().put(Table::Presence.key(&[&peer.device.0]), &record.presence);
        }
        let model = Model::fit(records.values().map(|record| &record.presence), typical_downtime);
        let mut has_news = false;
        for record in records.values_mut() {
            record.judge(&model);
            has_news |= record.renew_standing(typical_downtime);
        }
        let uptimes = Weibull::fit(records.values().flat_map(|record| record.presence.uptimes()));
        drop(records);
        *self.uptimes.lock() = uptimes;
        self.events.emit(Event::Look);
        if has_news {
            self.events.emit(Event::Presence);
        }
    }

    fn is_cut_off(&self, peers: &[Peer]) -> bool {
        let expected = peers.iter().filter(|peer| peer.was_seen && !peer.gone_when_heard.means_gone()).count();
        let mut online = peers.iter().filter(|peer| peer.is_online).count();
        let visit_lasts = 3 * self.settings.borrow().heartbeat + Duration::from_secs(30);
        if self.own.lock().has_visited_within(visit_lasts) {
            online += 1;
        }
        is_cut_off(online, expected)
    }

    /// How long this device has been watching without a break.
    pub fn watched(&self) -> Duration {
        self.own.lock().watched()
    }

    /// Whether a look is overdue, so that what this device believes may be from before a sleep.
    pub fn is_drowsy(&self, planned: Duration) -> bool {
        self.own.lock().is_look_overdue(self.clock.now(), planned)
    }

    pub fn fitness(&self) -> Fitness {
        self.own.lock().fitness()
    }

    pub fn own_availability(&self) -> Probability {
        self.own.lock().availability()
    }

    /// How long members tend to stay online.
    pub fn uptimes(&self) -> Weibull {
        *self.uptimes.lock()
    }

    /// How long each member that is online has been seen to be so, in seconds.
    pub fn session_ages_s(&self) -> BTreeMap<DeviceId, f64> {
        let records = self.records.lock();
        let online = records.iter().filter(|(_, record)| record.is_online);
        online.map(|(&device, record)| (device, record.presence.session.as_secs_f64())).collect()
    }

    pub fn presences(&self) -> Vec<(DeviceId, Presence)> {
        self.records.lock().iter().map(|(&device, record)| (device, record.presence.clone())).collect()
    }

    /// Takes in another observer's records.
    pub fn learn_presences(&self, presences: Vec<(DeviceId, Presence)>, has_watched_longer: bool) {
        let watched = self.watched();
        let roster = self.circle.roster();
        let mut records = self.records.lock();
        for (device, presence) in presences {
            let is_acquaintance = roster.is_member(device) && roster.is_acquainted(self.circle.own_owner(), device);
            if device == self.circle.own_device() || !is_acquaintance {
                continue;
            }
            let record = records.entry(device).or_default();
            let witnessed = record.presence.away.min(watched);
            record.presence.learn(presence, has_watched_longer && !record.is_online);
            // Nobody's word makes a holder present that this device has seen to be absent.
            record.presence.away = record.presence.away.max(witnessed);
        }
    }
}
