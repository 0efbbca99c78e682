//! What the machines of one run share.

use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};
use tempfile::TempDir;
use tokio::time::Instant;

use super::disk::Disks;
use crate::net::memory::Switchboard;

const TMPFS: &str = "/dev/shm";
const PREFIX: &str = "kithfs-simulation-";

pub struct Surroundings {
    pub directory: PathBuf,
    pub disks: Rc<Disks>,
    pub switchboard: Switchboard,
    pub started: Instant,
    seed: u64,
}

/// It is on tmpfs, which is quick, and never uses an inode's number again.
pub fn directory_for_disks() -> Result<TempDir> {
    let prefix = format!("{PREFIX}{:07}-", std::process::id());
    let directory = tempfile::Builder::new().prefix(&prefix).tempdir_in(TMPFS);
    directory.with_context(|| format!("the simulation keeps its disks in {TMPFS}"))
}

/// A process that was interrupted has left its disks in memory.
pub fn remove_abandoned_disks() {
    for entry in fs::read_dir(TMPFS).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let process = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.split_once('-')?.0.parse::<u32>().ok());
        if process.is_some_and(|process| !Path::new(&format!("/proc/{process}")).exists()) {
            // Another user's cannot be removed, and stays.
            drop(fs::remove_dir_all(entry.path()));
        }
    }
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
