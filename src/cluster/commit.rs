//! Takes the changes in the database's memory to the disk, off the async threads.

use std::io;
use std::sync::Arc;

use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::runtime::Tasks;

#[derive(Clone)]
pub struct Committer {
    db: Arc<Db<Rows>>,
    tasks: Tasks,
}

impl Committer {
    pub fn new(db: Arc<Db<Rows>>, tasks: Tasks) -> Self {
        Self { db, tasks }
    }

    pub async fn commit(&self) -> io::Result<()> {
        let db = self.db.clone();
        self.tasks.blocking(move || db.commit()).await
    }
}
