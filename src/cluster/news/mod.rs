//! What members tell each other: the roster, envelopes, and the heads and claims of the owners that both hold for.
//!
//! What is taken in changes only the database's memory. Whoever asked for it commits.

mod history;
mod intake;
mod introduction;
mod parts;
mod puller;
mod sharing;

pub use self::history::{HistoryPuller, Interest};
pub use self::intake::{Intake, database_failed};
pub use self::introduction::Introducer;
pub use self::parts::News;
pub use self::puller::NewsPuller;
pub use self::sharing::Sharing;
