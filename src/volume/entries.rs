//! The rows of a directory. Each entry is stored under its name, under its cookie, and again if it is a conflict.

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use super::conflicts::is_conflict_name;
use super::error::Result;
use super::inode::Ino;
use crate::disk::rows::{Rows, Table, number_in};

pub const HISTORY_NAME: &[u8] = b".snapshots";
const LISTED_AT_ONCE: usize = 32;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Name {
    pub ino: Ino,
    /// Its place in a listing. It never changes, so a listing can be resumed whatever happens meanwhile.
    pub cookie: u64,
    pub is_ignored: bool,
}

pub fn find(rows: &Rows, directory: Ino, name: &[u8]) -> Result<Option<Name>> {
    Ok(rows.get(&directory.key(Table::Name, name))?)
}

pub fn is_empty(rows: &Rows, directory: Ino) -> Result<bool> {
    Ok(rows.scan::<()>(&directory.key(Table::Name, &[]), &[], 1)?.is_empty())
}

/// All of a directory's entries, in order of name.
pub fn all(rows: &Rows, directory: Ino) -> Result<Vec<(Vec<u8>, Name)>> {
    Ok(rows.scan(&directory.key(Table::Name, &[]), &[], usize::MAX)?)
}

/// Some of the entries after `cookie`, each as its cookie, its name and its inode.
pub fn after(rows: &Rows, directory: Ino, cookie: u64) -> Result<Vec<(u64, Vec<u8>, Ino)>> {
    let from = cookie.saturating_add(1).to_be_bytes();
    let batch = rows.scan::<(ByteBuf, Ino)>(&directory.key(Table::Cookie, &[]), &from, LISTED_AT_ONCE)?;
    Ok(batch.into_iter().map(|(key, (name, ino))| (number_in(&key), name.into_vec(), ino)).collect())
}

pub fn put(rows: &mut Rows, directory: Ino, name: &[u8], entry: Name) {
    rows.put(directory.key(Table::Name, name), &entry);
    rows.put(directory.key(Table::Cookie, &entry.cookie.to_be_bytes()), &(Bytes::new(name), entry.ino));
    if !directory.is_history() && is_conflict_name(name) {
        rows.put(directory.key(Table::Conflict, name), &());
    }
}

pub fn delete(rows: &mut Rows, directory: Ino, name: &[u8], entry: Name) {
    if is_conflict_name(name) {
        rows.delete(directory.key(Table::Conflict, name));
    }
    rows.delete(directory.key(Table::Name, name));
    rows.delete(directory.key(Table::Cookie, &entry.cookie.to_be_bytes()));
}
