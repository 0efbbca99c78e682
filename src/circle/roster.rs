//! Who is in the circle: a set of signed records, merged by union.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use crate::format::ids::{DeviceId, Digest, OwnerId};
use crate::format::inventory::Digests;
use crate::format::keys::Epoch;
use crate::format::membership::{Admission, Card, Certificate, EpochKeys, Expulsion, Loan, Removal, RosterRecord};
use crate::format::record::append;
use crate::policy::clusters::Clusters;

const MAX_DEVICES: usize = 16 << 10;
const MAX_RECORDS: usize = 4 * MAX_DEVICES;
/// A chain must fit in a stranger's request. Its far end is old, and so known to everyone.
const MAX_CHAIN: usize = 64;

/// What a record is about. A roster has one record for each.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub enum Subject {
    Certificate(DeviceId),
    Admission(OwnerId, DeviceId),
    Removal(DeviceId, DeviceId),
    Card(DeviceId),
    Expulsion(OwnerId, DeviceId),
    EpochKeys(DeviceId),
    Loan(OwnerId, OwnerId, DeviceId),
}

impl Subject {
    /// Two rosters are compared, and brought in step, a shelf at a time.
    fn shelf(&self) -> u8 {
        match self {
            Self::Certificate(device) | Self::Removal(device, _) | Self::Card(device) | Self::EpochKeys(device) => {
                device.0[0]
            }
            Self::Admission(owner, _) | Self::Expulsion(owner, _) | Self::Loan(owner, ..) => owner.0[0],
        }
    }
}

enum Opened {
    Certificate(Certificate),
    Admission(Admission),
    Removal(Removal),
    Card(Card),
    Expulsion(Expulsion),
    EpochKeys(EpochKeys),
    Loan(Loan),
}

impl Opened {
    fn new(record: &RosterRecord) -> Option<Self> {
        Some(match record {
            RosterRecord::Certificate(signed) => Self::Certificate(signed.open_trusted().ok()?),
            RosterRecord::Admission(signed) => Self::Admission(signed.open_trusted().ok()?),
            RosterRecord::Removal(signed) => Self::Removal(signed.open_trusted().ok()?),
            RosterRecord::Card(signed) => Self::Card(signed.open_trusted().ok()?),
            RosterRecord::Expulsion(signed) => Self::Expulsion(signed.open_trusted().ok()?),
            RosterRecord::EpochKeys(signed) => Self::EpochKeys(signed.open_trusted().ok()?),
            RosterRecord::Loan(signed) => Self::Loan(signed.open_trusted().ok()?),
        })
    }

    fn subject(&self) -> Subject {
        match self {
            Self::Certificate(certificate) => Subject::Certificate(certificate.device),
            Self::Admission(admission) => Subject::Admission(admission.owner, admission.by),
            Self::Removal(removal) => Subject::Removal(removal.device, removal.by),
            Self::Card(card) => Subject::Card(card.device),
            Self::Expulsion(expulsion) => Subject::Expulsion(expulsion.owner, expulsion.by),
            Self::EpochKeys(keys) => Subject::EpochKeys(keys.device),
            Self::Loan(loan) => Subject::Loan(loan.lender, loan.cluster, loan.by),
        }
    }
}

/// Whether the owner that is admitted asked that very inviter for it.
fn has_consent(admission: &Admission) -> bool {
    admission.consent.given_to(admission.by).is_some_and(|(certificate, _)| certificate.owner == admission.owner)
}

fn is_signed(record: &RosterRecord) -> bool {
    match record {
        RosterRecord::Certificate(signed) => signed.open().is_ok(),
        RosterRecord::Admission(signed) => signed.open().is_ok_and(|admission| has_consent(&admission)),
        RosterRecord::Loan(signed) => signed.open().is_ok(),
        RosterRecord::Removal(signed) => signed.open().is_ok(),
        RosterRecord::Card(signed) => signed.open().is_ok(),
        RosterRecord::Expulsion(signed) => signed.open().is_ok(),
        RosterRecord::EpochKeys(signed) => signed.open().is_ok(),
    }
}

