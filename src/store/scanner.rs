//! Reads the store's directories, to see which fragments are really there.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::catalog::{Entries, Entry};
use super::fragment_file::{BLOCK_BYTES, FragmentFile, owner_named, parse_name, path_of};
use crate::disk::files::{TEMPORARY_PREFIX, if_found, names_in};
use crate::format::ids::OwnerId;
use crate::format::inventory::{FragmentName, Rank};
use crate::format::manifest::PackRef;

/// A shard's name is one byte in hexadecimal.
const SHARD_NAME_BYTES: usize = 2;

/// What a scan does about temporary files.
#[derive(Clone, Copy, PartialEq)]
pub enum Temporaries {
    /// Nothing is written before the first scan, so one that it finds was left by a crash.
    Remove,
    Keep,
}

pub struct Scanner {
    root: PathBuf,
}

impl Scanner {
    pub fn new(root: &Path) -> Self {
        Self { root: root.into() }
    }

    /// Lists the fragments of one owner, or of all. It opens only the files that are not `known` as they are.
    pub fn scan(
        &self,
        of_owner: Option<OwnerId>,
        temporaries: Temporaries,
        known: impl Fn(FragmentName) -> Option<Entry>,
    ) -> io::Result<Entries> {
        let mut found = Entries::new();
        for (owner, shard) in self.shards(of_owner)? {
            for file_name in names_in(&shard)? {
                if temporaries == Temporaries::Remove && file_name.starts_with(TEMPORARY_PREFIX) {
                    if_found(fs::remove_file(shard.join(&file_name)))?;
                }
                let Some((name, filed_as)) = parse_name(owner, &file_name) else { continue };
                let entry = match known(name) {
                    Some(entry) if entry.filed_as == filed_as && entry.pack.is_some() => entry,
                    _ => self.read_entry(name, filed_as),
                };
                // A crash can leave a damaged file beside the one that replaced it.
                if found.get(&name).is_none_or(|other| entry.rank() as u8 <= other.rank() as u8) {
                    found.insert(name, entry);
                }
            }
        }
        Ok(found)
    }

    fn shards(&self, of_owner: Option<OwnerId>) -> io::Result<Vec<(OwnerId, PathBuf)>> {
        let mut shards = Vec::new();
        for name in names_in(&self.root)? {
            let Some(owner) = owner_named(&name).filter(|&owner| of_owner.is_none_or(|wanted| wanted == owner)) else {
                continue;
            };
            let directory = self.root.join(name);
            for shard in names_in(&directory)? {
                if shard.len() == SHARD_NAME_BYTES {
                    shards.push((owner, directory.join(shard)));
                }
            }
        }
        Ok(shards)
    }

    fn read_entry(&self, name: FragmentName, filed_as: Rank) -> Entry {
        let path = path_of(&self.root, name, filed_as);
        let bytes = fs::metadata(&path).map_or(0, |found| found.len().next_multiple_of(BLOCK_BYTES));
        Entry { filed_as, bytes, pack: labelled_pack(&path).filter(|pack| pack.id == name.pack) }
    }
}

fn labelled_pack(path: &Path) -> Option<PackRef> {
    let file = FragmentFile::open(path).ok()?;
    Some(file.label.manifest.open_trusted().ok()?.pack)
}
