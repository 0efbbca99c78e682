//! The device's database, with a commit that async code can wait for.

use std::io;
use std::sync::Arc;

use derive_new::new;
use parking_lot::MutexGuard;

use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::runtime::Tasks;

#[derive(Clone, new)]
pub struct Database {
    db: Arc<Db<Rows>>,
    tasks: Tasks,
}

impl Database {
    pub fn rows(&self) -> MutexGuard<'_, Rows> {
        self.db.lock()
    }

    pub async fn commit(&self) -> io::Result<()> {
        let db = self.db.clone();
        self.tasks.blocking(move || db.commit()).await
    }

    /// Bulk work calls this, so that the changes that wait in memory stay few.
    pub async fn commit_if_large(&self) -> io::Result<()> {
        if self.db.is_large() { self.commit().await } else { Ok(()) }
    }

    /// A commit by another task sees all of these changes or none of them.
    pub fn together<T>(&self, changes: impl FnOnce() -> T) -> T {
        self.db.together(changes)
    }
}
