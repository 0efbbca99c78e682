//! Every decision. Nothing here has a socket, a file, a clock or a global random source: they are arguments.

pub mod ahead;
pub mod alarm;
pub mod bucket;
pub mod cadence;
pub mod clusters;
pub mod copies;
pub mod delay;
pub mod durability;
pub mod election;
pub mod estimate;
pub mod eviction;
pub mod failure;
pub mod health;
pub mod keepalive;
pub mod limit;
pub mod local_copy;
pub mod lottery;
pub mod nat;
pub mod placement;
pub mod presence;
mod probability;
#[cfg(test)]
mod properties;
pub mod prune;
pub mod redundancy;
pub mod reliance;
pub mod repack;
pub mod repair;
pub mod repair_plan;
pub mod retention;
pub mod room;
pub mod rounds;
pub mod verdict;

pub use self::probability::Probability;
