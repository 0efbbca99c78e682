//! The working tree: a filesystem on an inode table and local content files. It knows nothing of FUSE or peers.
//!
//! What is not here, because it was evicted or never fetched, is reported as [`VolumeError::Unloaded`] or
//! [`VolumeError::Absent`]. The caller supplies it and tries again.
//!
//! Each file uses only those in the rows below it.
//!
//! | Files | Job |
//! |---|---|
//! | `names`, `rename`, `attributes`, `content` | What programs do. |
//! | `frozen`, `loading`, `graft`, `cache`, `damage`, `paths` | What snapshots, merges and the cache do. |
//! | `lifecycle` | [`Volume`] itself: opening, locking, committing. |
//! | `state` | What the lock guards, and the steps that operations are made of. |
//! | `holds`, `garbage`, `signals`, `layers` | The parts of the state that have rules of their own. |
//! | `inode`, `entries`, `pieces`, `totals`, `migrations` | The rows. |
//! | `acl`, `conflicts`, `error`, `ino` | Plain values. |
//!
//! The first two rows are all methods of `Volume`, because they have no state apart from the tree: a single rename
//! changes names, inodes, pieces and totals, and a commit or a freeze must see all of that or none.

pub mod acl;
pub mod attributes;
mod cache;
pub mod conflicts;
pub mod content;
mod damage;
mod entries;
mod error;
pub mod frozen;
mod garbage;
pub mod graft;
mod holds;
mod ino;
pub mod inode;
mod layers;
mod lifecycle;
mod loading;
mod migrations;
pub mod names;
mod paths;
pub mod pieces;
pub mod rename;
mod signals;
mod state;
#[cfg(test)]
mod tests;
mod totals;

pub use self::content::{Allocation, Supplied};
pub use self::error::{Result, VolumeError};
pub use self::lifecycle::{DATABASE, Volume};
pub use self::totals::Totals;
