//! Keeps the store's logs and the database in step: each gets the heads, claims and roster that only the other has.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::news::{take_claim, take_envelope, take_head};
use crate::backup::remote::Remote;
use crate::format::envelope::{Slot, Topic};
use crate::format::ids::{DeviceId, Digest, HeadId, OwnerId};
use crate::heads::envelopes::Label;
use crate::store::log::{Entry, Log};

/// A log is read again this often, so that damage to it is repaired while the database is still there.
const CHECK_EVERY: Duration = Duration::from_secs(7 * 86_400);
/// A log is compacted once it has more outdated entries than this, and more of them than heads.
const LEAST_OUTDATED: usize = 256;
const HEADS_AT_ONCE: usize = 1024;

/// What a later entry replaces.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    Claim(DeviceId),
    Envelope(Slot),
}

/// What one owner's log is known to hold.
struct Contents {
    length: u64,
    heads: usize,
    outdated: usize,
    /// The counter and the hash of the latest entry for each.
    latest: HashMap<Subject, (u64, Digest)>,
    checked_at: Instant,
    /// The roster under which some entries were refused. A later one may know their signers.
    refused_under: Option<Digest>,
}

impl Contents {
    fn count(&mut self, entry: &Entry) {
        let Some((subject, edition)) = edition_of(entry) else {
            self.heads += 1;
            return;
        };
        self.outdated += usize::from(self.latest.contains_key(&subject));
        let latest = self.latest.entry(subject).or_insert(edition);
        *latest = edition.max(*latest);
    }

    fn lacks(&self, entry: &Entry) -> bool {
        edition_of(entry).is_some_and(|(subject, edition)| self.latest.get(&subject).is_none_or(|it| *it < edition))
    }

    fn is_outdated(&self, entry: &Entry) -> bool {
        edition_of(entry).is_some_and(|(subject, edition)| self.latest.get(&subject).is_some_and(|it| *it > edition))
    }
}

/// None for an entry that nothing replaces.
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

#[derive(Default)]
struct Written {
    logs: HashMap<OwnerId, Contents>,
    /// The digest of the roster in the store, and the length of its file.
    roster: Option<(Digest, u64)>,
}

/// All of its methods block. While the store is not there, they do nothing.
pub struct Archive {
    remote: Arc<Remote>,
    /// None until the daemon starts it. A command only reads, since it may run as another user.
    written: Mutex<Option<Written>>,
}

impl Archive {
    pub fn new(remote: Arc<Remote>) -> Self {
        Self { remote, written: Mutex::default() }
    }

    pub fn start_writing(&self) {
        self.written.lock().get_or_insert_default();
    }

    /// Gives a database that is new or rebuilt what the store has, before any member is told that there is nothing.
    pub fn restore(&self) -> io::Result<()> {
        let Some(store) = self.remote.store.root() else { return Ok(()) };
        if self.remote.net.circle.roster().devices().count() <= 1 {
            self.restore_roster(store)?;
        }
        for owner in Log::owners_in(store)? {
            if self.remote.heads.tip_ids(owner)?.is_empty() {
                self.import(&Log::of_heads(store, owner))?;
            }
        }
        Ok(())
    }

    fn restore_roster(&self, store: &Path) -> io::Result<()> {
        for circle in Log::circles_in(store)? {
            let mut records = Vec::new();
            Log::of_roster(store, circle).read(|entry| {
                if let Entry::Roster(record) = entry {
                    records.push(record);
                }
                Ok(())
            })?;
            if self.remote.net.circle.adopt(circle, records)? {
                break;
            }
        }
        Ok(())
    }

    pub fn save_roster(&self) -> io::Result<()> {
        let mut written = self.written.lock();
        let (Some(written), Some(store)) = (written.as_mut(), self.remote.store.root()) else { return Ok(()) };
        let roster = self.remote.net.circle.roster().clone();
        let log = Log::of_roster(store, roster.circle);
        if roster.devices().count() <= 1 || written.roster == Some((roster.digest, log.length()?)) {
            return Ok(());
        }
        log.replace(|write| roster.records().into_iter().try_for_each(|record| write(&Entry::Roster(record))))?;
        written.roster = Some((roster.digest, log.length()?));
        Ok(())
    }

    /// Saves every owner that this device holds for. A log that fails does not stop the others.
    pub fn save_all(&self) -> io::Result<()> {
        let own = self.remote.keys.owner;
        let wards: BTreeSet<_> = self.remote.net.circle.roster().clusters.shared(own, own);
        wards.into_iter().map(|owner| self.save(owner)).fold(Ok(()), Result::and)
    }

