//! Keeps the record of who was there when, and of this device's own comings and goings.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

use super::Net;
use crate::disk::rows::{Rows, Table};
use crate::format::ids::DeviceId;
use crate::format::tree::Time;
use crate::policy::Probability;
use crate::policy::election::Fitness;
use crate::policy::failure::{HORIZON, Model};
use crate::policy::keepalive::Weibull;
use crate::policy::presence::{Presence, is_cut_off};

/// A look that comes this much later than planned means that this process stood still.
const LATE: Duration = Duration::from_secs(3);
/// A device counts as reachable for this much running time after another one connected to it.
const REACHABLE_FOR: Duration = Duration::from_secs(14 * 86_400);

#[derive(Default, Serialize, Deserialize)]
struct Own {
    presence: Presence,
    /// Only this device's own availability rests on the wall clock: nothing else tells how long it was off.
    last_look: Option<Time>,
    reachable_for: Duration,
    fitness: Fitness,
}

pub(super) struct Watch {
    own: Own,
    last_look: Instant,
    /// Since the start, or since this device last slept or was cut off.
    awake_since: Instant,
    pub uptimes: Weibull,
    /// When a member of another cluster last answered.
    pub visited_at: Option<Instant>,
}

impl Watch {
    pub fn load(rows: &Rows) -> io::Result<Self> {
        let own = rows.get(&Table::OwnPresence.key(&[]))?.unwrap_or_default();
        Ok(Self {
            own,
            last_look: Instant::now(),
            awake_since: Instant::now(),
            uptimes: Weibull::PUBLISHED,
            visited_at: None,
        })
    }

    pub fn note_reachable(&mut self) {
        self.own.reachable_for = REACHABLE_FOR;
    }
}

impl Net {
    /// Adds the time since the last look to every record. `planned` is how long that should have been.
    /// `is_useless` names the members that are online but as good as away.
    pub fn observe(&self, planned: Duration, typical_downtime: Duration, is_useless: impl Fn(DeviceId) -> bool) {
        let (peers, now) = (self.acquaintances(), SystemTime::now());
        let visit_lasts = 3 * self.settings.borrow().heartbeat + Duration::from_secs(30);
        let mut watch = self.watch.lock();
        let passed = std::mem::replace(&mut watch.last_look, Instant::now()).elapsed();
        let by_wall = watch.own.last_look.replace(now.into()).and_then(|last| now.duration_since(last.into()).ok());
        let by_wall = by_wall.unwrap_or(passed).min(HORIZON);
        let has_slept = passed.max(by_wall) > planned + LATE;
        let elapsed = if has_slept { Duration::ZERO } else { passed };
        let expected = peers.iter().filter(|peer| peer.was_seen && !peer.gone_when_heard.means_gone()).count();
        let has_visited = watch.visited_at.is_some_and(|at| at.elapsed() < visit_lasts);
        let online = peers.iter().filter(|peer| peer.connection.is_some()).count() + usize::from(has_visited);
        let is_cut_off = is_cut_off(online, expected);
        if has_slept || is_cut_off {
            watch.awake_since = Instant::now();
        }
        let own = &mut watch.own;
        own.presence.observe(!has_slept, if has_slept { by_wall } else { passed });
        own.reachable_for = own.reachable_for.saturating_sub(elapsed);
        own.fitness = own.fitness.next(
            !own.reachable_for.is_zero(),
            own.presence.availability(),
            own.presence.observed,
            peers.len(),
        );
        self.db.lock().put(Table::OwnPresence.key(&[]), own);
        drop(watch);

        let mut contacts = self.contacts.lock();
        for peer in &peers {
            let contact = contacts.entry(peer.device).or_default();
            if is_cut_off {
                contact.presence.unheard += elapsed;
            } else {
                contact.presence.observe(contact.ready().is_some() && !is_useless(peer.device), elapsed);
            }
            self.db.lock().put(Table::Presence.key(&[&peer.device.0]), &contact.presence);
        }
        let model = Model::fit(contacts.values().map(|contact| &contact.presence), typical_downtime);
        for contact in contacts.values_mut() {
            contact.gone_when_heard = model.gone_probability(&contact.presence);
            // Being cut off teaches nothing, but it is no reason to go on calling the backup safe for ever.
            let mut unheard = contact.presence.clone();
            unheard.away += unheard.unheard;
            contact.gone =
                if unheard.unheard.is_zero() { contact.gone_when_heard } else { model.gone_probability(&unheard) };
        }
        let uptimes = Weibull::fit(contacts.values().flat_map(|contact| contact.presence.uptimes()));
        drop(contacts);
        self.watch.lock().uptimes = uptimes;
        self.changed();
    }

    /// How long this device has been watching without a break.
    pub fn watched(&self) -> Duration {
        self.watch.lock().awake_since.elapsed()
    }

    /// Whether a look is overdue, so that what this device believes may be from before a sleep.
    pub fn is_drowsy(&self, planned: Duration) -> bool {
        let watch = self.watch.lock();
        let by_wall = watch.own.last_look.and_then(|last| SystemTime::from(last).elapsed().ok());
        watch.last_look.elapsed().max(by_wall.unwrap_or_default()) > planned + LATE
    }

    pub fn fitness(&self) -> Fitness {
        self.watch.lock().own.fitness
    }

    pub fn own_availability(&self) -> Probability {
        self.watch.lock().own.presence.availability()
    }

    pub fn presences(&self) -> Vec<(DeviceId, Presence)> {
        self.contacts.lock().iter().map(|(&device, contact)| (device, contact.presence.clone())).collect()
    }

    pub fn learn_presences(&self, presences: Vec<(DeviceId, Presence)>, has_watched_longer: bool) {
        let watched = self.watched();
        let (roster, mut contacts) = (self.circle.roster(), self.contacts.lock());
        let is_of_use = |device| roster.is_member(device) && roster.is_acquainted(self.keys.owner, device);
        for (device, presence) in presences.into_iter().filter(|&(it, _)| it != self.keys.device && is_of_use(it)) {
            let contact = contacts.entry(device).or_default();
            let (is_online, witnessed) = (contact.ready().is_some(), contact.presence.away.min(watched));
            contact.presence.learn(presence, has_watched_longer && !is_online);
            // Nobody's word makes a holder present that this device has seen to be absent.
            contact.presence.away = contact.presence.away.max(witnessed);
        }
    }
}
