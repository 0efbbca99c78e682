//! A redb file behind [`Rows`]. Changes are made in memory under a short lock, and committed in groups without it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::{Mutex, MutexGuard};
use redb::{Database, DatabaseError, ReadableDatabase, StorageError, TableDefinition};

use super::files::{TEMPORARY_PREFIX, if_found, naming, space_at, sync_directory};
use super::rows::{Changes, Rows, Table, View};
use super::schema::Schema;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// redb's header begins with this, and has the version of its file format once in each of its two commit slots.
const REDB_MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
const REDB_VERSION_OFFSETS: [usize; 2] = [64, 192];
const REDB_VERSION: u8 = 3;
const CACHE_BYTES: usize = 12 << 20;
/// Given up when something else fills the disk, so that a deletion can still be recorded.
const BALLAST_BYTES: u64 = 4 << 20;
const COMMIT_OVERHEAD_BYTES: u64 = 512 << 10;
/// Bulk work commits once this much has changed.
const LARGE_COMMIT_ROWS: usize = 32 << 10;
const LARGE_COMMIT_BYTES: usize = 8 << 20;

pub struct Db<S> {
    path: PathBuf,
    state: Mutex<S>,
    /// `None` after a failure, which redb survives only by being reopened.
    file: Mutex<Option<Database>>,
}

impl<S: AsMut<Rows>> Db<S> {
    /// Every page is checked. If it is damaged, the error is of the kind `InvalidData`.
    pub fn open(path: &Path, schema: &Schema, load: impl FnOnce(Rows) -> io::Result<S>) -> io::Result<Self> {
        let open = || {
            if !path.try_exists()? {
                create(path, schema.version())?;
            }
            refuse_other_file_format(path)?;
            let file = open_file(path, true)?;
            let mut rows = Rows::new(view(&file)?);
            schema.migrate(&mut rows)?;
            Ok((file, load(rows)?))
        };
        let (file, state) = open().map_err(naming(path))?;
        Ok(Self { path: path.to_owned(), state: Mutex::new(state), file: Mutex::new(Some(file)) })
    }

    pub fn lock(&self) -> MutexGuard<'_, S> {
        self.state.lock()
    }

    /// Makes every change so far durable.
    pub fn commit(&self) -> io::Result<()> {
        self.commit_after(|_| (), |()| Ok(()))
    }

    /// Keeps commits out while `change` runs, so that none holds half of it.
    pub fn together<T>(&self, change: impl FnOnce() -> T) -> T {
        let _file = self.file.lock();
        change()
    }

    pub fn is_large(&self) -> bool {
        let mut state = self.lock();
        state.as_mut().uncommitted() >= LARGE_COMMIT_ROWS || state.as_mut().fresh_bytes >= LARGE_COMMIT_BYTES
    }

    /// As `commit`. `take` sees the very state that is committed, and `first` must succeed before it is written.
    pub fn commit_after<T, R>(
        &self,
        take: impl FnOnce(&mut S) -> T,
        first: impl FnOnce(T) -> io::Result<R>,
    ) -> io::Result<R> {
        let mut file = self.file.lock();
        let (taken, changes) = {
            let mut state = self.lock();
            (take(&mut state), state.as_mut().begin_flush())
        };
        let result = first(taken)?;
        if !changes.is_empty() {
            self.write(&mut file, &changes).map_err(naming(&self.path))?;
        }
        Ok(result)
    }

    fn write(&self, file: &mut Option<Database>, changes: &Changes) -> io::Result<()> {
        self.find_room(changes)?;
        let database = file.take().map_or_else(|| open_file(&self.path, false), Ok)?;
        let written = write_changes(&database, changes);
        let database = if written.is_ok() {
            database
        } else {
            let _ = database.close();
            open_file(&self.path, false)?
        };
        let stored = view(file.insert(database))?;
        self.lock().as_mut().end_flush(stored, written.is_ok());
        written.map_err(|error| match error {
            redb::Error::Io(error) => error,
            other => io::Error::other(other),
        })
    }

    fn find_room(&self, changes: &Changes) -> io::Result<()> {
        let bytes: usize = changes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len)).sum();
        let needed = COMMIT_OVERHEAD_BYTES + 2 * bytes as u64;
        let (ballast, free) = (self.path.with_extension("ballast"), space_at(&self.path)?.free_bytes);
        if free >= needed + 4 * BALLAST_BYTES && !ballast.exists() {
            // Not every filesystem can allocate ahead; those go without.
            let _ =
                rustix::fs::fallocate(File::create(&ballast)?, rustix::fs::FallocateFlags::empty(), 0, BALLAST_BYTES);
        } else if free < needed {
            if if_found(fs::remove_file(&ballast))?.is_some() {
                sync_directory(self.path.parent().unwrap_or(&self.path))?;
            }
            if space_at(&self.path)?.free_bytes < needed {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
        }
        Ok(())
    }
}

/// Made under another name, so that a crash never leaves half a database.
fn create(path: &Path, version: u8) -> io::Result<()> {
    let partial = path.with_file_name(format!("{TEMPORARY_PREFIX}{}", path.file_name().unwrap_or_default().display()));
    if_found(fs::remove_file(&partial))?;
    let format = Changes::from([(Table::Format.key(&[]), Some(vec![version]))]);
    write_changes(&Database::create(&partial).map_err(io::Error::other)?, &format).map_err(io::Error::other)?;
    fs::rename(partial, path)?;
    sync_directory(path.parent().unwrap_or(path))
}

