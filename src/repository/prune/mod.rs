//! The owner's half of deleting: releasing the packs that nothing needs. `heads` says why that is never too early.
//!
//! A prune ends in a head like any other, so one that a crash cuts short has only added packs. It marks the chunks of
//! the [roots](roots), takes a census of the packs, asks `policy::prune`, and repacks. Then, holding the folder's
//! turn, it plans once more and writes the head.

mod lost_tips;
mod planner;
mod preflight;
mod pruner;
mod repacker;
mod roots;
mod sweeper;

pub use self::lost_tips::LostTips;
pub use self::planner::Planner;
pub use self::preflight::Preflight;
pub use self::pruner::{Prepared, Pruned, Pruner};
pub use self::repacker::Repacker;
pub use self::roots::RootFinder;
pub use self::sweeper::Sweeper;
