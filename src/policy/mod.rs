//! Every decision. Nothing here has a socket, a file, a clock or a global random source: they are arguments.

pub mod cadence;
pub mod placement;
pub mod presence;
pub mod redundancy;
pub mod room;

/// A chance, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, serde::Serialize, serde::Deserialize)]
pub struct Probability(pub f64);
