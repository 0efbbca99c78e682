//! Runs whole circles of devices on one thread, in virtual time, and checks the promises all the way.
//!
//! A seed gives a `scenario`: some machines, and what their users and their luck do to them. `run` plays it in a `world`
//! in which only FUSE, the transport and the operating system are not the daemon's own. `truth` keeps track of what
//! really exists, and `checks` compares that with what the devices say and do. `command` is `scripts/simulate`.

mod checks;
mod command;
mod measures;
mod run;
mod scenario;
mod shrink;
mod story;
#[cfg(test)]
mod tests;
mod truth;
pub(crate) mod world;

pub use self::command::main;
