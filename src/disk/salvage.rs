//! What is done about a damaged database: it is set aside, and a new one begins with a copy of its essentials.

use std::path::{Path, PathBuf};
use std::{fs, io};

use parking_lot::Mutex;

use super::db::Db;
use super::files::{
    Existing, create_private_directory, if_found, naming, read_at_most, shown, sync_directory, write_durably,
};
use super::rows::{Changes, Rows, Table};
use super::schema::Schema;
use crate::format::ids::Digest;
use crate::format::record::{VERSION, append};

pub const ESSENTIALS_FILE: &str = "essentials";
/// What neither the store nor the peers could tell again, or that it takes to find the peers.
const ESSENTIAL: [Table; 6] =
    [Table::Format, Table::Circle, Table::Roster, Table::StorePath, Table::Source, Table::Starts];
const MAX_BYTES: u64 = 256 << 20;

pub fn is_damage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

/// Where all that was set aside is. Only a person deletes it.
pub fn attic(state: &Path) -> PathBuf {
    state.join("damaged")
}

/// Moves some of the entries of `state` into a new directory in the attic, in order.
pub fn set_aside(state: &Path, names: &[&str], cause: &dyn std::fmt::Display) -> io::Result<()> {
    let free = (1u32..).map(|number| attic(state).join(number.to_string())).find(|path| !path.exists());
    let place = free.ok_or(io::ErrorKind::StorageFull)?;
    create_private_directory(&place)?;
    for name in names {
        if_found(fs::rename(state.join(name), place.join(name))).map_err(naming(&state.join(name)))?;
        [&place, state].into_iter().try_for_each(sync_directory)?;
    }
    tracing::warn!("{cause}. It was moved to {}, and is being rebuilt", shown(&place));
    Ok(())
}

pub struct Essentials {
    path: PathBuf,
    /// Of what the file holds.
    saved: Mutex<Option<Digest>>,
}

impl Essentials {
    pub fn new(state: &Path) -> Self {
        Self { path: state.join(ESSENTIALS_FILE), saved: Mutex::default() }
    }

    pub fn exist(&self) -> bool {
        self.path.exists()
    }

    /// Writes the copy, if it is out of date. It blocks.
    pub fn save(&self, db: &Db<Rows>) -> io::Result<()> {
        let (mut saved, mut all) = (self.saved.lock(), Changes::new());
        ESSENTIAL.into_iter().try_for_each(|table| db.lock().export(table).map(|rows| all.extend(rows)))?;
        let bytes = append(&all, vec![VERSION]);
        let digest = Digest::of(&bytes);
        if *saved != Some(digest) {
            db.commit()?;
            write_durably(&self.path, &[&bytes, &digest.0], Existing::Replace)?;
            *saved = Some(digest);
        }
        Ok(())
    }

    /// Returns whether there was a sound copy. The caller commits.
    pub fn restore(&self, db: &Db<Rows>, schema: &Schema) -> io::Result<bool> {
        let file = read_at_most(&self.path, MAX_BYTES).unwrap_or_default();
        let bytes = file.split_last_chunk().filter(|(bytes, digest)| Digest::of(bytes).0 == **digest);
        let copy = bytes.and_then(|(bytes, _)| postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok());
        let Some(copy) = copy else { return Ok(false) };
        let mut rows = db.lock();
        // A copy of version 1 does not say which version it is.
        rows.put(Table::Format.key(&[]), &1u8);
        rows.import(copy);
        schema.migrate(&mut rows)?;
        Ok(true)
    }
}
