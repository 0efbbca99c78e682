//! One small row of a database, kept in memory because it is read often.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::db::Db;
use super::rows::{Rows, Table};

pub struct CachedRow<T> {
    db: Arc<Db<Rows>>,
    table: Table,
    /// It is locked before the database.
    value: Mutex<T>,
}

impl<T: Clone + Default + PartialEq + Serialize + DeserializeOwned> CachedRow<T> {
    /// The row is the only one of its table. A missing row has the default value.
    pub fn open(db: &Arc<Db<Rows>>, table: Table) -> io::Result<Self> {
        let value = db.lock().get(&table.key(&[]))?.unwrap_or_default();
        Ok(Self { db: db.clone(), table, value: Mutex::new(value) })
    }

    pub fn get(&self) -> T {
        self.value.lock().clone()
    }

    /// As `get`, without a copy.
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.value.lock())
    }

    /// The caller commits.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut value = self.value.lock();
        let before = value.clone();
        let result = change(&mut value);
        if *value != before {
            self.db.lock().put(self.table.key(&[]), &*value);
        }
        result
    }
}
