//! The roster and the invitations as this device keeps them.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::{RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};

use super::roster::Roster;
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
use crate::settings::Settings;

#[derive(Serialize, Deserialize)]
struct Issued {
    expires: Time,
    used_by: Option<DeviceId>,
}

/// Changes are made in the database's memory; callers commit.
pub struct Circle {
    keys: Arc<Keys>,
    db: Arc<Db<Rows>>,
    roster: RwLock<Roster>,
    /// Held while lenders are taken on.
    pub borrowing: tokio::sync::Mutex<()>,
}

impl Circle {
    /// A device that has joined nothing is in a circle of one.
    pub fn open(keys: Arc<Keys>, db: Arc<Db<Rows>>) -> io::Result<Self> {
        let mut roster = Roster::new(db.lock().get(&Table::Circle.key(&[]))?.unwrap_or(keys.owner));
        roster.merge(db.lock().all(Table::Roster)?.into_iter().map(|(_, record)| record));
        keys.follow(roster.epoch(keys.owner), roster.epoch_keys(keys.device));
        Ok(Self { keys, db, roster: RwLock::new(roster), borrowing: Default::default() })
    }

    pub fn roster(&self) -> RwLockReadGuard<'_, Roster> {
        self.roster.read_recursive()
    }

    /// Returns whether anything was new.
    pub fn merge(&self, records: impl IntoIterator<Item = RosterRecord>) -> bool {
        self.merge_into(&mut self.roster.write(), records)
    }

    fn merge_into(&self, roster: &mut Roster, records: impl IntoIterator<Item = RosterRecord>) -> bool {
        let (taken, mut rows) = (roster.merge(records), self.db.lock());
        taken.iter().for_each(|(subject, record)| rows.put(append(subject, Table::Roster.key(&[])), record));
        self.keys.follow(roster.epoch(self.keys.owner), roster.epoch_keys(self.keys.device));
        !taken.is_empty()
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
        let (mut roster, mut rows) = (self.roster.write(), self.db.lock());
        rows.all::<()>(Table::Roster)?.iter().for_each(|(key, ())| rows.delete(Table::Roster.key(&[key])));
        taken.iter().for_each(|(subject, record)| rows.put(append(subject, Table::Roster.key(&[])), record));
        rows.put(Table::Circle.key(&[]), &circle);
        drop(rows);
        let own = std::mem::replace(&mut *roster, adopted).records();
        self.merge_into(&mut roster, own);
        Ok(true)
    }

    /// Puts this device on the roster, and says where it is and what it offers. Returns whether that is news.
    pub fn announce(&self, addresses: Vec<String>, fitness: Fitness, settings: &Settings) -> bool {
        let (offer_bytes, site, wish) = (settings.offer_bytes, settings.site.clone(), settings.wish());
        let known = self.roster().card(self.keys.device).cloned();
        let counter = known.as_ref().map_or(0, |card| card.counter);
        let recipient = self.roster().has_sibling(self.keys.device).then(|| self.keys.recipient.clone());
        let card = Card { device: self.keys.device, counter, addresses, offer_bytes, site, fitness, wish, recipient };
        let certificate = RosterRecord::Certificate(self.keys.certificate().clone());
        let next = || RosterRecord::Card(self.keys.sign(&Card { counter: counter.saturating_add(1), ..card.clone() }));
        known.as_ref() != Some(&card) && self.merge([certificate, next()])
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
        let secret: Secret = rand::random();
        let issued = Issued { expires: (SystemTime::now() + lifetime).into(), used_by: None };
        self.db.lock().put(Table::Invitation.key(&[&Digest::of(&secret).0]), &issued);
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
        let given = consent.given_to(self.keys.device).filter(|(certificate, _)| certificate.device == device);
        let (owner, signed) = given.map(|(certificate, signed)| (certificate.owner, signed)).ok_or(Refusal::Invalid)?;
        let key = Table::Invitation.key(&[&Digest::of(secret).0]);
        let mut roster = self.roster.write();
        let issued: Issued = self.db.lock().get(&key).map_err(|_| Refusal::Disk)?.ok_or(Refusal::UnknownInvitation)?;
        match issued.used_by {
            Some(user) if user != device => return Err(Refusal::UsedInvitation),
            None if issued.expires < SystemTime::now().into() => return Err(Refusal::ExpiredInvitation),
            _ if roster.is_removed(device) => return Err(Refusal::Removed),
            _ => self.db.lock().put(key, &Issued { used_by: Some(device), ..issued }),
        }
        let cluster = roster.clusters.seat(owner, self.keys.owner, max_size, |it| roster.members_of(it).count());
        let admission = Admission { circle: roster.circle, owner, by: self.keys.device, cluster, consent };
        let records = [RosterRecord::Admission(self.keys.sign(&admission)), RosterRecord::Certificate(signed)];
        self.merge_into(&mut roster, records);
        Ok(())
    }
}
