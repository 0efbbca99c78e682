//! kithfs is a folder that backs itself up to the machines of people you know.
//!
//! The supported interface is the `kithfs` command. This library exists so that the binary stays thin.

mod backup;
mod cli;
mod cluster;
mod daemon;
mod disk;
mod format;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod mount;
mod net;
mod policy;
mod settings;
mod sim;
mod store;
mod volume;
mod web;

pub use cli::main;
