//! The store's files as they were last seen, and the space that they take.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::disk::files::{TEMPORARY_PREFIX, if_found, names_in};
use crate::format::ids::{OwnerId, PackId};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::manifest::PackRef;

/// A file takes whole blocks of the host's disk.
pub const BLOCK_BYTES: u64 = 4096;
const SUFFIXES: [(Rank, &str); 3] = [(Rank::Spare, ".spare"), (Rank::Damaged, ".damaged"), (Rank::Core, "")];

#[derive(Clone, Copy, PartialEq)]
pub struct Entry {
    /// The rank in its file's name.
    pub filed_as: Rank,
    pub bytes: u64,
    /// None if its label could not be read.
    pub pack: Option<PackRef>,
}

impl Entry {
    pub fn rank(&self) -> Rank {
        if self.pack.is_some() { self.filed_as } else { Rank::Damaged }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// With what is on its way.
    pub bytes: u64,
    /// Of all that is not core.
    pub evictable_bytes: u64,
}

type Entries = BTreeMap<FragmentName, Entry>;

pub struct Catalog {
    entries: Entries,
    usage: HashMap<OwnerId, Usage>,
    pub version: u64,
    pub is_scanned: bool,
}

pub fn path_of(root: &Path, FragmentName { owner, pack, index }: FragmentName, rank: Rank) -> PathBuf {
    let suffix = SUFFIXES.iter().find(|(known, _)| *known == rank).map_or("", |(_, suffix)| suffix);
    root.join(format!("{owner:#}/{:02x}/{pack:#}.{index}{suffix}", pack.bucket()))
}

fn parse(owner: OwnerId, file_name: &str) -> Option<(FragmentName, Rank)> {
    let (rank, stem) = SUFFIXES.iter().find_map(|&(rank, suffix)| Some((rank, file_name.strip_suffix(suffix)?)))?;
    let (pack, index) = stem.split_once('.')?;
    Some((FragmentName { owner, pack: PackId::from_hex(pack)?, index: index.parse().ok()? }, rank))
}

impl Catalog {
    pub fn new(version: u64) -> Self {
        Self { entries: Entries::new(), usage: HashMap::new(), version, is_scanned: false }
    }

    /// Only files that are new are opened. At the first scan, a temporary file is one that a crash left.
    pub fn scan(&self, root: &Path, read_pack: impl Fn(&Path) -> Option<PackRef>) -> io::Result<Entries> {
        let mut found = Entries::new();
        for (owner, directory) in
            names_in(root)?.iter().filter_map(|name| Some((OwnerId(PackId::from_hex(name)?.0), root.join(name))))
        {
            for shard in
                names_in(&directory)?.iter().filter(|shard| shard.len() == 2).map(|shard| directory.join(shard))
            {
                for file_name in names_in(&shard)? {
                    if !self.is_scanned && file_name.starts_with(TEMPORARY_PREFIX) {
                        if_found(fs::remove_file(shard.join(&file_name)))?;
                    }
                    let Some((name, filed_as)) = parse(owner, &file_name) else { continue };
                    let entry = self
                        .get(name)
                        .filter(|known| known.filed_as == filed_as && known.pack.is_some())
                        .unwrap_or_else(|| {
                            let path = path_of(root, name, filed_as);
                            let bytes =
                                fs::metadata(&path).map_or(0, |found| found.len().next_multiple_of(BLOCK_BYTES));
                            Entry { filed_as, bytes, pack: read_pack(&path).filter(|pack| pack.id == name.pack) }
                        });
                    // A crash can leave a damaged file beside the one that replaced it.
                    if found.get(&name).is_none_or(|other: &Entry| entry.rank() as u8 <= other.rank() as u8) {
                        found.insert(name, entry);
                    }
                }
            }
        }
        Ok(found)
    }

    /// Returns the owners whose fragments changed.
    pub fn replace(&mut self, scanned: Entries) -> BTreeSet<OwnerId> {
        let names = self.entries.keys().chain(scanned.keys()).copied();
        let changed: BTreeSet<_> = names.filter(|name| self.entries.get(name) != scanned.get(name)).collect();
        changed.iter().for_each(|&name| self.set(name, scanned.get(&name).copied()));
        self.is_scanned = true;
        changed.into_iter().map(|name| name.owner).collect()
    }

    pub fn get(&self, name: FragmentName) -> Option<Entry> {
        self.entries.get(&name).copied()
    }

    pub fn set(&mut self, name: FragmentName, entry: Option<Entry>) {
        let old = match entry {
            Some(entry) => self.entries.insert(name, entry),
            None => self.entries.remove(&name),
        };
        let usage = self.usage.entry(name.owner).or_default();
        let bytes = |entry: Option<Entry>| entry.map_or(0, |entry| entry.bytes);
        let evictable = |entry: Option<Entry>| bytes(entry.filter(|entry| entry.rank() != Rank::Core));
        usage.bytes = usage.bytes + bytes(entry) - bytes(old);
        usage.evictable_bytes = usage.evictable_bytes + evictable(entry) - evictable(old);
        self.version += 1;
    }

    pub fn reserve(&mut self, owner: OwnerId, bytes: i64) {
        let usage = self.usage.entry(owner).or_default();
        usage.bytes = usage.bytes.saturating_add_signed(bytes);
    }

    pub fn usage(&self, owner: Option<OwnerId>) -> Usage {
        let add = |sum: Usage, (_, more): (_, &Usage)| Usage {
            bytes: sum.bytes + more.bytes,
            evictable_bytes: sum.evictable_bytes + more.evictable_bytes,
        };
        self.usage.iter().filter(|(known, _)| owner.is_none_or(|owner| owner == **known)).fold(Usage::default(), add)
    }

    pub fn usages(&self) -> impl Iterator<Item = Usage> {
        self.usage.values().copied()
    }

    pub fn of_pack(&self, owner: OwnerId, pack: PackId) -> Vec<(FragmentName, Entry)> {
        let name = |index| FragmentName { owner, pack, index };
        self.entries.range(name(0)..=name(u8::MAX)).map(|(name, entry)| (*name, *entry)).collect()
    }

    pub fn items(&self, owner: Option<OwnerId>) -> Vec<Item> {
        let wanted = self.entries.iter().filter(|(name, _)| owner.is_none_or(|owner| owner == name.owner));
        wanted.map(|(&name, entry)| Item { name, rank: entry.rank(), pack: entry.pack }).collect()
    }
}