    /// Returns once an owner's log has all that the database has.
    pub fn save(&self, owner: OwnerId) -> io::Result<()> {
        let mut written = self.written.lock();
        let (Some(written), Some(store)) = (written.as_mut(), self.remote.store.root()) else { return Ok(()) };
        let log = Log::of_heads(store, owner);
        let length = log.length()?;
        let roster = self.remote.net.circle.roster().digest;
        let is_current = |known: &Contents| {
            known.length == length
                && known.checked_at.elapsed() < CHECK_EVERY
                && known.refused_under.is_none_or(|then| then == roster)
        };
        // It is taken out meanwhile, so that after a failure the log is read again.
        let mut contents = match written.logs.remove(&owner).filter(is_current) {
            Some(known) => known,
            None => self.check(owner, &log)?,
        };
        self.append_news(owner, &log, &mut contents)?;
        if contents.outdated > LEAST_OUTDATED.max(contents.heads) {
            compact(&log, &mut contents)?;
        }
        contents.length = log.length()?;
        written.logs.insert(owner, contents);
        Ok(())
    }

    /// Reads a whole log, and queues the heads that it lacks.
    fn check(&self, owner: OwnerId, log: &Log) -> io::Result<Contents> {
        let (mut contents, logged, is_sound) = self.import(log)?;
        if !is_sound {
            tracing::warn!("the store's list of the snapshots of owner {owner} was damaged, and is being repaired");
            compact(log, &mut contents)?;
        }
        let heads = &self.remote.heads;
        heads.each_head(owner, |id, head| heads.set_archived(owner, (head.counter, id), logged.contains(&id)))?;
        Ok(contents)
    }

    /// Takes a log into the database. Returns what is in it, its heads, and whether it is undamaged.
    fn import(&self, log: &Log) -> io::Result<(Contents, HashSet<HeadId>, bool)> {
        let remote = &self.remote;
        let roster = remote.net.circle.roster().digest;
        let mut contents = Contents {
            length: 0,
            heads: 0,
            outdated: 0,
            latest: HashMap::new(),
            checked_at: Instant::now(),
            refused_under: None,
        };
        let mut logged = HashSet::new();
        let mut is_news = false;
        let is_sound = log.read(|entry| {
            contents.count(&entry);
            let taken = match &entry {
                Entry::Head(signed) => {
                    logged.insert(signed.id());
                    take_head(remote, signed)
                }
                Entry::Claim(signed) => take_claim(remote, signed),
                Entry::Envelope(signed) => take_envelope(remote, signed),
                Entry::Roster(_) => Ok(false),
            };
            match taken {
                Ok(is_new) => is_news |= is_new,
                Err(_) => contents.refused_under = Some(roster),
            }
            if remote.ledger.db.is_large() { remote.ledger.db.commit() } else { Ok(()) }
        })?;
        if is_news {
            remote.net.changed();
        }
        Ok((contents, logged, is_sound))
    }

    fn append_news(&self, owner: OwnerId, log: &Log, contents: &mut Contents) -> io::Result<()> {
        let heads = &self.remote.heads;
        let mut entries = self.replaceable_entries(owner)?;
        entries.retain(|entry| contents.lacks(entry));
        loop {
            let ids = heads.unarchived(owner, HEADS_AT_ONCE)?;
            for &(_, id) in &ids {
                entries.extend(heads.get(id)?.map(Entry::Head));
            }
            if entries.is_empty() {
                return Ok(());
            }
            log.append(&entries)?;
            entries.drain(..).for_each(|entry| contents.count(&entry));
            ids.into_iter().try_for_each(|id| heads.set_archived(owner, id, true))?;
        }
    }

    /// The current claims and envelopes of an owner's devices.
    fn replaceable_entries(&self, owner: OwnerId) -> io::Result<Vec<Entry>> {
        let Remote { net, heads, envelopes, .. } = &*self.remote;
        let devices = net.circle.roster().devices_of(owner);
        let mut entries = Vec::new();
        for device in devices {
            entries.extend(heads.signed_claim(device)?.map(Entry::Claim));
            // All of one device's envelopes fit in a page.
            let is_its_head = |label: &Label| label.device == device && label.topic == Topic::Head;
            entries.extend(envelopes.page(None, is_its_head)?.into_iter().map(Entry::Envelope));
        }
        Ok(entries)
    }
}

/// Copies from the log and not from the database, so that entries which were refused are not lost.
fn compact(log: &Log, contents: &mut Contents) -> io::Result<()> {
    log.replace(|write| log.read(|entry| if contents.is_outdated(&entry) { Ok(()) } else { write(&entry) }).map(drop))?;
    contents.outdated = 0;
    Ok(())
}
