//! The trees of snapshots: reading, comparing, marking and merging them. All of it works on any [`ChunkSource`].

pub mod diff;
mod marks;
pub mod merge;
mod overlay;
mod path;
mod source;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod walk;

pub use self::marks::Marks;
pub use self::overlay::Overlay;
pub use self::path::VolumePath;
pub use self::source::{ChunkSource, Kind, Read};
pub use self::walk::{Aligned, Entries, Pages, Slices, check_depth, find, node_at, resolve};
