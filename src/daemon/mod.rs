//! Wires the parts of a device together.
//!
//! A [`node::Node`] is a device on the network, which is enough to read backups. A [`device::Device`] adds the folder
//! and the workers. `process` adds what only a real daemon has: signals, systemd, the lock, the socket and the mount.

mod circle_workers;
pub mod device;
pub mod memory;
mod migrations;
pub mod node;
mod process;
mod settings_worker;
mod systemd;
#[cfg(test)]
mod tests;

pub use self::process::run;
