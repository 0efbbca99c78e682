//! One owner's data on the holders. It needs no volume, so a command that only restores can use it too.
//!
//! Each folder uses only those above it here:
//!
//! | Folder | Job |
//! |---|---|
//! | [`index`] | What this device knows: packs, their holders, chunks and snapshots. |
//! | [`tree`] | Reading, comparing and merging the trees of snapshots. |
//! | [`holders`] | Who counts, who has what, and who can take more. |
//! | [`read`] | Chunks back from the holders, checked. |
//! | [`history`] | Heads, claims, and the index files of other devices. |
//! | [`write`](mod@write) | Packs, index files and heads out to the holders. |
//! | [`prune`], [`check`] | Releasing what nothing needs. Proving what holders have. |
//!
//! [`Repository`] only wires the parts together. A part is handed the few others that it uses, never the whole.

#![expect(clippy::too_many_arguments, reason = "a part's derived constructor takes each of the parts that it uses")]

mod census;
pub mod check;
mod error;
mod foundation;
pub mod history;
pub mod holders;
pub mod index;
pub mod prune;
pub mod read;
pub mod tree;
mod wiring;
mod workers;
pub mod write;

pub use self::error::{ReadError, RepositoryError, Wait};
pub use self::foundation::Foundation;
pub use self::wiring::Repository;
