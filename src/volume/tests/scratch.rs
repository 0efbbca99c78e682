//! A volume in a temporary directory, and short forms of its calls.

use std::fmt::Debug;
use std::fs;
use std::ops::Deref;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::runtime::Runtime;
use crate::volume::attributes::{Maker, SetIdBits};
use crate::volume::inode::{Body, Ino};
use crate::volume::{Result, Supplied, Volume, VolumeError};

pub struct Scratch {
    volume: Volume,
    pub runtime: Runtime,
    pub directory: TempDir,
}

impl Deref for Scratch {
    type Target = Volume;

    fn deref(&self) -> &Volume {
        &self.volume
    }
}

impl Scratch {
    pub fn new() -> Self {
        Self::with(Runtime::simulated(1))
    }

    pub fn with(runtime: Runtime) -> Self {
        Self::open(tempfile::tempdir().unwrap(), runtime)
    }

    fn open(directory: TempDir, runtime: Runtime) -> Self {
        let volume = Volume::open(directory.path(), &runtime).unwrap();
        Self { volume, runtime, directory }
    }

    /// Opens the volume again without a commit.
    pub fn crash(self) -> Self {
        let Self { volume, runtime, directory } = self;
        drop(volume);
        Self::open(directory, runtime)
    }

    pub fn restart(self) -> Self {
        self.commit().unwrap();
        self.crash()
    }

    /// Unlike `make`, this leaves nothing held.
    pub fn add(&self, directory: Ino, name: &[u8], body: Body) -> Result<Ino> {
        let (ino, _) = self.make(directory, Some(name), body, Maker::own(0o644))?;
        self.release(ino, 1)?;
        Ok(ino)
    }

    pub fn add_directory(&self, directory: Ino, name: &str) -> Ino {
        self.add(directory, name.as_bytes(), Body::Directory(Default::default())).unwrap()
    }

    pub fn add_file(&self, directory: Ino, name: &str, bytes: &[u8]) -> Ino {
        let ino = self.add(directory, name.as_bytes(), Body::File(Default::default())).unwrap();
        self.put(ino, 0, bytes);
        ino
    }

    pub fn put(&self, ino: Ino, offset: u64, bytes: &[u8]) {
        self.write_at(ino, offset, bytes, SetIdBits::Keep).unwrap();
    }

    /// The whole file, if it is local.
    pub fn bytes(&self, ino: Ino) -> Result<Vec<u8>> {
        self.read(ino, 0, usize::MAX, &Supplied::new())
    }

    pub fn ino(&self, directory: Ino, name: &str) -> Ino {
        self.lookup(directory, name.as_bytes()).unwrap().0
    }

    pub fn names(&self, directory: Ino) -> Vec<String> {
        self.page(directory, 0).unwrap().into_iter().map(|entry| String::from_utf8(entry.name).unwrap()).collect()
    }

    pub fn collect_garbage(&self) {
        self.commit().unwrap();
        self.reclaim(None).unwrap();
    }

    pub fn layer_files(&self) -> Vec<PathBuf> {
        let children = |directory| fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
        children(self.directory.path().join("content")).flat_map(children).collect()
    }
}

#[track_caller]
pub fn errno<T: Debug>(result: Result<T>) -> i32 {
    match result {
        Err(VolumeError::Refused(errno)) => errno,
        other => panic!("it was not refused: {other:?}"),
    }
}
