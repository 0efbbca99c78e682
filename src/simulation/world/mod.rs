//! What the daemons run on: machines with disks, clocks and lines.

pub mod damage;
mod disk;
pub mod entropy;
pub mod files;
pub mod image;
mod log;
mod machine;
pub mod panics;
mod surroundings;

pub use self::log::wanted_logs;
pub use self::machine::{Daemon, Machine};
pub use self::surroundings::{Surroundings, directory_for_disks, remove_abandoned_disks};
