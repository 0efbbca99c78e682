//! Drops local content that holders have just proved to have. All of it blocks.

use super::Result;
use super::folder::Folder;
use super::prover::Prover;
use crate::policy::local_copy::Reason;
use crate::volume::inode::Ino;
use crate::volume::{Volume, VolumeError};

pub struct Evictor<'a> {
    volume: &'a Volume,
    prover: Prover<'a>,
}

impl<'a> Evictor<'a> {
    pub fn new(folder: &'a Folder, reason: Reason) -> Self {
        Self { volume: &folder.volume, prover: Prover::new(&folder.remote, reason) }
    }

    /// Drops about `most` bytes of a file, from its start. Returns how many.
    pub fn evict(&mut self, ino: Ino, most: u64) -> Result<u64> {
        let mut evicted = 0;
        let mut from = 0;
        while evicted < most && self.prover.is_of_use() {
            let slices = self.volume.evictable(ino, from, most - evicted)?;
            let Some(&(last_offset, last)) = slices.last() else { break };
            let end = last_offset + u64::from(last.length);
            let proven = self.prover.droppable(slices.iter().map(|(_, slice)| slice.chunk))?;
            evicted += self.volume.evict(ino, from..end, &proven)?;
            from = end;
        }
        Ok(evicted)
    }

    /// Drops the imported content that nobody has read. Returns how many bytes.
    pub fn evict_unread(&mut self) -> Result<u64> {
        self.evict_in_order(u64::MAX, 0)
    }

    /// Drops about `bytes`, the least recently used first. Returns how many.
    pub fn evict_least_used(&mut self, bytes: u64) -> Result<u64> {
        self.evict_in_order(bytes, u64::MAX)
    }

    fn evict_in_order(&mut self, bytes: u64, latest_use: u64) -> Result<u64> {
        let mut evicted = 0;
        let mut after = None;
        while evicted < bytes && self.prover.is_of_use() {
            let mut batch = self.volume.least_used(after)?;
            batch.retain(|&(used, _)| used <= latest_use);
            let Some(&last) = batch.last() else { break };
            after = Some(last);
            for (_, ino) in batch {
                match self.evict(ino, bytes.saturating_sub(evicted)) {
                    Err(super::BackupError::Volume(VolumeError::Refused(libc::ENOENT))) => {}
                    other => evicted += other?,
                }
            }
            self.volume.commit_if_large()?;
        }
        Ok(evicted)
    }
}
