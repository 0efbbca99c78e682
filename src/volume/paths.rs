//! Finds the path of an inode, for messages. It searches directories, so it is slow.

use super::inode::{Ino, Inode};
use super::names::Name;
use super::{Result, Volume};
use crate::disk::rows::{Rows, Table, number_in};

const ROWS_AT_ONCE: usize = 4096;

impl Volume {
    /// From the root, without a slash at either end. None for an inode without a name.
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
}

/// One of an inode's names, with its directory.
fn name_of(rows: &Rows, ino: Ino) -> Result<Option<(Ino, Vec<u8>)>> {
    let inode = Inode::read(rows, ino)?;
    if inode.link.is_none() {
        let names = rows.scan::<Name>(&inode.parent.key(Table::Name, &[]), &[], usize::MAX)?;
        return Ok(names.into_iter().find(|(_, entry)| entry.ino == ino).map(|(name, _)| (inode.parent, name)));
    }
    // A file with hard links does not know its directories.
    let mut found = None;
    rows.each(Table::Name, ROWS_AT_ONCE, |key, entry: Name| {
        let directory = Ino(number_in(key));
        if entry.ino == ino && directory != inode.links {
            found.get_or_insert((directory, key[8..].to_vec()));
        }
        Ok(())
    })?;
    Ok(found)
}
