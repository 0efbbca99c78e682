//! The roster records and heads of later releases, which this one keeps and passes on without reading them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::format::envelope::{Envelope, Slot, Topic};
use crate::format::ids::{DeviceId, Digest};
use crate::format::record::Signed;
use crate::format::wire::FULL_PAGE_BYTES;

const MAX_BYTES_PER_DEVICE: usize = 4 << 20;
/// Even an empty envelope counts as this much, which limits their number.
const LEAST_BYTES: usize = 4 << 10;

/// What is known of an envelope without its content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub device: DeviceId,
    pub topic: Topic,
    pub kind: String,
    counter: u64,
    /// It decides between two with one counter, so that all devices settle on the same one.
    hash: Digest,
    bytes: usize,
}

impl Label {
    fn of(signed: &Signed<Envelope>, envelope: Envelope) -> Self {
        let Envelope { device, topic, kind, counter, .. } = envelope;
        let bytes = signed.body().len().max(LEAST_BYTES);
        Self { device, topic, kind, counter, hash: Digest::of(signed.body()), bytes }
    }
}

pub struct Envelopes {
    db: Arc<Db<Rows>>,
    /// It is locked before the database.
    labels: Mutex<BTreeMap<Slot, Label>>,
}

fn key((device, hash): Slot) -> Vec<u8> {
    Table::Envelope.key(&[&device.0, &hash.0])
}

impl Envelopes {
    pub fn open(db: Arc<Db<Rows>>) -> io::Result<Self> {
        let mut labels = BTreeMap::new();
        for (_, signed) in db.lock().all::<Signed<Envelope>>(Table::Envelope)? {
            let envelope = signed.open_trusted().map_err(io::Error::other)?;
            labels.insert(envelope.slot(), Label::of(&signed, envelope));
        }
        Ok(Self { db, labels: Mutex::new(labels) })
    }

    /// Returns whether it is later than the known one. The caller has checked who signed it, and commits.
    pub fn add(&self, signed: &Signed<Envelope>, envelope: Envelope) -> io::Result<bool> {
        let slot = envelope.slot();
        let label = Label::of(signed, envelope);
        let mut labels = self.labels.lock();
        if labels.get(&slot).is_some_and(|known| (known.counter, known.hash) >= (label.counter, label.hash)) {
            return Ok(false);
        }
        let of_signer = labels.range((label.device, Digest([0; 32]))..=(label.device, Digest([u8::MAX; 32])));
        let others: usize = of_signer.filter(|(other, _)| **other != slot).map(|(_, known)| known.bytes).sum();
        if others + label.bytes > MAX_BYTES_PER_DEVICE {
            let cause = format!("device {} has more than {MAX_BYTES_PER_DEVICE} bytes of envelopes", label.device);
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, cause));
        }
        self.db.lock().put(key(slot), signed);
        labels.insert(slot, label);
        Ok(true)
    }

    pub fn labels(&self) -> Vec<Label> {
        self.labels.lock().values().cloned().collect()
    }

    /// The digest of the wanted ones, which is zero if there are none.
    pub fn digest(&self, is_wanted: impl Fn(&Label) -> bool) -> Digest {
        let mut digest = Digest::default();
        for label in self.labels() {
            if is_wanted(&label) {
                digest.toggle(&label.hash.0);
            }
        }
        digest
    }

    /// One page of the wanted ones, in the order of their slots.
    pub fn page(&self, after: Option<Slot>, is_wanted: impl Fn(&Label) -> bool) -> io::Result<Vec<Signed<Envelope>>> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let later: Vec<_> =
            self.labels.lock().range((start, Bound::Unbounded)).map(|(slot, label)| (*slot, label.clone())).collect();
        let mut page = Vec::new();
        let mut bytes = 0;
        for (slot, label) in later.into_iter().filter(|(_, label)| is_wanted(label)) {
            if let Some(signed) = self.db.lock().get(&key(slot))? {
                page.push(signed);
            }
            bytes += label.bytes;
            if bytes >= FULL_PAGE_BYTES {
                break;
            }
        }
        Ok(page)
    }
}
