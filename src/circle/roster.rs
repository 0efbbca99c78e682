//! Who is in the circle: a set of signed records, merged by union.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::format::ids::{DeviceId, Digest, OwnerId};
use crate::format::inventory::Digests;
use crate::format::keys::Epoch;
use crate::format::membership::{Admission, Card, Certificate, EpochKeys, Expulsion, Loan, Removal, RosterRecord};
use crate::format::record::append;
use crate::policy::clusters::Clusters;

const MAX_DEVICES: usize = 16 << 10;
const MAX_RECORDS: usize = 4 * MAX_DEVICES;
/// It must fit in a stranger's request. Its far end is old, and so known to everyone.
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
            Self::Certificate(it) => Subject::Certificate(it.device),
            Self::Admission(it) => Subject::Admission(it.owner, it.by),
            Self::Removal(it) => Subject::Removal(it.device, it.by),
            Self::Card(it) => Subject::Card(it.device),
            Self::Expulsion(it) => Subject::Expulsion(it.owner, it.by),
            Self::EpochKeys(it) => Subject::EpochKeys(it.device),
            Self::Loan(it) => Subject::Loan(it.lender, it.cluster, it.by),
        }
    }
}

fn is_signed(record: &RosterRecord) -> bool {
    match record {
        RosterRecord::Certificate(signed) => signed.open().is_ok(),
        RosterRecord::Admission(signed) => signed
            .open()
            .is_ok_and(|it| it.consent.given_to(it.by).is_some_and(|(certificate, _)| certificate.owner == it.owner)),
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
    cards: HashMap<DeviceId, Card>,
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
            Opened::Expulsion(it) if self.records.contains_key(&opened.subject()) => {
                self.expulsions[&it.owner][&it.by] < (it.counter, it.is_undone)
            }
            // Two that were sealed apart differ in their bytes, and every roster must settle on the same one.
            Opened::EpochKeys(it) => {
                self.epoch_keys(it.device).is_none_or(|known| (known.epoch, &known.sealed) < (it.epoch, &it.sealed))
            }
            Opened::Certificate(_) if self.certificates.len() >= MAX_DEVICES => false,
            _ => self.records.len() < MAX_RECORDS && !self.records.contains_key(&opened.subject()),
        }
    }

    fn is_entitled(&self, opened: &Opened) -> bool {
        match opened {
            Opened::Certificate(it) => self.admits(it.owner),
            Opened::Admission(it) => it.circle == self.circle && self.owner_of(it.by).is_some(),
            Opened::Card(it) => self.owner_of(it.device).is_some(),
            Opened::Removal(it) => self.owner_of(it.device).is_some_and(|owner| {
                it.circle == self.circle && (self.owner_of(it.by) == Some(owner) || self.is_above(it.by, owner))
            }),
            Opened::Expulsion(it) => {
                it.circle == self.circle && self.admits(it.owner) && self.is_above(it.by, it.owner)
            }
            Opened::EpochKeys(it) => self.owner_of(it.device) == Some(it.owner),
            Opened::Loan(it) => {
                let is_insider = self.owner_of(it.by).is_some_and(|by| self.clusters.holds_in(by, it.cluster));
                it.circle == self.circle && self.admits(it.lender) && is_insider
            }
        }
    }

    /// Whether a device is the founder's, or belongs to someone who invited `owner`.
    fn is_above(&self, device: DeviceId, owner: OwnerId) -> bool {
        self.owner_of(device).filter(|&by| by != owner && owner != self.circle).is_some_and(|by| {
            by == self.circle
                || self.inviters.get(&owner).into_iter().flatten().any(|&it| self.owner_of(it) == Some(by))
        })
    }

    fn insert(&mut self, opened: Opened, record: RosterRecord) {
        let (subject, new) = (opened.subject(), append(&record, Vec::new()));
        for bytes in self.records.insert(subject, record).map(|old| append(&old, Vec::new())).into_iter().chain([new]) {
            self.digest.toggle(&bytes);
            self.shelves.toggle_in(subject.shelf(), &bytes);
        }
        match opened {
            Opened::Certificate(it) => {
                self.devices.entry(it.owner).or_default().insert(it.device);
                self.certificates.insert(it.device, it);
            }
            Opened::Admission(it) => {
                self.inviters.entry(it.owner).or_default().push(it.by);
                self.clusters.settle(it.owner, it.cluster);
            }
            Opened::Loan(it) => self.clusters.lend(it.lender, it.cluster),
            Opened::Removal(it) => _ = self.removed.insert(it.device),
            Opened::Card(it) => _ = self.cards.insert(it.device, it),
            Opened::Expulsion(it) => {
                self.expulsions.entry(it.owner).or_default().insert(it.by, (it.counter, it.is_undone));
            }
            Opened::EpochKeys(it) => _ = self.epoch_keys.insert(it.device, it),
        }
    }

    pub fn admits(&self, owner: OwnerId) -> bool {
        owner == self.circle || self.inviters.contains_key(&owner)
    }

    /// Also of a removed device, whose earlier signatures stay valid.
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

    /// Removed ones too.
    pub fn devices(&self) -> impl Iterator<Item = &Certificate> {
        self.certificates.values()
    }

    /// Removed ones too.
    pub fn devices_of(&self, owner: OwnerId) -> BTreeSet<DeviceId> {
        self.devices.get(&owner).cloned().unwrap_or_default()
    }

    /// Whether a member's owner has another device in the circle.
    pub fn has_sibling(&self, device: DeviceId) -> bool {
        self.owner_of(device).is_some_and(|owner| self.members_of(owner).any(|it| it.device != device))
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
        self.epoch_keys.values().filter(|it| it.owner == owner).map(|it| it.epoch).max().unwrap_or_default()
    }

    pub fn card(&self, device: DeviceId) -> Option<&Card> {
        self.cards.get(&device)
    }

    pub fn records(&self) -> Vec<RosterRecord> {
        self.records.values().cloned().collect()
    }

    pub fn records_on(&self, shelves: &[u8]) -> Vec<RosterRecord> {
        self.records.iter().filter(|(it, _)| shelves.contains(&it.shelf())).map(|(_, record)| record.clone()).collect()
    }

    /// The records that lead from the founder to an owner.
    pub fn chain(&self, mut owner: OwnerId) -> Vec<RosterRecord> {
        let mut subjects = Vec::new();
        while let Some(&by) = self.inviters.get(&owner).and_then(|all| all.first()).filter(|_| owner != self.circle) {
            subjects.extend([Subject::Admission(owner, by), Subject::Certificate(by)]);
            owner = self.owner_of(by).unwrap_or(self.circle);
        }
        subjects.iter().take(MAX_CHAIN).rev().filter_map(|subject| self.records.get(subject).cloned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::seq::SliceRandom;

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
        let mut digests = BTreeSet::new();
        for seed in 0..20 {
            records.shuffle(&mut rand::rngs::StdRng::seed_from_u64(seed));
            let mut roster = Roster::new(a.owner);
            roster.merge(records.clone());
            let members: BTreeSet<_> = roster.members().map(|member| member.device).collect();
            assert_eq!(members, BTreeSet::from([a.device, b.device, d.device]), "seed {seed}");
            let mut fresh = Roster::new(a.owner);
            fresh.merge(roster.chain(c.owner));
            assert!(fresh.admits(c.owner) && !fresh.admits(d.owner));
            digests.insert(roster.digest);
        }
        assert_eq!(digests.len(), 1);
    }
}
