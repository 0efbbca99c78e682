//! What the machines of one run share.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};
use tempfile::TempDir;
use tokio::time::Instant;

use super::disk::Disks;
use crate::net::memory::Switchboard;

pub struct Surroundings {
    pub directory: PathBuf,
    pub disks: Rc<Disks>,
    pub switchboard: Switchboard,
    pub started: Instant,
    seed: u64,
}

/// It is on tmpfs, which is quick, and never uses an inode's number again.
pub fn directory_for_disks() -> Result<TempDir> {
    let directory = tempfile::Builder::new().prefix("kithfs-simulation-").tempdir_in("/dev/shm");
    directory.context("the simulation keeps its disks in /dev/shm")
}

impl Surroundings {
    pub fn new(seed: u64, directory: &Path) -> Self {
        Self {
            directory: directory.into(),
            disks: Disks::install(),
            switchboard: Switchboard::default(),
            started: Instant::now(),
            seed,
        }
    }

    /// Each purpose has a seed of its own, so that leaving a step out of a scenario changes little else.
    pub fn seed_for(&self, purpose: &str) -> u64 {
        let hash = blake3::hash(format!("{} {purpose}", self.seed).as_bytes());
        u64::from_le_bytes(hash.as_bytes().as_chunks().0[0])
    }
}
