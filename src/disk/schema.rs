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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::db::Db;

    fn change(rows: &mut Rows, how: fn(u32) -> u32) -> io::Result<()> {
        let key = Table::Starts.key(&[]);
        let value = rows.get(&key)?.unwrap_or_default();
        rows.put(key, &how(value));
        Ok(())
    }

    const THIRD: Schema =
        Schema { migrations: &[|rows| change(rows, |value| value + 1), |rows| change(rows, |value| value * 10)] };

    #[test]
    fn migrations_run_in_order_and_once_even_after_a_crash() {
        let directory = tempfile::tempdir().unwrap();
        let open = |schema| Db::open(&directory.path().join("db"), schema, Ok);
        let value = |db: &Db<Rows>| db.lock().get::<u32>(&Table::Starts.key(&[])).unwrap();
        let first = open(&Schema::FIRST).unwrap();
        first.lock().put(Table::Starts.key(&[]), &4u32);
        first.commit().unwrap();
        drop(first);

        for commits in [false, true, false] {
            let db = open(&THIRD).unwrap();
            assert_eq!(value(&db), Some(50));
            if commits {
                db.commit().unwrap();
            }
        }
        assert!(open(&Schema::FIRST).err().unwrap().to_string().contains("format version 3"));
    }
}
