//! This device among the others. `docs/internals/repair.md` has the methods. Each uses only those below it:
//!
//! | Part | Job |
//! |---|---|
//! | `server` | Runs a session for each connection, and answers requests. |
//! | `membership` | Gets this device and others into and out of the circle. |
//! | `master` | Audits holders, and orders repairs. |
//! | `holder` | Keeps other people's fragments, and checks every order about them. |
//! | `map` | Keeps a steward's copy of every holder's inventory. |
//! | `election`, `news` | Say who leads each cluster. Pass on the roster, heads and claims. |
//!
//! Each folder's `parts.rs` wires its types together from the parts below, and [`ClusterParts`] bundles them all.

mod accusations;

mod election;

mod holder;
mod map;
mod master;
pub mod membership;
mod news;
mod parts;
mod server;
#[cfg(test)]
mod tests;
mod timing;
mod transfer_budget;
mod wards;

pub use self::master::Activity;
pub use self::news::Interest;
pub use self::parts::ClusterParts;
pub use self::timing::look_interval;
