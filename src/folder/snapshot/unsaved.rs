//! The paths that the last snapshot had to leave out, or to keep in their previous version.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::disk::cached_row::CachedRow;
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::volume::Volume;
use crate::volume::inode::Ino;

/// All of them are counted.
const MAX_LISTED: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Unsaved {
    pub count: usize,
    /// The pending content of those files, which no round can upload.
    pub bytes: u64,
    pub listed: Vec<UnsavedPath>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnsavedPath {
    pub ino: Ino,
    /// It begins at the volume's root.
    pub path: ByteBuf,
    pub obstacle: Obstacle,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Obstacle {
    /// The local disk has lost changes that were not uploaded yet.
    LostContent,
    TooDeep,
}

/// What a round could not save, each with its pending bytes.
pub type Obstacles = BTreeMap<Ino, (Obstacle, u64)>;

pub struct UnsavedPaths {
    volume: Arc<Volume>,
    row: CachedRow<Unsaved>,
}

impl UnsavedPaths {
    pub fn open(db: &Arc<Db<Rows>>, volume: Arc<Volume>) -> io::Result<Self> {
        Ok(Self { volume, row: CachedRow::open(db, Table::Unsaved)? })
    }

    pub fn get(&self) -> Unsaved {
        self.row.get()
    }

    pub fn bytes(&self) -> u64 {
        self.row.read(|unsaved| unsaved.bytes)
    }

    /// The caller commits.
    pub fn replace(&self, obstacles: &Obstacles) {
        let mut listed = Vec::new();
        for (&ino, &(obstacle, _)) in obstacles.iter().take(MAX_LISTED) {
            // It may have been deleted since the freeze, and then the next round takes it off the count.
            if let Ok(Some(path)) = self.volume.path_of(ino) {
                listed.push(UnsavedPath { ino, path: path.into(), obstacle });
            }
        }
        let bytes = obstacles.values().map(|(_, bytes)| bytes).sum();
        self.row.update(|unsaved| *unsaved = Unsaved { count: obstacles.len(), bytes, listed });
    }
}
