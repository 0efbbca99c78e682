//! Local content. A layer is a sparse file that holds some ranges of one file, at their own offsets.
//!
//! A layer is written only while it is open. A freeze closes them all, so a snapshot reads bytes that stand still.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lru::LruCache;
use rustix::fs::FallocateFlags;

use crate::disk::files::{create_private_directory, if_found, names_in};
use crate::disk::system::{sync_data, sync_filesystem};

pub type LayerId = u64;

const SHARD_BITS: u32 = 12;
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// With more layers than this to sync, one call for the whole disk is quicker.
const FEW_LAYERS: usize = 8;

/// What has happened to a layer since it was last synced.
#[derive(Clone, Copy, PartialEq)]
enum Change {
    /// Its directory must be synced too.
    Created,
    Written,
}

pub struct Layers {
    root: PathBuf,
    files: LruCache<LayerId, File>,
    unsynced: HashMap<LayerId, Change>,
    /// The kernel reports lost writes once. After that nothing may be called durable.
    has_failed: Arc<AtomicBool>,
}

fn path(root: &Path, layer: LayerId) -> PathBuf {
    root.join(format!("{:x}/{layer:x}", layer >> SHARD_BITS))
}

fn numbers(directory: &Path) -> io::Result<Vec<u64>> {
    Ok(names_in(directory)?.iter().filter_map(|name| u64::from_str_radix(name, 16).ok()).collect())
}

impl Layers {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.into(),
            files: LruCache::new(OPEN_FILES),
            unsynced: HashMap::new(),
            has_failed: Arc::default(),
        }
    }

    /// The same files, for reading without the volume's lock.
    pub fn reader(&self) -> Self {
        Self::new(&self.root)
    }

    pub fn create(&mut self, layer: LayerId) -> io::Result<()> {
        let path = path(&self.root, layer);
        let create = || File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(&path);
        let file = match if_found(create())? {
            Some(file) => file,
            None => {
                create_private_directory(path.parent().unwrap_or(&path))?;
                create()?
            }
        };
        self.files.put(layer, file);
        self.unsynced.insert(layer, Change::Created);
        Ok(())
    }

    fn file(&mut self, layer: LayerId) -> io::Result<&File> {
        self.files.try_get_or_insert(layer, || File::options().read(true).write(true).open(path(&self.root, layer)))
    }

    pub fn write(&mut self, layer: LayerId, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.unsynced.entry(layer).or_insert(Change::Written);
        self.file(layer)?.write_all_at(bytes, offset)
    }

    pub fn read(&mut self, layer: LayerId, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file(layer)?.read_exact_at(buffer, offset)
    }

    /// Where holes cannot be made, the space returns when the whole layer goes.
    pub fn punch(&mut self, layer: LayerId, range: &Range<u64>) {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let punch = |file| Ok(rustix::fs::fallocate(file, flags, range.start, range.end - range.start)?);
        if let Err(error) = self.file(layer).and_then(punch) {
            tracing::trace!("no hole can be made in layer {layer:x}: {error}");
        }
    }

    pub fn remove(&mut self, layer: LayerId) -> io::Result<()> {
        self.files.pop(&layer);
        self.unsynced.remove(&layer);
        if_found(fs::remove_file(path(&self.root, layer)))?;
        Ok(())
    }

    /// Removes the layers that were made after the last commit.
    pub fn remove_from(&mut self, first: LayerId) -> io::Result<()> {
        for shard in numbers(&self.root)?.into_iter().filter(|&shard| shard >= first >> SHARD_BITS) {
            for layer in numbers(&self.root.join(format!("{shard:x}")))?.into_iter().filter(|&layer| layer >= first) {
                self.remove(layer)?;
            }
        }
        Ok(())
    }

    /// The layers that have a file.
    pub fn list(&self) -> io::Result<HashSet<LayerId>> {
        let mut layers = HashSet::new();
        for shard in numbers(&self.root)? {
            layers.extend(numbers(&self.root.join(format!("{shard:x}")))?);
        }
        Ok(layers)
    }

    pub fn take_unsynced(&mut self) -> Unsynced {
        Unsynced {
            root: self.root.clone(),
            layers: std::mem::take(&mut self.unsynced),
            has_failed: self.has_failed.clone(),
        }
    }
}

pub struct Unsynced {
    root: PathBuf,
    layers: HashMap<LayerId, Change>,
    has_failed: Arc<AtomicBool>,
}

impl Unsynced {
    /// `disk` is any open file on the same filesystem.
    pub fn sync(self, disk: &File) -> io::Result<()> {
        if self.has_failed.load(Ordering::Relaxed) {
            return Err(io::Error::other("the local disk has lost writes; check it, then restart the daemon"));
        }
        let synced = self.try_sync(disk);
        if synced.is_err() {
            self.has_failed.store(true, Ordering::Relaxed);
        }
        synced
    }

    fn try_sync(&self, disk: &File) -> io::Result<()> {
        // Running out of descriptors is not the disk's failure, and syncing the whole disk needs none.
        if self.layers.len() <= FEW_LAYERS
            && let Ok(files) = self.open_all()
        {
            return files.iter().try_for_each(sync_data);
        }
        sync_filesystem(disk)
    }

    /// Opens the files and directories that must be synced, but for those that have been removed meanwhile.
    fn open_all(&self) -> io::Result<Vec<File>> {
        let mut paths = BTreeSet::new();
        for (&layer, &change) in &self.layers {
            let path = path(&self.root, layer);
            if change == Change::Created
                && let Some(directory) = path.parent()
            {
                paths.insert(directory.to_owned());
            }
            paths.insert(path);
        }
        let mut files = Vec::new();
        for path in paths {
            if let Some(file) = if_found(File::open(path))? {
                files.push(file);
            }
        }
        Ok(files)
    }
}
