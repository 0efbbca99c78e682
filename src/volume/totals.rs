//! The volume's counters, which are one row.

use serde::{Deserialize, Serialize};

use super::inode::{Generation, Ino, Inode};
use super::layers::LayerId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub(super) next_ino: u64,
    pub(super) next_layer: LayerId,
    pub(super) next_garbage: u64,
    pub(super) use_count: u64,
    pub generation: Generation,
    /// The last generation with a change that belongs in a snapshot.
    pub changed: Generation,
    /// The last generation that is whole in a snapshot.
    pub published: Generation,
    pub pending_bytes: u64,
    pub cached_bytes: u64,
    pub ignored_bytes: u64,
    /// This is above zero if content that must stay local may be absent.
    pub pin_requests: u64,
    /// The tree came from a snapshot, and its content has not come back yet.
    pub lacks_content: bool,
    /// Content that is only on holders. That of a directory which is not loaded yet counts with its holes.
    pub absent_bytes: u64,
}

/// What one inode adds to the totals.
#[derive(Default)]
pub struct Share {
    pending_bytes: u64,
    pub cached_bytes: u64,
    ignored_bytes: u64,
    absent_bytes: u64,
}

impl Share {
    pub fn of(ino: Ino, inode: &Inode) -> Self {
        let mut share = Self::default();
        if inode.names == 0 || ino.is_history() {
            return share;
        }
        share.absent_bytes = inode.absent_bytes();
        match inode.file() {
            Some(file) if inode.is_local_only() => share.ignored_bytes = file.pending_bytes + file.cached_bytes,
            Some(file) => {
                share.pending_bytes = file.pending_bytes;
                share.cached_bytes = file.cached_bytes;
            }
            None => {}
        }
        share
    }
}

impl Totals {
    pub(super) fn of_blank_volume() -> Self {
        Self { next_ino: Ino::FIRST_FREE, generation: 1, ..Self::default() }
    }

    /// Whether something has changed that is in no snapshot.
    pub fn is_pending(&self) -> bool {
        self.changed > self.published
    }

    /// Returns a number that puts a file after all that were used before it.
    pub(super) fn next_use(&mut self) -> u64 {
        self.use_count += 1;
        self.use_count
    }

    /// The sizes in a snapshot can be absurd, so neither this nor `subtract` may overflow.
    pub(super) fn add(&mut self, share: &Share) {
        self.pending_bytes = self.pending_bytes.wrapping_add(share.pending_bytes);
        self.cached_bytes = self.cached_bytes.wrapping_add(share.cached_bytes);
        self.ignored_bytes = self.ignored_bytes.wrapping_add(share.ignored_bytes);
        self.absent_bytes = self.absent_bytes.wrapping_add(share.absent_bytes);
    }

    pub(super) fn subtract(&mut self, share: &Share) {
        self.pending_bytes = self.pending_bytes.saturating_sub(share.pending_bytes);
        self.cached_bytes = self.cached_bytes.saturating_sub(share.cached_bytes);
        self.ignored_bytes = self.ignored_bytes.saturating_sub(share.ignored_bytes);
        self.absent_bytes = self.absent_bytes.saturating_sub(share.absent_bytes);
    }
}