#[derive(Clone, Default)]
pub struct Roster {
    /// The founder.
    pub circle: OwnerId,
    pub digest: Digest,
    pub shelves: Digests,
    pub clusters: Clusters<OwnerId>,
    records: BTreeMap<Subject, RosterRecord>,
    certificates: BTreeMap<DeviceId, Certificate>,
    devices: HashMap<OwnerId, BTreeSet<DeviceId>>,
    /// The first of each owner's inviters was a member before it, so those lead back to the founder.
    inviters: HashMap<OwnerId, Vec<DeviceId>>,
    removed: BTreeSet<DeviceId>,
    cards: HashMap<DeviceId, Arc<Card>>,
    /// Each signer's last word on an owner: its counter, and whether it undoes.
    expulsions: HashMap<OwnerId, HashMap<DeviceId, (u64, bool)>>,
    epoch_keys: HashMap<DeviceId, EpochKeys>,
}

impl Roster {
    pub fn new(circle: OwnerId) -> Self {
        let mut roster = Self { circle, ..Self::default() };
        roster.clusters.settle(circle, circle);
        roster
    }

    /// Takes what is new, well signed and signed by someone with the right, in any order. Returns what it took.
    pub fn merge(&mut self, records: impl IntoIterator<Item = RosterRecord>) -> Vec<(Subject, RosterRecord)> {
        let opened = records.into_iter().take(MAX_RECORDS).filter_map(|record| Some((Opened::new(&record)?, record)));
        let mut waiting: Vec<_> = opened.filter(|(opened, _)| self.is_new(opened)).collect();
        let mut taken = Vec::new();
        loop {
            let before = waiting.len();
            for (opened, record) in std::mem::take(&mut waiting) {
                if !self.is_entitled(&opened) {
                    waiting.push((opened, record));
                } else if self.is_new(&opened) && is_signed(&record) {
                    taken.push((opened.subject(), record.clone()));
                    self.insert(opened, record);
                }
            }
            if waiting.len() == before {
                return taken;
            }
        }
    }

    fn is_new(&self, opened: &Opened) -> bool {
        match opened {
            Opened::Card(card) => self.card(card.device).is_none_or(|known| known.counter < card.counter),
            Opened::Expulsion(expulsion) if self.records.contains_key(&opened.subject()) => {
                self.expulsions[&expulsion.owner][&expulsion.by] < (expulsion.counter, expulsion.is_undone)
            }
            // Two that were sealed apart differ in their bytes, and every roster must settle on the same one.
            Opened::EpochKeys(keys) => self
                .epoch_keys(keys.device)
                .is_none_or(|known| (known.epoch, &known.sealed) < (keys.epoch, &keys.sealed)),
            Opened::Certificate(_) if self.certificates.len() >= MAX_DEVICES => false,
            _ => self.records.len() < MAX_RECORDS && !self.records.contains_key(&opened.subject()),
        }
    }

    fn is_entitled(&self, opened: &Opened) -> bool {
        match opened {
            Opened::Certificate(certificate) => self.admits(certificate.owner),
            Opened::Admission(admission) => admission.circle == self.circle && self.owner_of(admission.by).is_some(),
            Opened::Card(card) => self.owner_of(card.device).is_some(),
            Opened::Removal(removal) => {
                let Some(owner) = self.owner_of(removal.device) else { return false };
                let is_by_owner = self.owner_of(removal.by) == Some(owner);
                removal.circle == self.circle && (is_by_owner || self.is_above(removal.by, owner))
            }
            Opened::Expulsion(expulsion) => {
                expulsion.circle == self.circle
                    && self.admits(expulsion.owner)
                    && self.is_above(expulsion.by, expulsion.owner)
            }
            Opened::EpochKeys(keys) => self.owner_of(keys.device) == Some(keys.owner),
            Opened::Loan(loan) => {
                let is_insider = self.owner_of(loan.by).is_some_and(|by| self.clusters.holds_in(by, loan.cluster));
                loan.circle == self.circle && self.admits(loan.lender) && is_insider
            }
        }
    }

    /// Whether a device is the founder's, or belongs to someone who invited `owner`.
    fn is_above(&self, device: DeviceId, owner: OwnerId) -> bool {
        let Some(signer) = self.owner_of(device) else { return false };
        if signer == owner || owner == self.circle {
            return false;
        }
        let mut inviters = self.inviters.get(&owner).into_iter().flatten();
        signer == self.circle || inviters.any(|&inviter| self.owner_of(inviter) == Some(signer))
    }

