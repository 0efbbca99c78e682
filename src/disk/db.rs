//! A redb file behind [`Rows`]. Changes are made in memory under a short lock, and committed in groups without it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::{Mutex, MutexGuard};
use redb::{Database, DatabaseError, ReadableDatabase, StorageError, TableDefinition};
use rustix::fs::FallocateFlags;

use super::files::{TEMPORARY_PREFIX, if_found, naming, shown, space_at, sync_directory};
use super::rows::{Changes, Rows, Table, View};
use super::schema::Schema;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// redb's header begins with this, and has the version of its file format once in each of its two commit slots.
const REDB_MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
const REDB_VERSION_OFFSETS: [usize; 2] = [64, 192];
const REDB_VERSION: u8 = 3;
const CACHE_BYTES: usize = 12 << 20;
/// A file of this size is given up when something else fills the disk, so that a deletion can still be recorded.
const BALLAST_BYTES: u64 = 4 << 20;
const COMMIT_OVERHEAD_BYTES: u64 = 512 << 10;
/// Bulk work commits once this much has changed.
const LARGE_COMMIT_ROWS: usize = 32 << 10;
const LARGE_COMMIT_BYTES: usize = 8 << 20;

pub struct Db<S> {
    path: PathBuf,
    state: Mutex<S>,
    /// This is `None` after a failure, which redb survives only by being reopened. It is locked before the state.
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
            let file = open_file(path, Check::EveryPage)?;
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
        let rows = state.as_mut();
        rows.uncommitted() >= LARGE_COMMIT_ROWS || rows.fresh_bytes >= LARGE_COMMIT_BYTES
    }

    /// As `commit`. `take` sees the very state that is committed, and `first` must succeed before it is written.
    pub fn commit_after<T, R>(
        &self,
        take: impl FnOnce(&mut S) -> T,
        first: impl FnOnce(T) -> io::Result<R>,
    ) -> io::Result<R> {
        let mut file = self.file.lock();
        let mut state = self.lock();
        let taken = take(&mut state);
        let changes = state.as_mut().begin_flush();
        drop(state);
        let result = first(taken)?;
        if !changes.is_empty() {
            self.write(&mut file, &changes).map_err(naming(&self.path))?;
        }
        Ok(result)
    }

    fn write(&self, file: &mut Option<Database>, changes: &Changes) -> io::Result<()> {
        self.find_room(changes)?;
        #[cfg(any(test, feature = "simulation"))]
        super::system::simulated::with_disk(|disk| disk.begin_commit(&self.path));
        let mut database = match file.take() {
            Some(database) => database,
            None => open_file(&self.path, Check::Nothing)?,
        };
        let written = write_changes(&database, changes);
        if written.is_err() {
            if let Err(error) = database.close() {
                tracing::debug!("{} was not closed cleanly after a failed write: {error}", shown(&self.path));
            }
            database = open_file(&self.path, Check::Nothing)?;
        }
        let stored = view(file.insert(database))?;
        match written {
            Ok(()) => self.lock().as_mut().end_flush(stored),
            Err(_) => self.lock().as_mut().replace_view(stored),
        }
        written.map_err(|error| match error {
            redb::Error::Io(error) => error,
            other => io::Error::other(other),
        })
    }

    fn find_room(&self, changes: &Changes) -> io::Result<()> {
        let bytes: usize = changes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len)).sum();
        let needed = COMMIT_OVERHEAD_BYTES + 2 * bytes as u64;
        let ballast = self.path.with_extension("ballast");
        let free = space_at(&self.path)?.free_bytes;
        if free >= needed + 4 * BALLAST_BYTES && !ballast.exists() {
            let file = File::create(&ballast)?;
            // Not every filesystem can allocate ahead, and those go without.
            if let Err(error) = rustix::fs::fallocate(file, FallocateFlags::empty(), 0, BALLAST_BYTES) {
                tracing::debug!("{} cannot be given its size: {error}", shown(&ballast));
            }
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

/// The file is made under another name, so that a crash never leaves half a database.
fn create(path: &Path, version: u8) -> io::Result<()> {
    let partial = path.with_file_name(format!("{TEMPORARY_PREFIX}{}", path.file_name().unwrap_or_default().display()));
    if_found(fs::remove_file(&partial))?;
    let format = Changes::from([(Table::Format.key(&[]), Some(vec![version]))]);
    let database = Database::create(&partial).map_err(io::Error::other)?;
    write_changes(&database, &format).map_err(io::Error::other)?;
    drop(database);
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

/// What is checked when a file is opened.
#[derive(PartialEq)]
enum Check {
    EveryPage,
    Nothing,
}

fn open_file(path: &Path, check: Check) -> io::Result<Database> {
    let checks = check == Check::EveryPage;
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
    // This only makes the start after a crash quick, and would take a fifth of a simulation's time.
    transaction.set_quick_repair(!super::system::is_simulated());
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

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    use super::*;

    fn config(cases: u32) -> Config {
        Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
    }

    #[derive(Clone, Copy, Debug)]
    enum Step {
        Put(u32),
        Delete,
        Commit,
        FailToCommit,
        Freeze,
        Reopen,
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            50 => any::<u32>().prop_map(Step::Put),
            40 => Just(Step::Delete),
            3 => Just(Step::Commit),
            3 => Just(Step::FailToCommit),
            3 => Just(Step::Freeze),
            1 => Just(Step::Reopen),
        ]
    }

    type Model = BTreeMap<Vec<u8>, u32>;

    fn assert_same_from(key: &[u8], rows: &Rows, model: &Model) {
        let expected: Vec<_> = model.range(key.to_vec()..).take(9).map(|(key, value)| (key.clone(), *value)).collect();
        assert_eq!(rows.scan::<u32>(&Table::Inode.key(&[]), key, 9).unwrap(), expected);
        assert_eq!(rows.get(&Table::Inode.key(&[key])).unwrap(), model.get(key).copied());
    }

    fn check_against_model(steps: Vec<(u8, Step)>) {
        let directory = tempfile::tempdir().unwrap();
        let open = || Db::open(&directory.path().join("db"), &Schema::FIRST, Ok).unwrap();
        let mut db = open();
        let mut model = Model::new();
        let mut durable = Model::new();
        let mut frozen = None;
        for (key, step) in steps {
            let key = vec![key];
            match step {
                Step::Put(value) => {
                    db.lock().put(Table::Inode.key(&[&key]), &value);
                    db.lock().put(Table::Name.key(&[&key]), &0);
                    model.insert(key.clone(), value);
                }
                Step::Delete => {
                    db.lock().delete(Table::Inode.key(&[&key]));
                    model.remove(&key);
                }
                Step::Commit => {
                    db.commit().unwrap();
                    durable = model.clone();
                }
                Step::FailToCommit => {
                    assert!(db.commit_after(|_| (), |()| Err::<(), _>(io::Error::other("no"))).is_err());
                }
                Step::Freeze => frozen = Some((db.lock().clone(), model.clone())),
                Step::Reopen => {
                    frozen = None;
                    drop(db);
                    db = open();
                    model = durable.clone();
                }
            }
            assert_same_from(&key, &db.lock(), &model);
            if let Some((rows, model)) = &frozen {
                assert_same_from(&key, rows, model);
            }
        }
    }

    proptest! {
        #![proptest_config(config(16))]

        #[test]
        fn rows_match_a_plain_map_through_commits_failures_and_reopening(steps in vec((0..40u8, step()), 0..400)) {
            check_against_model(steps);
        }
    }

    #[derive(Clone, Copy, Debug)]
    enum Damage {
        FlipAt(usize),
        CutAt(usize),
    }

    fn damage(file_bytes: usize) -> impl Strategy<Value = Damage> {
        // The header is a tiny part of the file, and the part in which damage is hardest to recognise.
        let offset = prop_oneof![1 => 0..400usize, 2 => 0..file_bytes - 8];
        prop_oneof![
            27 => offset.clone().prop_map(Damage::FlipAt),
            3 => offset.prop_map(Damage::CutAt),
        ]
    }

    #[test]
    fn damage_anywhere_is_either_harmless_or_named() {
        const ROWS: u32 = 20_000;
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("db");
        let db = Db::open(&path, &Schema::FIRST, Ok).unwrap();
        for number in 0..ROWS {
            db.lock().put(Table::Inode.key(&[&number.to_be_bytes()]), &number);
        }
        db.commit().unwrap();
        drop(db);
        let whole = fs::read(&path).unwrap();
        let named = std::cell::Cell::new(0);
        let check = |damage| {
            let mut bytes = whole.clone();
            match damage {
                Damage::FlipAt(offset) => bytes[offset] ^= 0x55,
                Damage::CutAt(offset) => bytes.truncate(offset),
            }
            fs::write(&path, bytes).unwrap();
            match Db::open(&path, &Schema::FIRST, Ok) {
                Ok(db) => {
                    let rows = db.lock().all::<u32>(Table::Inode).unwrap();
                    prop_assert!(rows.into_iter().map(|(_, number)| number).eq(0..ROWS));
                }
                Err(error) => {
                    prop_assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{}", error);
                    named.set(named.get() + 1);
                }
            }
            Ok(())
        };
        check(Damage::CutAt(0)).unwrap();
        TestRunner::new(config(60)).run(&damage(whole.len()), check).unwrap();
        assert!(named.get() >= 10);
    }

    #[test]
    fn a_file_of_another_redb_format_is_not_taken_for_damage() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("db");
        drop(Db::open(&path, &Schema::FIRST, Ok).unwrap());
        let mut bytes = fs::read(&path).unwrap();
        assert_eq!(REDB_VERSION_OFFSETS.map(|offset| bytes[offset]), [REDB_VERSION; 2]);
        for version in [2, 4] {
            for offset in REDB_VERSION_OFFSETS {
                bytes[offset] = version;
            }
            fs::write(&path, &bytes).unwrap();
            let error = Db::open(&path, &Schema::FIRST, Ok).err().unwrap();
            assert_ne!(error.kind(), io::ErrorKind::InvalidData, "{error}");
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
