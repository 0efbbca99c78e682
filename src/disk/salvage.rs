//! What is done about a damaged database: it is set aside, and a new one begins with a copy of its essentials.

use std::fmt::Display;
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
/// These tables hold what neither the store nor the peers could tell again, or what it takes to find the peers.
const ESSENTIAL: [Table; 6] =
    [Table::Format, Table::Circle, Table::Roster, Table::StorePath, Table::Source, Table::Starts];
const MAX_BYTES: u64 = 256 << 20;

pub fn is_damage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

/// The directory with all that was set aside. Only a person deletes it.
pub fn set_aside_directory(state: &Path) -> PathBuf {
    state.join("damaged")
}

/// Moves some of the entries of `state`, in order, into a new numbered directory in `set_aside_directory`.
pub fn set_aside(state: &Path, names: &[&str], cause: &dyn Display) -> io::Result<()> {
    let mut places = (1u32..).map(|number| set_aside_directory(state).join(number.to_string()));
    let place = places.find(|path| !path.exists()).ok_or(io::ErrorKind::StorageFull)?;
    create_private_directory(&place)?;
    for name in names {
        let damaged = state.join(name);
        if_found(fs::rename(&damaged, place.join(name))).map_err(naming(&damaged))?;
        sync_directory(&place)?;
        sync_directory(state)?;
    }
    tracing::warn!("{cause}. It was moved to {}, and is being rebuilt", shown(&place));
    Ok(())
}

pub struct Essentials {
    path: PathBuf,
    /// The digest of what the file holds.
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
        let mut saved = self.saved.lock();
        let mut copy = Changes::new();
        for table in ESSENTIAL {
            copy.extend(db.lock().export(table)?);
        }
        let bytes = append(&copy, vec![VERSION]);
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
        let Some(copy) = self.read_sound_copy() else { return Ok(false) };
        let mut rows = db.lock();
        // A copy of version 1 does not say which version it is.
        rows.put(Table::Format.key(&[]), &1u8);
        rows.import(copy);
        schema.migrate(&mut rows)?;
        Ok(true)
    }

    fn read_sound_copy(&self) -> Option<Changes> {
        let file = read_at_most(&self.path, MAX_BYTES).ok()?;
        let (bytes, digest) = file.split_last_chunk()?;
        if Digest::of(bytes).0 != *digest {
            return None;
        }
        postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_database_gets_the_essentials_and_nothing_else_unless_the_copy_is_damaged() {
        let directory = tempfile::tempdir().unwrap();
        let open = |name| Db::open(&directory.path().join(name), &Schema::FIRST, Ok).unwrap();
        let essentials = Essentials::new(directory.path());
        let old = open("old");
        old.lock().put(Table::Starts.key(&[]), &7u64);
        old.lock().put(Table::Pause.key(&[]), &8u64);
        essentials.save(&old).unwrap();

        let new = open("new");
        assert!(essentials.restore(&new, &Schema::FIRST).unwrap());
        assert_eq!(new.lock().get(&Table::Starts.key(&[])).unwrap(), Some(7u64));
        assert!(!new.lock().has(&Table::Pause.key(&[])).unwrap());

        let mut bytes = fs::read(&essentials.path).unwrap();
        bytes[3] ^= 1;
        fs::write(&essentials.path, bytes).unwrap();
        assert!(!essentials.restore(&new, &Schema::FIRST).unwrap());
    }
}
