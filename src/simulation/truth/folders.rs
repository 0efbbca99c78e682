//! What a device's folder shows. Looking fetches nothing, and changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use super::versions::Size;
use crate::folder::Folder;
use crate::format::ids::ChunkId;
use crate::volume::inode::Ino;
use crate::volume::names::Listing;

#[derive(Clone, PartialEq)]
pub enum Lack {
    Nothing,
    Chunks(Vec<ChunkId>),
    Everything,
}

#[derive(Clone)]
pub struct ShownFile {
    pub size: Size,
    pub lack: Lack,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum KeptImport {
    #[default]
    None,
    Requested,
    /// The device must go on reading the source.
    Begun,
}

/// What was last seen of a folder, and what it therefore owes its user.
#[derive(Clone, Default)]
pub struct FolderRecord {
    pub files: BTreeMap<String, ShownFile>,
    /// No directory was waiting to be fetched.
    pub is_complete: bool,
    pub unlisted_directories: Vec<String>,
    /// The versions that it has shown, each with the time since which it has not.
    pub owed: BTreeMap<Size, Option<Instant>>,
    /// Those of them that it had not been told to make durable, and had not by itself.
    pub unsynced: BTreeSet<Size>,
    /// The versions whose local content was destroyed, for as long as the volume does not know.
    pub destroyed: BTreeSet<Size>,
    /// The volume has found out about these, and would forget that in a crash.
    unsynced_losses: BTreeSet<Size>,
    /// When it first showed each version.
    shown_since: BTreeMap<Size, Instant>,
    pub kept_import: KeptImport,
    /// The last `sync` that succeeded began then.
    pub synced_at: Option<Instant>,
}

impl FolderRecord {
    pub fn observe(&mut self, folder: &Folder) {
        self.files.clear();
        self.unlisted_directories.clear();
        self.list(folder, Ino::ROOT, "");
        self.is_complete = self.unlisted_directories.is_empty() && !folder.checkout.would_look_empty().unwrap();
        let shown: BTreeSet<_> = self.sizes().collect();
        for (size, missing_since) in &mut self.owed {
            if shown.contains(size) || !self.is_complete {
                *missing_since = None;
            } else {
                missing_since.get_or_insert(Instant::now());
            }
        }
        for size in shown {
            if self.owed.insert(size, None).is_none() {
                self.unsynced.insert(size);
                self.shown_since.insert(size, Instant::now());
            }
        }
        if folder.volume.is_committed() {
            self.unsynced.clear();
            self.unsynced_losses.clear();
        }
    }

    /// What was evicted since the last look may stay evicted, whatever else the cut takes.
    pub fn observe_at_power_cut(&mut self, folder: &Folder) {
        let mut latest = Self::default();
        latest.list(folder, Ino::ROOT, "");
        for file in self.files.values_mut().filter(|file| file.lack != Lack::Everything) {
            if let Some(later) =
                latest.files.values().find(|later| later.size == file.size && later.lack != Lack::Nothing)
            {
                file.lack = later.lack.clone();
            }
        }
    }

    fn list(&mut self, folder: &Folder, directory: Ino, prefix: &str) {
        let mut entries = Vec::new();
        let take = |entry| {
            entries.push(entry);
            true
        };
        if folder.volume.list(directory, 0, Listing::Look, take).is_err() {
            self.unlisted_directories.push(prefix.trim_end_matches('/').into());
        }
        for entry in entries.into_iter().filter(|entry| !entry.name.starts_with(b".")) {
            let path = format!("{prefix}{}", String::from_utf8_lossy(&entry.name));
            let Some(file) = entry.inode.file() else {
                self.list(folder, entry.ino, &format!("{path}/"));
                continue;
            };
            let size = file.size as Size;
            let is_absent = file.is_unloaded || file.absent_bytes == file.size;
            if is_absent && self.destroyed.remove(&size) {
                self.unsynced_losses.insert(size);
            }
            let lack = if file.is_unloaded || self.destroyed.contains(&size) {
                Lack::Everything
            } else if file.absent_bytes == 0 {
                Lack::Nothing
            } else {
                let absent = folder.volume.absent(entry.ino, 0..file.size).unwrap();
                Lack::Chunks(absent.into_iter().map(|(_, slice)| slice.chunk).collect())
            };
            self.files.insert(path, ShownFile { size, lack });
        }
    }

    pub fn sizes(&self) -> impl Iterator<Item = Size> {
        self.files.values().map(|file| file.size)
    }

    /// Whether a file came from a snapshot, without its content, within so long.
    pub fn has_just_arrived(&self, file: &ShownFile, within: Duration) -> bool {
        file.lack != Lack::Nothing && self.shown_since.get(&file.size).is_some_and(|since| since.elapsed() < within)
    }

    /// Returns the versions that a crash was free to take.
    pub fn crash(&mut self) -> BTreeSet<Size> {
        self.destroyed.append(&mut self.unsynced_losses);
        let unsynced = std::mem::take(&mut self.unsynced);
        self.owed.retain(|size, _| !unsynced.contains(size));
        self.files.retain(|_, file| !unsynced.contains(&file.size));
        unsynced
    }

    pub fn destroy_content(&mut self) {
        for file in self.files.values_mut().filter(|file| file.lack != Lack::Everything) {
            self.destroyed.insert(file.size);
            file.lack = Lack::Everything;
        }
    }
}
