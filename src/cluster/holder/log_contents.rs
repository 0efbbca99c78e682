//! What one owner's log in the store is known to hold, so that it need not be read for every save.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use tokio::time::Instant;

use crate::format::envelope::Slot;
use crate::format::ids::{DeviceId, Digest};
use crate::store::log::{Entry, Log};

/// A log is read again this often, so that damage to it is repaired while the database is still there.
const CHECK_EVERY: Duration = Duration::from_secs(7 * 86_400);
/// A log is compacted once it has more outdated entries than this, and more of them than heads.
const LEAST_OUTDATED: usize = 256;

/// What a later entry replaces.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    Claim(DeviceId),
    Envelope(Slot),
}

pub struct Contents {
    pub length: u64,
    heads: usize,
    outdated: usize,
    /// The counter and the hash of the latest entry for each.
    latest: HashMap<Subject, (u64, Digest)>,
    checked_at: Instant,
    /// The roster under which some entries were refused. A later one may know their signers.
    pub refused_under: Option<Digest>,
}

impl Contents {
    pub fn empty() -> Self {
        Self {
            length: 0,
            heads: 0,
            outdated: 0,
            latest: HashMap::new(),
            checked_at: Instant::now(),
            refused_under: None,
        }
    }

    /// Whether this still describes a log of that length, under the roster with that digest.
    pub fn is_current(&self, length: u64, roster: Digest) -> bool {
        self.length == length
            && self.checked_at.elapsed() < CHECK_EVERY
            && self.refused_under.is_none_or(|then| then == roster)
    }

    pub fn is_worth_compacting(&self) -> bool {
        self.outdated > LEAST_OUTDATED.max(self.heads)
    }

    /// It copies from the log and not from the database, so that entries which were refused are not lost.
    pub fn compact(&mut self, log: &Log) -> io::Result<()> {
        log.replace(|write| log.read(|entry| if self.is_outdated(&entry) { Ok(()) } else { write(&entry) }).map(drop))?;
        self.outdated = 0;
        Ok(())
    }

    pub fn count(&mut self, entry: &Entry) {
        let Some((subject, edition)) = edition_of(entry) else {
            self.heads += 1;
            return;
        };
        if self.latest.contains_key(&subject) {
            self.outdated += 1;
        }
        let latest = self.latest.entry(subject).or_insert(edition);
        *latest = edition.max(*latest);
    }

    pub fn lacks(&self, entry: &Entry) -> bool {
        edition_of(entry)
            .is_some_and(|(subject, edition)| self.latest.get(&subject).is_none_or(|latest| *latest < edition))
    }

    fn is_outdated(&self, entry: &Entry) -> bool {
        edition_of(entry)
            .is_some_and(|(subject, edition)| self.latest.get(&subject).is_some_and(|latest| *latest > edition))
    }
}

/// It is None for an entry that nothing replaces.
fn edition_of(entry: &Entry) -> Option<(Subject, (u64, Digest))> {
    match entry {
        Entry::Claim(signed) => {
            let claim = signed.open_trusted().ok()?;
            Some((Subject::Claim(claim.device), (claim.counter, Digest::of(signed.body()))))
        }
        Entry::Envelope(signed) => {
            let envelope = signed.open_trusted().ok()?;
            Some((Subject::Envelope(envelope.slot()), (envelope.counter, Digest::of(signed.body()))))
        }
        Entry::Head(_) | Entry::Roster(_) => None,
    }
}
