//! What is to be done about packs: repairing them, moving them, auditing them and letting them go.

pub mod assessment;
#[cfg(test)]
mod assessment_tests;
pub mod audit;
pub mod expiry;
pub mod hand_over;
mod one_pack;
pub mod owner;
pub mod proactive;
pub mod reactive;
#[cfg(test)]
mod samples;
pub mod takeover;
pub mod view;

pub use self::one_pack::{Held, RepairPlan, plan, promotable};
