//! What happens in one run. All of it is drawn before the run begins, so it stays the same when the daemon changes.

mod circle;
mod draw;
mod file;
mod steps;
mod study;
mod wording;

pub use self::draw::draw;
pub use self::steps::{Action, Command, DAY_MS, Fault, Part, Routine, SCRATCH, Scenario, Specification, Step};
pub use self::study::Study;
