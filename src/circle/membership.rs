//! The roster and the invitations as this device keeps them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};

use super::roster::{Roster, Subject};
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::format::ids::{DeviceId, Digest, OwnerId};
use crate::format::invitation::Secret;
use crate::format::keys::Keys;
use crate::format::membership::{Admission, Card, Consent, RosterRecord};
use crate::format::record::{Signed, append};
use crate::format::release::Release;
use crate::format::tree::Time;
use crate::format::wire::Refusal;
use crate::policy::election::Fitness;
use crate::runtime::{Clock, Event, Events};
use crate::settings::Settings;

/// An invitation that this device gave out.
#[derive(Serialize, Deserialize)]
struct Issued {
    expires: Time,
    used_by: Option<DeviceId>,
}

/// Changes are made in the database's memory, and the callers commit them.
pub struct Circle {
    keys: Arc<Keys>,
    db: Arc<Db<Rows>>,
    clock: Clock,
    events: Events,
    roster: RwLock<Roster>,
}

impl Circle {
    /// A device that has joined nothing is in a circle of one.
    pub fn open(keys: Arc<Keys>, db: Arc<Db<Rows>>, clock: Clock, events: Events) -> io::Result<Self> {
        let founder = db.lock().get(&Table::Circle.key(&[]))?.unwrap_or(keys.owner);
        let mut roster = Roster::new(founder);
        let stored = db.lock().all(Table::Roster)?;
        roster.merge(stored.into_iter().map(|(_, record)| record));
        keys.follow(roster.epoch(keys.owner), roster.epoch_keys(keys.device));
        Ok(Self { keys, db, clock, events, roster: RwLock::new(roster) })
    }

    pub fn own_device(&self) -> DeviceId {
        self.keys.device
    }

    pub fn own_owner(&self) -> OwnerId {
        self.keys.owner
    }

