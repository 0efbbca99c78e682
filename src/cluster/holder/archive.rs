//! Keeps the store's logs and the database in step: each gets the heads, claims and roster that only the other has.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::log_contents::Contents;
use crate::circle::Circle;
use crate::cluster::news::Intake;
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::format::envelope::Topic;
use crate::format::ids::{Digest, HeadId, OwnerId};
use crate::heads::Heads;
use crate::heads::envelopes::Envelopes;
use crate::heads::envelopes::Label;
use crate::runtime::{Event, Events};
use crate::store::fragments::Store;
use crate::store::log::{Entry, Log};

const HEADS_AT_ONCE: usize = 1024;

/// What the reading of a whole log found.
struct Imported {
    contents: Contents,
    heads: HashSet<HeadId>,
    is_sound: bool,
}

#[derive(Default)]
pub struct Written {
    logs: HashMap<OwnerId, Contents>,
    /// The digest of the roster in the store, and the length of its file.
    roster: Option<(Digest, u64)>,
}

/// All of its methods block. While the store is not there, they do nothing.
pub struct Archive {
    pub(super) circle: Arc<Circle>,
    pub(super) store: Arc<Store>,
    pub(super) heads: Heads,
    pub(super) db: Arc<Db<Rows>>,
    pub(super) intake: Arc<Intake>,
    pub(super) events: Events,
    pub(super) envelopes: Arc<Envelopes>,

    /// It is None until the daemon starts writing. A command only reads, since it may run as another user.
    pub(super) written: Mutex<Option<Written>>,
}

impl Archive {
    pub fn start_writing(&self) {
        self.written.lock().get_or_insert_default();
    }

    /// Gives a database that is new or rebuilt what the store has, before any member is told that there is nothing.
    pub fn restore(&self) -> io::Result<()> {
        let Some(store) = self.store.root() else { return Ok(()) };
        if self.circle.roster().devices().count() <= 1 {
            self.restore_roster(store)?;
        }
        for owner in Log::owners_in(store)? {
            if self.heads.tip_ids(owner)?.is_empty() {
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
            if self.circle.adopt(circle, records)? {
                break;
            }
        }
        Ok(())
    }

    pub fn save_roster(&self) -> io::Result<()> {
        let mut written = self.written.lock();
        let Some(written) = written.as_mut() else { return Ok(()) };
        let Some(store) = self.store.root() else { return Ok(()) };
        let roster = self.circle.roster().clone();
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
        let own = self.circle.own_owner();
        let wards = self.circle.roster().clusters.shared(own, own);
        let mut outcome = Ok(());
        for owner in wards {
            let saved = self.save(owner);
            outcome = outcome.and(saved);
        }
        outcome
    }

    /// Returns once an owner's log has all that the database has.
    pub fn save(&self, owner: OwnerId) -> io::Result<()> {
        let mut written = self.written.lock();
        let Some(written) = written.as_mut() else { return Ok(()) };
        let Some(store) = self.store.root() else { return Ok(()) };
        let log = Log::of_heads(store, owner);
        let length = log.length()?;
        let roster = self.circle.roster().digest;
        // It is taken out meanwhile, so that after a failure the log is read again.
        let mut contents = match written.logs.remove(&owner).filter(|known| known.is_current(length, roster)) {
            Some(known) => known,
            None => self.check(owner, &log)?,
        };
        self.append_news(owner, &log, &mut contents)?;
        if contents.is_worth_compacting() {
            contents.compact(&log)?;
        }
        contents.length = log.length()?;
        written.logs.insert(owner, contents);
        Ok(())
    }

    /// Reads a whole log, and queues the heads that it lacks.
    fn check(&self, owner: OwnerId, log: &Log) -> io::Result<Contents> {
        let Imported { mut contents, heads: logged, is_sound } = self.import(log)?;
        if !is_sound {
            tracing::warn!("the store's list of the snapshots of owner {owner} was damaged, and is being repaired");
            contents.compact(log)?;
        }
        let heads = &self.heads;
        heads.each_head(owner, |id, head| heads.set_archived(owner, (head.counter, id), logged.contains(&id)))?;
        Ok(contents)
    }

    /// Takes a log into the database.
    fn import(&self, log: &Log) -> io::Result<Imported> {
        let roster = self.circle.roster().digest;
        let mut contents = Contents::empty();
        let mut logged = HashSet::new();
        let mut is_news = false;
        let is_sound = log.read(|entry| {
            contents.count(&entry);
            let taken = match &entry {
                Entry::Head(signed) => {
                    logged.insert(signed.id());
                    self.intake.take_head(signed)
                }
                Entry::Claim(signed) => self.intake.take_claim(signed),
                Entry::Envelope(signed) => self.intake.take_envelope(signed),
                Entry::Roster(_) => Ok(false),
            };
            match taken {
                Ok(is_new) => is_news |= is_new,
                Err(_) => contents.refused_under = Some(roster),
            }
            if self.db.is_large() { self.db.commit() } else { Ok(()) }
        })?;
        if is_news {
            self.events.emit(Event::Heads);
        }
        Ok(Imported { contents, heads: logged, is_sound })
    }

    fn append_news(&self, owner: OwnerId, log: &Log, contents: &mut Contents) -> io::Result<()> {
        let heads = &self.heads;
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
            for entry in entries.drain(..) {
                contents.count(&entry);
            }
            for id in ids {
                heads.set_archived(owner, id, true)?;
            }
        }
    }

    /// The current claims and envelopes of an owner's devices.
    fn replaceable_entries(&self, owner: OwnerId) -> io::Result<Vec<Entry>> {
        let devices = self.circle.roster().devices_of(owner);
        let mut entries = Vec::new();
        for device in devices {
            entries.extend(self.heads.signed_claim(device)?.map(Entry::Claim));
            // All of one device's envelopes fit in a page.
            let is_its_head = |label: &Label| label.device == device && label.topic == Topic::Head;
            entries.extend(self.envelopes.page(None, is_its_head)?.into_iter().map(Entry::Envelope));
        }
        Ok(entries)
    }
}
