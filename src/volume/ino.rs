//! The number of an inode.

use serde::{Deserialize, Serialize};

use crate::disk::rows::Table;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// A hidden directory with one more name for each inode that has had hard links.
    pub const LINKS: Self = Self(2);
    /// A hidden directory for files that an import has not finished.
    pub const STAGING: Self = Self(3);
    pub(super) const FIRST_FREE: u64 = 4;
    /// `.snapshots`. It and every higher number are read-only, and are forgotten at each start.
    pub const HISTORY: Self = Self(1 << 62);

    pub fn is_history(self) -> bool {
        self >= Self::HISTORY
    }

    pub(super) fn key(self, table: Table, rest: &[u8]) -> Vec<u8> {
        table.key(&[&self.0.to_be_bytes(), rest])
    }
}
