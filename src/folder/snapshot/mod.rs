//! Rounds: each freezes the volume, uploads what has changed, and usually publishes a snapshot.

mod file_sealer;
pub mod ignore_rules;
mod losses;
mod readiness;
mod schedule;
mod sealer;
mod shelter;
mod snapshotter;
mod unsaved;
mod walk;

pub use self::losses::LossTracker;
pub use self::readiness::Readiness;
pub use self::schedule::Schedule;
pub use self::shelter::Shelterer;
pub use self::snapshotter::Snapshotter;
pub use self::unsaved::{Obstacle, UnsavedPath, UnsavedPaths};
pub use self::walk::Walker;
