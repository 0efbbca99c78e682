//! The store's files as they were last seen, and the space that they take. It never touches the disk.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::format::ids::{OwnerId, PackId};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::manifest::PackRef;

#[derive(Clone, Copy, PartialEq)]
pub struct Entry {
    /// The rank in its file's name.
    pub filed_as: Rank,
    pub bytes: u64,
    /// This is missing if its label could not be read.
    pub pack: Option<PackRef>,
}

impl Entry {
    pub fn rank(&self) -> Rank {
        if self.pack.is_some() { self.filed_as } else { Rank::Damaged }
    }

    fn evictable_bytes(&self) -> u64 {
        if self.rank() == Rank::Core { 0 } else { self.bytes }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// This includes the fragments that are being written.
    pub bytes: u64,
    /// The bytes of all that is not core.
    pub evictable_bytes: u64,
}

pub type Entries = BTreeMap<FragmentName, Entry>;

pub struct Catalog {
    entries: Entries,
    usage: HashMap<OwnerId, Usage>,
    pub version: u64,
    pub is_scanned: bool,
    /// While a scan runs, this has the fragments that the store itself has changed since it began.
    changed_during_scan: Option<BTreeSet<FragmentName>>,
}

impl Catalog {
    pub fn new(version: u64) -> Self {
        Self { entries: Entries::new(), usage: HashMap::new(), version, is_scanned: false, changed_during_scan: None }
    }

    pub fn begin_scan(&mut self) {
        self.changed_during_scan = Some(BTreeSet::new());
    }

    pub fn abandon_scan(&mut self) {
        self.changed_during_scan = None;
    }

    /// Takes in what a scan of one owner or of all found, but for the fragments that changed meanwhile, of which the
    /// catalog knows better. Returns the owners whose fragments were not as it had them.
    pub fn finish_scan(&mut self, owner: Option<OwnerId>, scanned: &Entries) -> BTreeSet<OwnerId> {
        let changed_meanwhile = self.changed_during_scan.take().unwrap_or_default();
        let mut differing = BTreeSet::new();
        if !self.entries_of(owner).eq(scanned) {
            for (name, _) in self.entries_of(owner).chain(scanned) {
                if self.entries.get(name) != scanned.get(name) && !changed_meanwhile.contains(name) {
                    differing.insert(*name);
                }
            }
        }
        for &name in &differing {
            self.set(name, scanned.get(&name).copied());
        }
        self.is_scanned = true;
        differing.into_iter().map(|name| name.owner).collect()
    }

    pub fn get(&self, name: FragmentName) -> Option<Entry> {
        self.entries.get(&name).copied()
    }

    pub fn set(&mut self, name: FragmentName, entry: Option<Entry>) {
        let usage = self.usage.entry(name.owner).or_default();
        if let Some(old) = self.entries.remove(&name) {
            usage.bytes -= old.bytes;
            usage.evictable_bytes -= old.evictable_bytes();
        }
        if let Some(new) = entry {
            usage.bytes += new.bytes;
            usage.evictable_bytes += new.evictable_bytes();
            self.entries.insert(name, new);
        }
        if let Some(changed) = &mut self.changed_during_scan {
            changed.insert(name);
        }
        self.version += 1;
    }

    /// Counts a fragment that is about to be written.
    pub fn reserve(&mut self, owner: OwnerId, bytes: u64) {
        self.usage.entry(owner).or_default().bytes += bytes;
    }

    pub fn cancel_reservation(&mut self, owner: OwnerId, bytes: u64) {
        let usage = self.usage.entry(owner).or_default();
        usage.bytes = usage.bytes.saturating_sub(bytes);
    }

    /// The usage of one owner, or of all.
    pub fn usage(&self, owner: Option<OwnerId>) -> Usage {
        if let Some(owner) = owner {
            return self.usage.get(&owner).copied().unwrap_or_default();
        }
        Usage {
            bytes: self.usages().map(|usage| usage.bytes).sum(),
            evictable_bytes: self.usages().map(|usage| usage.evictable_bytes).sum(),
        }
    }

    pub fn usages(&self) -> impl Iterator<Item = Usage> {
        self.usage.values().copied()
    }

    pub fn of_pack(&self, owner: OwnerId, pack: PackId) -> Vec<(FragmentName, Entry)> {
        let name = |index| FragmentName { owner, pack, index };
        self.entries.range(name(0)..=name(u8::MAX)).map(|(name, entry)| (*name, *entry)).collect()
    }

    pub fn items(&self, owner: Option<OwnerId>) -> Vec<Item> {
        self.entries_of(owner).map(|(&name, entry)| Item { name, rank: entry.rank(), pack: entry.pack }).collect()
    }

    fn entries_of(&self, owner: Option<OwnerId>) -> impl Iterator<Item = (&FragmentName, &Entry)> {
        let Some(owner) = owner else { return self.entries.range(..) };
        let first = FragmentName { owner, pack: PackId([0; 32]), index: 0 };
        let last = FragmentName { owner, pack: PackId([u8::MAX; 32]), index: u8::MAX };
        self.entries.range(first..=last)
    }
}
