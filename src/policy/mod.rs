//! Every decision. Nothing here has a socket, a file, a clock or a global random source: they are arguments.
//!
//! | Question | Files |
//! |---|---|
//! | Is the backup safe, and who is told if not? | `copies`, `health`, `verdict`, `alarm`, `durability` |
//! | When is a snapshot taken? | `rounds`, `cadence` |
//! | What is taken in again after a database was lost? | `relearning` |
//! | How many fragments, and on whom? | `redundancy`, `placement` |
//! | Who is gone, and whom does an owner rely on? | `presence`, `failure`, `probability`, `reliance` |
//! | Who leads? | `clusters`, `election` |
//! | What is repaired, and what does a full store give up? | `estimate`, `repair`, `repair_plan`, `lottery` |
//! | What does a prune keep, release and write again? | `retention`, `prune`, `repack` |
//! | What stays on the local disk, and what is fetched ahead? | `room`, `eviction`, `local_copy`, `ahead` |
//! | How fast does traffic go, and when is a peer probed? | `limit`, `bucket`, `delay`, `keepalive`, `nat` |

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
pub mod relearning;
pub mod reliance;
pub mod repack;
pub mod repair;
pub mod repair_plan;
pub mod retention;
pub mod room;
pub mod rounds;
pub mod verdict;

pub use self::probability::Probability;
