//! `restore`: writes a snapshot into a directory. It uses the disk directly, so it belongs in a job or a command.
//!
//! Every name is opened relative to its directory and no link is followed, so nothing lands outside the target. A
//! file gets its name only when it is whole. Running it again keeps what is already right.

mod build;
mod existing;
mod job;
mod metadata;
mod older;
mod place;
mod plan;
#[cfg(test)]
mod tests;
mod write;

pub use self::job::{ChunkStream, Listener, Overwrite, Restore, Setback};
pub use self::older::restore_older;
pub use self::plan::restore;
