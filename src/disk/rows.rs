//! An ordered map: recent changes in memory, over a read-only view of the database file.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use redb::{ReadOnlyTable, ReadableTable};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::format::record::append;

/// The first byte of every key. The numbers are stored, so they never change.
#[derive(Clone, Copy)]
pub enum Table {
    Format = 0,

    VolumeTotals = 1,
    Inode = 2,
    Name = 3,
    Cookie = 4,
    Piece = 5,
    Layer = 6,
    Garbage = 7,
    Orphan = 8,
    Recency = 9,
    Conflict = 10,
    Arrived = 11,
    BaseTrail = 12,

    Circle = 32,
    Roster = 33,
    Invitation = 34,
    Presence = 35,
    Head = 36,
    Superseded = 37,
    Tip = 38,
    MissingHead = 39,
    HeadCount = 40,
    StorePath = 41,
    Starts = 42,
    OwnPresence = 43,
    MapVersion = 44,
    MapBucket = 45,
    Scrub = 46,
    Fate = 47,
    Release = 48,
    LastPrune = 49,
    Claim = 50,
    Expelled = 51,
    NatSearch = 52,
    Pause = 53,
    Alarm = 54,
    Envelope = 55,
    PeerRelease = 56,
    Unarchived = 57,
    Reserved = 58,

    /// Only version 1 of the rows has this table.
    NotesV1 = 64,
    Pack = 65,
    Contents = 66,
    Chunk = 67,
    Unindexed = 68,
    ReadIndex = 69,
    UnreadIndex = 70,
    Snapshot = 71,
    Source = 72,
    Reliance = 73,
    Unsorted = 74,
    Lineage = 75,
    Losses = 76,
    Pruning = 77,
    Holders = 78,
    FoundSnapshot = 79,
    Shelter = 80,
    TrackRecord = 81,
    Unsaved = 82,
    Unasked = 83,
    Attempts = 84,
}

impl Table {
    pub fn key(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = Vec::with_capacity(48);
        key.push(self as u8);
        for part in parts {
            key.extend_from_slice(part);
        }
        key
    }
}