    /// Adds a record to the digests, or takes it out if it is in them.
    fn toggle_in_digests(&mut self, subject: Subject, record: &RosterRecord) {
        let bytes = append(record, Vec::new());
        self.digest.toggle(&bytes);
        self.shelves.toggle_in(subject.shelf(), &bytes);
    }

    fn insert(&mut self, opened: Opened, record: RosterRecord) {
        let subject = opened.subject();
        self.toggle_in_digests(subject, &record);
        if let Some(replaced) = self.records.insert(subject, record) {
            self.toggle_in_digests(subject, &replaced);
        }
        match opened {
            Opened::Certificate(certificate) => {
                self.devices.entry(certificate.owner).or_default().insert(certificate.device);
                self.certificates.insert(certificate.device, certificate);
            }
            Opened::Admission(admission) => {
                self.inviters.entry(admission.owner).or_default().push(admission.by);
                self.clusters.settle(admission.owner, admission.cluster);
            }
            Opened::Loan(loan) => self.clusters.lend(loan.lender, loan.cluster),
            Opened::Removal(removal) => {
                self.removed.insert(removal.device);
            }
            Opened::Card(card) => {
                self.cards.insert(card.device, Arc::new(card));
            }
            Opened::Expulsion(expulsion) => {
                let words = self.expulsions.entry(expulsion.owner).or_default();
                words.insert(expulsion.by, (expulsion.counter, expulsion.is_undone));
            }
            Opened::EpochKeys(keys) => {
                self.epoch_keys.insert(keys.device, keys);
            }
        }
    }

    pub fn admits(&self, owner: OwnerId) -> bool {
        owner == self.circle || self.inviters.contains_key(&owner)
    }

    /// It also knows the owner of a removed device, whose earlier signatures stay valid.
    pub fn owner_of(&self, device: DeviceId) -> Option<OwnerId> {
        self.certificates.get(&device).map(|certificate| certificate.owner)
    }

    pub fn name_of(&self, device: DeviceId) -> String {
        self.certificates.get(&device).map_or_else(|| device.to_string(), |certificate| certificate.name.clone())
    }

    pub fn is_removed(&self, device: DeviceId) -> bool {
        self.removed.contains(&device)
    }

    pub fn is_member(&self, device: DeviceId) -> bool {
        self.certificates.contains_key(&device) && !self.is_removed(device)
    }

    pub fn members(&self) -> impl Iterator<Item = &Certificate> {
        self.certificates.values().filter(|certificate| !self.is_removed(certificate.device))
    }

    pub fn members_of(&self, owner: OwnerId) -> impl Iterator<Item = &Certificate> {
        let devices = self.devices.get(&owner).into_iter().flatten();
        devices.filter(|&&device| !self.is_removed(device)).filter_map(|device| self.certificates.get(device))
    }

    /// Whether a device holds in some cluster in which `owner` does.
    pub fn is_acquainted(&self, owner: OwnerId, device: DeviceId) -> bool {
        self.owner_of(device).is_some_and(|other| self.clusters.common(owner, other).next().is_some())
    }

    /// The owners that both `owner` and a device hold for.
    pub fn shared(&self, owner: OwnerId, device: DeviceId) -> BTreeSet<OwnerId> {
        self.owner_of(device).map(|other| self.clusters.shared(owner, other)).unwrap_or_default()
    }

    /// The removed devices are among them.
    pub fn devices(&self) -> impl Iterator<Item = &Certificate> {
        self.certificates.values()
    }

    /// The removed devices are among them.
    pub fn devices_of(&self, owner: OwnerId) -> BTreeSet<DeviceId> {
        self.devices.get(&owner).cloned().unwrap_or_default()
    }

    /// Whether a member's owner has another device in the circle.
    pub fn has_sibling(&self, device: DeviceId) -> bool {
        self.owner_of(device).is_some_and(|owner| self.members_of(owner).any(|member| member.device != device))
    }

    /// The counter of the last word on an owner's expulsion, and whether it stands. That of a removed device is void.
    pub fn expulsion(&self, owner: OwnerId) -> (u64, bool) {
        let words = self.expulsions.get(&owner).into_iter().flatten().filter(|(by, _)| !self.is_removed(**by));
        words.map(|(_, word)| *word).max().map_or((0, false), |(counter, is_undone)| (counter, !is_undone))
    }

    pub fn is_expelled(&self, owner: OwnerId) -> bool {
        self.expulsion(owner).1
    }

