//! Whether the backup is safe, in numbers and in words.
//!
//! `gather` reads the facts from the device once. `sentences` and `warnings` word them, and touch nothing else.
//! `describe` adds the detail, and makes the `report` of it all.

mod assessment;
mod describe;
mod gather;
mod report;
mod sentences;
mod warnings;

pub(super) use self::assessment::Assessment;
pub(super) use self::describe::peers;
pub use self::describe::status;
pub(super) use self::gather::{Scope, assess};
#[cfg(test)]
pub use self::report::WorkerCondition;
pub use self::report::{Peer, Status};
pub(super) use self::sentences::{Wording, sentence, why_not_backed_up};
