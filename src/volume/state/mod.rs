//! What the volume's lock guards, and the steps that its operations are made of.
//!
//! Each file calls only those before it: `inodes`, `extents`, `tree`, and then `nodes` and `startup`.

mod extents;
mod inodes;
mod nodes;
mod startup;
mod tree;

pub use self::inodes::State;
pub use self::tree::Removal;