    pub fn expelled(&self) -> impl Iterator<Item = OwnerId> {
        self.expulsions.keys().copied().filter(|&owner| self.is_expelled(owner))
    }

    pub fn epoch_keys(&self, device: DeviceId) -> Option<&EpochKeys> {
        self.epoch_keys.get(&device)
    }

    pub fn epoch(&self, owner: OwnerId) -> Epoch {
        self.epoch_keys.values().filter(|keys| keys.owner == owner).map(|keys| keys.epoch).max().unwrap_or_default()
    }

    pub fn card(&self, device: DeviceId) -> Option<&Card> {
        self.shared_card(device).map(Arc::as_ref)
    }

    pub fn shared_card(&self, device: DeviceId) -> Option<&Arc<Card>> {
        self.cards.get(&device)
    }

    pub fn records(&self) -> Vec<RosterRecord> {
        self.records.values().cloned().collect()
    }

    pub fn records_on(&self, shelves: &[u8]) -> Vec<RosterRecord> {
        let on_shelves = self.records.iter().filter(|(subject, _)| shelves.contains(&subject.shelf()));
        on_shelves.map(|(_, record)| record.clone()).collect()
    }

    /// The records that lead from the founder to an owner.
    pub fn chain(&self, mut owner: OwnerId) -> Vec<RosterRecord> {
        let mut subjects = Vec::new();
        while owner != self.circle {
            let Some(&by) = self.inviters.get(&owner).and_then(|inviters| inviters.first()) else { break };
            subjects.extend([Subject::Admission(owner, by), Subject::Certificate(by)]);
            owner = self.owner_of(by).unwrap_or(self.circle);
        }
        subjects.iter().take(MAX_CHAIN).rev().filter_map(|subject| self.records.get(subject).cloned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    use super::*;
    use crate::format::keys::Keys;

    fn certificate(keys: &Keys) -> RosterRecord {
        RosterRecord::Certificate(keys.certificate().clone())
    }

    fn admission(circle: &Keys, by: &Keys, of: &Keys) -> RosterRecord {
        RosterRecord::Admission(by.sign(&Admission::sample(circle, by, of)))
    }

    fn removal(circle: &Keys, by: &Keys, of: &Keys) -> RosterRecord {
        RosterRecord::Removal(by.sign(&Removal { circle: circle.owner, device: of.device, by: by.device }))
    }

    #[test]
    fn any_order_gives_the_same_roster_and_only_the_entitled_are_heard() {
        let [a, b, c, d, stranger, friend] = [1, 2, 3, 4, 5, 6].map(|owner| Keys::sample(owner, "device"));
        let mut records: Vec<_> = [&a, &b, &c, &d, &stranger, &friend].map(|keys| certificate(keys)).into();
        records.extend([admission(&a, &a, &b), admission(&a, &b, &c), admission(&a, &a, &d), removal(&a, &b, &c)]);
        let forged = stranger.sign(&Admission::sample(&a, &a, &stranger));
        let posing = Admission { owner: d.owner, ..Admission::sample(&a, &b, &c) };
        records.push(RosterRecord::Admission(b.sign(&Admission { consent: d.consent(a.device), ..posing.clone() })));
        records.push(RosterRecord::Admission(b.sign(&posing)));
        records.extend([RosterRecord::Admission(forged), admission(&a, &stranger, &friend)]);
        records.extend([removal(&a, &b, &d), admission(&a, &b, &a), removal(&a, &b, &a), admission(&b, &b, &friend)]);
        let mut in_order = Roster::new(a.owner);
        in_order.merge(records.clone());
        let config = Config { cases: 20, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
        let orders = Just((0..records.len()).collect::<Vec<_>>()).prop_shuffle();
        let check = |order: Vec<usize>| {
            let mut roster = Roster::new(a.owner);
            roster.merge(order.into_iter().map(|index| records[index].clone()));
            let members: BTreeSet<_> = roster.members().map(|member| member.device).collect();
            prop_assert_eq!(members, BTreeSet::from([a.device, b.device, d.device]));
            let mut fresh = Roster::new(a.owner);
            fresh.merge(roster.chain(c.owner));
            prop_assert!(fresh.admits(c.owner) && !fresh.admits(d.owner));
            prop_assert_eq!(roster.digest, in_order.digest);
            Ok(())
        };
        TestRunner::new(config).run(&orders, check).unwrap();
    }
}
