//! The work of a cluster's master and its successors: auditing holders, and ordering repairs.
//!
//! The decisions are in `policy::repair_plan`. The types here gather the facts, ask, and carry out.

mod activity;
mod audit_worker;
mod auditor;
mod orders;
mod overseer;
mod parts;
mod proactive;
mod reactive;
mod repair_worker;

pub use self::activity::Activity;
pub use self::orders::Orders;
pub use self::parts::Master;