/// The big-endian number at the start of part of a key.
pub fn number_in(key: &[u8]) -> u64 {
    key.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

/// The id at the start of part of a key.
pub fn id_in(key: &[u8]) -> [u8; 32] {
    key.first_chunk().copied().unwrap_or_default()
}

/// `None` marks a deleted row.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
pub(super) type View = ReadOnlyTable<&'static [u8], &'static [u8]>;

/// A clone is a frozen copy, and costs only as much as the changes that are not yet committed.
#[derive(Clone)]
pub struct Rows {
    fresh: Changes,
    /// This is about as much as the fresh values take.
    pub(super) fresh_bytes: usize,
    /// These changes are on their way to the file.
    flushing: Arc<Changes>,
    stored: Arc<View>,
}

impl AsMut<Rows> for Rows {
    fn as_mut(&mut self) -> &mut Rows {
        self
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    postcard::from_bytes(bytes).map_err(|_| io::Error::other("a row of the local database is damaged"))
}

impl Rows {
    pub(super) fn new(stored: View) -> Self {
        Self { fresh: Changes::new(), fresh_bytes: 0, flushing: Arc::default(), stored: Arc::new(stored) }
    }

    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        match self.fresh.get(key).or_else(|| self.flushing.get(key)) {
            Some(changed) => changed.as_deref().map(decode).transpose(),
            None => self.stored.get(key).map_err(io::Error::other)?.map(|row| decode(row.value())).transpose(),
        }
    }

    pub fn has(&self, key: &[u8]) -> io::Result<bool> {
        Ok(self.get::<()>(key)?.is_some())
    }

    pub fn put<T: Serialize>(&mut self, key: Vec<u8>, value: &T) {
        let value = append(value, Vec::with_capacity(64));
        self.fresh_bytes += value.len();
        if let Some(Some(replaced)) = self.fresh.insert(key, Some(value)) {
            self.fresh_bytes = self.fresh_bytes.saturating_sub(replaced.len());
        }
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.fresh.insert(key, None);
    }

    /// Up to `limit` rows under `prefix`, from `prefix + from` on, each with the rest of its key.
    pub fn scan<T: DeserializeOwned>(&self, prefix: &[u8], from: &[u8], limit: usize) -> io::Result<Vec<(Vec<u8>, T)>> {
        self.scan_as(prefix, from, limit, decode)
    }

    /// A whole table as it is stored, with whole keys.
    pub(super) fn export(&self, table: Table) -> io::Result<Changes> {
        let rows = self.scan_as(&table.key(&[]), &[], usize::MAX, |bytes| Ok(Some(bytes.to_vec())))?;
        Ok(rows.into_iter().map(|(key, value)| (table.key(&[&key]), value)).collect())
    }

    pub(super) fn import(&mut self, rows: Changes) {
        self.fresh.extend(rows);
    }

    /// Merges the fresh, the flushing and the stored rows in order of key. Where they share a key, the first wins.
    fn scan_as<T>(
        &self,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
        decode: impl Fn(&[u8]) -> io::Result<T>,
    ) -> io::Result<Vec<(Vec<u8>, T)>> {
        let start = [prefix, from].concat();
        let bounds = (Bound::Included(&start[..]), Bound::Unbounded);
        let mut changes = [&self.fresh, &*self.flushing].map(|changes| changes.range::<[u8], _>(bounds).peekable());
        let mut stored = self.stored.range(&start[..]..).map_err(io::Error::other)?;
        let mut next_stored = stored.next().transpose().map_err(io::Error::other)?;
        let mut found = Vec::new();
        while found.len() < limit {
            let changed = changes.iter_mut().filter_map(|changes| changes.peek().map(|(key, _)| &key[..]));
            let least = changed.chain(next_stored.as_ref().map(|(key, _)| key.value())).min();
            let Some(key) = least.filter(|key| key.starts_with(prefix)).map(<[u8]>::to_vec) else { break };
            let [fresh, flushing] = changes.each_mut().map(|changes| changes.next_if(|(next, _)| **next == key));
            let row = next_stored.take_if(|(next, _)| next.value() == key);
            let value = match fresh.or(flushing) {
                Some((_, changed)) => changed.as_deref(),
                None => row.as_ref().map(|(_, value)| value.value()),
            };
            if let Some(value) = value {
                found.push((key[prefix.len()..].to_vec(), decode(value)?));
            }
            if row.is_some() {
                next_stored = stored.next().transpose().map_err(io::Error::other)?;
            }
        }
        Ok(found)
    }

    /// A whole table, for those that are known to be small.
    pub fn all<T: DeserializeOwned>(&self, table: Table) -> io::Result<Vec<(Vec<u8>, T)>> {
        self.scan(&table.key(&[]), &[], usize::MAX)
    }

    /// Visits a whole table in order, with each row's key, holding only `batch` rows in memory.
    pub fn each<T: DeserializeOwned>(
        &self,
        table: Table,
        batch: usize,
        mut visit: impl FnMut(&[u8], T) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut from = Vec::new();
        loop {
            let rows = self.scan::<T>(&table.key(&[]), &from, batch)?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            from = [last, &[0][..]].concat();
            for (key, value) in rows {
                visit(&key, value)?;
            }
        }
    }

    /// How many rows have changed since the last commit began.
    pub fn uncommitted(&self) -> usize {
        self.fresh.len()
    }

    pub fn is_committed(&self) -> bool {
        self.fresh.is_empty() && self.flushing.is_empty()
    }

    /// Returns the changes to write, which include those that an earlier commit failed to write.
    pub(super) fn begin_flush(&mut self) -> Arc<Changes> {
        self.fresh_bytes = 0;
        if !self.fresh.is_empty() {
            Arc::make_mut(&mut self.flushing).append(&mut self.fresh);
        }
        self.flushing.clone()
    }

    /// The file now has all that `begin_flush` returned.
    pub(super) fn end_flush(&mut self, stored: View) {
        self.replace_view(stored);
        self.flushing = Arc::default();
    }

    pub(super) fn replace_view(&mut self, stored: View) {
        self.stored = Arc::new(stored);
    }
}
