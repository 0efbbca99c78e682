//! kithfs is a folder that backs itself up to the machines of people you know.
//!
//! The supported interface is the `kithfs` command. This library exists so that the binary stays thin.

// `#[tokio::test]` expands to a `block_on`. The build without tests still checks all of the product.
#![cfg_attr(test, allow(clippy::disallowed_methods))]

mod circle;
mod cli;
mod cluster;
mod control;
mod daemon;
mod disk;
mod folder;
mod format;
mod fragments;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod heads;
mod mount;
mod net;
mod policy;
mod repository;
mod restore;
mod runtime;
mod settings;
mod sim;
#[cfg(any(test, feature = "simulation"))]
#[doc(hidden)]
pub mod simulation;
mod store;
mod volume;
mod web;

/// Runs the command that the process's arguments name. The page is handed in, so that `cli` and `web` stay apart.
pub fn main() -> std::process::ExitCode {
    cli::main(web::open)
}
