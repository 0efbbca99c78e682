//! Keeps packs of trees on the local disk. It is only a cache: nothing is synced, and what is read is checked.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::disk::files::{create_private_directory, names_in, read_at_most};
use crate::format::ids::PackId;
use crate::format::pack::MAX_PACK;

const LIMIT_BYTES: u64 = 256 << 20;

/// All of its methods block.
pub struct PackCache {
    directory: PathBuf,
}

impl PackCache {
    pub fn new(cache: &Path) -> Self {
        Self { directory: cache.join("packs") }
    }

    fn path(&self, pack: PackId) -> PathBuf {
        self.directory.join(format!("{pack:#}"))
    }

    pub fn has(&self, pack: PackId) -> bool {
        self.path(pack).exists()
    }

    pub fn read(&self, pack: PackId) -> io::Result<Vec<u8>> {
        read_at_most(&self.path(pack), MAX_PACK as u64)
    }

    pub fn keep(&self, pack: PackId, bytes: &[u8]) {
        if let Err(error) = create_private_directory(&self.directory).and_then(|()| fs::write(self.path(pack), bytes)) {
            tracing::debug!(%pack, "a pack was not cached: {error}");
        }
    }

    /// Drops the oldest packs above the limit.
    pub fn trim(&self) {
        self.trim_to(LIMIT_BYTES);
    }

    pub fn clear(&self) {
        self.trim_to(0);
    }

    fn trim_to(&self, limit_bytes: u64) {
        let mut files = Vec::new();
        for name in names_in(&self.directory).unwrap_or_default() {
            let path = self.directory.join(name);
            if let Ok(found) = fs::metadata(&path) {
                files.push((found.modified().ok(), found.len(), path));
            }
        }
        files.sort();
        let mut kept_bytes = 0;
        for (_, length, path) in files.into_iter().rev() {
            kept_bytes += length;
            if kept_bytes > limit_bytes
                && let Err(error) = fs::remove_file(path)
            {
                tracing::debug!("a cached pack was not deleted: {error}");
            }
        }
    }
}
