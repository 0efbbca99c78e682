//! Finds the paths of inodes and of conflicts, for messages. That searches directories, so it uses a copy of the rows.

use std::collections::HashMap;

use super::entries::{self, Name};
use super::error::Result;
use super::inode::{Ino, Inode};
use super::lifecycle::Volume;
use crate::disk::rows::{Rows, Table, number_in};

const ROWS_AT_ONCE: usize = 4096;

impl Volume {
    /// The path from the root, without a slash at either end. An inode without a name has none.
    pub fn path_of(&self, mut ino: Ino) -> Result<Option<Vec<u8>>> {
        let rows = self.state().rows.clone();
        let mut names = Vec::new();
        while ino != Ino::ROOT {
            let Some((directory, name)) = name_of(&rows, ino)? else { return Ok(None) };
            names.push(name);
            ino = directory;
        }
        names.reverse();
        Ok(Some(names.join(&b'/')))
    }

    /// The paths of up to `limit` conflicts, in the directories that are loaded.
    pub fn conflicts(&self, limit: usize) -> Result<Vec<Vec<u8>>> {
        let found = self.state().rows.scan::<()>(&Table::Conflict.key(&[]), &[], limit)?;
        if found.is_empty() {
            return Ok(Vec::new());
        }
        let rows = self.state().rows.clone();
        let mut prefixes = HashMap::from([(Ino::ROOT, Vec::new())]);
        let mut paths = Vec::new();
        for (key, ()) in found {
            let (directory, name) = split_key(&key);
            let prefix = prefix_of(&rows, directory, &mut prefixes)?;
            paths.push([&prefix, name].concat());
        }
        paths.sort();
        Ok(paths)
    }
}

/// The directory and the name in the key of an entry.
fn split_key(key: &[u8]) -> (Ino, &[u8]) {
    (Ino(number_in(key)), &key[size_of::<Ino>()..])
}

/// One of an inode's names, with its directory.
fn name_of(rows: &Rows, ino: Ino) -> Result<Option<(Ino, Vec<u8>)>> {
    let inode = Inode::read(rows, ino)?;
    if inode.link.is_none() {
        let named = entries::all(rows, inode.parent)?.into_iter().find(|(_, entry)| entry.ino == ino);
        return Ok(named.map(|(name, _)| (inode.parent, name)));
    }
    // A file with hard links does not know its directories.
    let mut found = None;
    rows.each(Table::Name, ROWS_AT_ONCE, |key, entry: Name| {
        let (directory, name) = split_key(key);
        if found.is_none() && entry.ino == ino && directory != inode.links {
            found = Some((directory, name.to_vec()));
        }
        Ok(())
    })?;
    Ok(found)
}

/// A directory's path, with a slash at its end.
fn prefix_of(rows: &Rows, directory: Ino, known: &mut HashMap<Ino, Vec<u8>>) -> Result<Vec<u8>> {
    if let Some(prefix) = known.get(&directory) {
        return Ok(prefix.clone());
    }
    let Some((parent, name)) = name_of(rows, directory)? else { return Ok(Vec::new()) };
    let prefix = [prefix_of(rows, parent, known)?, name, b"/".into()].concat();
    known.insert(directory, prefix.clone());
    Ok(prefix)
}