    pub fn roster(&self) -> RwLockReadGuard<'_, Roster> {
        self.roster.read_recursive()
    }

    pub fn name_of(&self, device: DeviceId) -> String {
        self.roster().name_of(device)
    }

    pub fn is_member(&self, device: DeviceId) -> bool {
        self.roster().is_member(device)
    }

    /// The addresses on a device's card.
    pub fn addresses_of(&self, device: DeviceId) -> Option<Vec<String>> {
        self.roster().card(device).map(|card| card.addresses.clone())
    }

    /// The count is of the whole circle, and includes this device.
    pub fn member_count(&self) -> usize {
        let roster = self.roster();
        if roster.is_removed(self.keys.device) {
            return 1;
        }
        1 + roster.members().filter(|member| member.device != self.keys.device && self.welcomes(member.owner)).count()
    }

    /// An expelled owner may still read, but is neither asked nor relied on.
    pub fn welcomes(&self, owner: OwnerId) -> bool {
        owner == self.keys.owner || !self.roster().is_expelled(owner)
    }

    /// Whether a device holds in some cluster in which this one does.
    pub fn is_acquainted(&self, device: DeviceId) -> bool {
        self.roster().is_acquainted(self.keys.owner, device)
    }

    /// What a member needs in order to believe this device.
    pub fn credentials(&self) -> Vec<RosterRecord> {
        let mut records = self.roster().chain(self.keys.owner);
        records.push(RosterRecord::Certificate(self.keys.certificate().clone()));
        records
    }

    /// Returns whether anything was new.
    pub fn merge(&self, records: impl IntoIterator<Item = RosterRecord>) -> bool {
        self.merge_into(&mut self.roster.write(), records)
    }

    fn merge_into(&self, roster: &mut Roster, records: impl IntoIterator<Item = RosterRecord>) -> bool {
        let taken = roster.merge(records);
        let mut rows = self.db.lock();
        put_records(&mut rows, &taken);
        self.keys.follow(roster.epoch(self.keys.owner), roster.epoch_keys(self.keys.device));
        drop(rows);
        let has_news = !taken.is_empty();
        if has_news {
            self.events.emit(Event::Roster);
        }
        has_news
    }

    /// Moves to another circle, if its records admit this device's owner.
    pub fn adopt(&self, circle: OwnerId, records: Vec<RosterRecord>) -> io::Result<bool> {
        if circle == self.roster().circle {
            self.merge(records);
            return Ok(self.roster().admits(self.keys.owner));
        }
        let mut adopted = Roster::new(circle);
        let taken = adopted.merge(records);
        if !adopted.admits(self.keys.owner) {
            return Ok(false);
        }
        let mut roster = self.roster.write();
        let mut rows = self.db.lock();
        for (key, ()) in rows.all::<()>(Table::Roster)? {
            rows.delete(Table::Roster.key(&[&key]));
        }
        put_records(&mut rows, &taken);
        rows.put(Table::Circle.key(&[]), &circle);
        drop(rows);
        let former = std::mem::replace(&mut *roster, adopted);
        self.merge_into(&mut roster, former.records());
        self.events.emit(Event::Roster);
        Ok(true)
    }

    /// Puts this device on the roster, and says where it is and what it offers. Returns whether that is news.
    pub fn announce(&self, addresses: Vec<String>, fitness: Fitness, settings: &Settings) -> bool {
        let device = self.keys.device;
        let known = self.roster().card(device).cloned();
        let has_sibling = self.roster().has_sibling(device);
        let mut card = Card {
            device,
            counter: known.as_ref().map_or(0, |card| card.counter),
            addresses,
            offer_bytes: settings.offer_bytes,
            site: settings.site.clone(),
            fitness,
            wish: settings.wish(),
            recipient: has_sibling.then(|| self.keys.recipient.clone()),
        };
        if known.as_ref() == Some(&card) {
            return false;
        }
        card.counter = card.counter.saturating_add(1);
        let certificate = RosterRecord::Certificate(self.keys.certificate().clone());
        self.merge([certificate, RosterRecord::Card(self.keys.sign(&card))])
    }

    /// The release that a member ran when this device last met it.
    pub fn release_of(&self, device: DeviceId) -> io::Result<Option<Release>> {
        self.db.lock().get(&Table::PeerRelease.key(&[&device.0]))
    }

    pub fn note_release(&self, device: DeviceId, release: &Release) {
        self.db.lock().put(Table::PeerRelease.key(&[&device.0]), release);
    }

    /// Only the secret's hash is kept.
    pub fn invite(&self, lifetime: Duration) -> Secret {
        #[expect(clippy::disallowed_methods, reason = "a secret always comes from the system")]
        let secret: Secret = rand::random();
        let issued = Issued { expires: (self.clock.now() + lifetime).into(), used_by: None };
        self.db.lock().put(invitation_key(&secret), &issued);
        secret
    }

    /// The device that used an invitation may use it again, in case the answer was lost.
    pub fn admit(
        &self,
        secret: &Secret,
        consent: Signed<Consent>,
        device: DeviceId,
        max_size: usize,
    ) -> Result<(), Refusal> {
        let (certificate, signed_certificate) = consent.given_to(self.keys.device).ok_or(Refusal::Invalid)?;
        if certificate.device != device {
            return Err(Refusal::Invalid);
        }
        let owner = certificate.owner;
        let key = invitation_key(secret);
        let mut roster = self.roster.write();
        let issued: Issued = self.db.lock().get(&key).map_err(|_| Refusal::Disk)?.ok_or(Refusal::UnknownInvitation)?;
        if issued.used_by.is_some_and(|user| user != device) {
            return Err(Refusal::UsedInvitation);
        }
        if issued.used_by.is_none() && issued.expires < self.clock.time() {
            return Err(Refusal::ExpiredInvitation);
        }
        if roster.is_removed(device) {
            return Err(Refusal::Removed);
        }
        self.db.lock().put(key, &Issued { used_by: Some(device), ..issued });
        let cluster = roster.clusters.seat(owner, self.keys.owner, max_size, |owner| roster.members_of(owner).count());
        let admission = Admission { circle: roster.circle, owner, by: self.keys.device, cluster, consent };
        let records =
            [RosterRecord::Admission(self.keys.sign(&admission)), RosterRecord::Certificate(signed_certificate)];
        self.merge_into(&mut roster, records);
        Ok(())
    }
}

fn invitation_key(secret: &Secret) -> Vec<u8> {
    Table::Invitation.key(&[&Digest::of(secret).0])
}

fn put_records(rows: &mut Rows, records: &[(Subject, RosterRecord)]) {
    for (subject, record) in records {
        rows.put(append(subject, Table::Roster.key(&[])), record);
    }
}