/// redb reports a sound file of another format as it reports damage. Damage does not change both slots alike.
fn refuse_other_file_format(path: &Path) -> io::Result<()> {
    let mut header = [0; 256];
    let has_header = File::open(path)?.read_exact_at(&mut header, 0).is_ok() && header.starts_with(REDB_MAGIC);
    let [first, second] = REDB_VERSION_OFFSETS.map(|offset| header[offset]);
    if !has_header || first != second || [0, REDB_VERSION, u8::MAX].contains(&first) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "it is in file format {first} of redb, and this release reads format {REDB_VERSION}. It was left as it is; \
         run the release of kithfs that wrote it"
    )))
}

fn open_file(path: &Path, checks: bool) -> io::Result<Database> {
    let opened = Database::builder().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(checks).open(path);
    opened.map_err(|error| {
        let is_damage = match &error {
            DatabaseError::Storage(StorageError::Io(error)) => {
                matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
                    || error.raw_os_error() == Some(libc::EIO)
            }
            DatabaseError::Storage(StorageError::Corrupted(_)) | DatabaseError::UpgradeRequired(_) => true,
            _ => false,
        };
        io::Error::new(if is_damage { io::ErrorKind::InvalidData } else { io::ErrorKind::Other }, error)
    })
}

fn view(database: &Database) -> io::Result<View> {
    database.begin_read().map_err(io::Error::other)?.open_table(ROWS).map_err(io::Error::other)
}

fn write_changes(database: &Database, changes: &Changes) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(ROWS)?;
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(&key[..], &value[..])?,
            None => table.remove(&key[..])?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn rows_match_a_plain_map_through_commits_failures_and_reopening() {
        let directory = tempfile::tempdir().unwrap();
        let open = || Db::open(&directory.path().join("db"), &Schema::FIRST, Ok).unwrap();
        let (mut db, mut rng) = (open(), StdRng::seed_from_u64(1));
        let (mut model, mut durable) = (BTreeMap::<Vec<u8>, u32>::new(), BTreeMap::new());
        let mut frozen = (db.lock().clone(), model.clone());
        for step in 0..3000 {
            let key = vec![rng.random_range(0..40)];
            match rng.random_range(0..100) {
                0..50 => {
                    db.lock().put(Table::Inode.key(&[&key]), &step);
                    db.lock().put(Table::Name.key(&[&key]), &0);
                    model.insert(key.clone(), step);
                }
                50..90 => {
                    db.lock().delete(Table::Inode.key(&[&key]));
                    model.remove(&key);
                }
                90..93 => {
                    db.commit().unwrap();
                    durable = model.clone();
                }
                93..96 => assert!(db.commit_after(|_| (), |()| Err::<(), _>(io::Error::other("no"))).is_err()),
                96..99 => frozen = (db.lock().clone(), model.clone()),
                _ => {
                    drop((db, frozen));
                    (db, model) = (open(), durable.clone());
                    frozen = (db.lock().clone(), model.clone());
                }
            }
            for (rows, model) in [(&*db.lock(), &model), (&frozen.0, &frozen.1)] {
                let expected: Vec<_> = model.range(key.clone()..).take(9).map(|(k, v)| (k.clone(), *v)).collect();
                assert_eq!(rows.scan::<u32>(&Table::Inode.key(&[]), &key, 9).unwrap(), expected);
                assert_eq!(rows.get(&Table::Inode.key(&[&key])).unwrap(), model.get(&key).copied());
            }
        }
    }

    #[test]
    fn damage_anywhere_is_either_harmless_or_named() {
        let (directory, rng) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
        let path = directory.path().join("db");
        let db = Db::open(&path, &Schema::FIRST, Ok).unwrap();
        (0..20_000u32).for_each(|number| db.lock().put(Table::Inode.key(&[&number.to_be_bytes()]), &number));
        db.commit().unwrap();
        drop(db);
        let (whole, mut named) = (fs::read(&path).unwrap(), 0);
        for round in 0..60 {
            let (mut bytes, at) = (whole.clone(), rng.random_range(0..if round < 20 { 400 } else { whole.len() - 8 }));
            if round % 10 == 9 {
                bytes.truncate(at * usize::from(round > 10))
            } else {
                bytes[at] ^= 0x55
            }
            fs::write(&path, bytes).unwrap();
            match Db::open(&path, &Schema::FIRST, Ok) {
                Ok(db) => {
                    assert!(db.lock().all(Table::Inode).unwrap().into_iter().map(|(_, it): (_, u32)| it).eq(0..20_000))
                }
                Err(error) => {
                    assert_eq!(error.kind(), io::ErrorKind::InvalidData, "round {round}: {error}");
                    named += 1;
                }
            }
        }
        assert!(named >= 10);
    }

    #[test]
    fn a_file_of_another_redb_format_is_not_taken_for_damage() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("db");
        drop(Db::open(&path, &Schema::FIRST, Ok).unwrap());
        let mut bytes = fs::read(&path).unwrap();
        assert_eq!(REDB_VERSION_OFFSETS.map(|offset| bytes[offset]), [REDB_VERSION; 2]);
        for version in [2, 4] {
            REDB_VERSION_OFFSETS.iter().for_each(|&offset| bytes[offset] = version);
            fs::write(&path, &bytes).unwrap();
            let error = Db::open(&path, &Schema::FIRST, Ok).err().unwrap();
            assert!(!crate::disk::salvage::is_damage(&error), "{error}");
            assert!(error.to_string().contains(&format!("file format {version}")), "{error}");
        }
    }

    #[test]
    fn a_later_format_is_refused_by_name() {
        let directory = tempfile::tempdir().unwrap();
        let open = || Db::open(&directory.path().join("db"), &Schema::FIRST, Ok);
        let db = open().unwrap();
        db.lock().put(Table::Format.key(&[]), &9u8);
        db.commit().unwrap();
        drop(db);
        assert!(open().err().unwrap().to_string().contains("format version 9"));
    }
}
