//! The signed history of every owner that this device holds for: heads, claims, releases and envelopes.

mod claims;
pub mod envelopes;
pub mod fates;
mod grace;
mod graph;
pub mod lineage;

pub use self::graph::Heads;
