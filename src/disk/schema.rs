//! The version of a database's rows, and the steps that bring the rows of an older release up to it.

use std::io;

use super::rows::{Rows, Table};
use crate::format::FormatError;

/// Rewrites the rows of one version as those of the next. Any table may be empty.
pub type Migration = fn(&mut Rows) -> io::Result<()>;

pub struct Schema {
    /// The first leads from version 1 to version 2. Once a migration is released, it never changes.
    pub migrations: &'static [Migration],
}

impl Schema {
    #[cfg(test)]
    pub const FIRST: Self = Self { migrations: &[] };

    pub fn version(&self) -> u8 {
        1 + self.migrations.len() as u8
    }

    /// The changes are made in memory, so the next commit stores all of them or none.
    pub fn migrate(&self, rows: &mut Rows) -> io::Result<()> {
        let key = Table::Format.key(&[]);
        let found = match rows.get::<u8>(&key)? {
            None | Some(0) => {
                return Err(io::Error::new(io::ErrorKind::InvalidData, FormatError::Damaged("the database")));
            }
            Some(found) => found,
        };
        if found > self.version() {
            return Err(io::Error::other(FormatError::Version { kind: "the database", found }));
        }
        for migration in &self.migrations[usize::from(found) - 1..] {
            migration(rows)?;
        }
        if found < self.version() {
            rows.put(key, &self.version());
        }
        Ok(())
    }
}
