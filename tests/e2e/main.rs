//! Real daemons, mounts, sockets and disks, driven through the command line. `scripts/test` installs what they need.

#![expect(clippy::disallowed_methods, reason = "these tests run real daemons in real time")]

mod backup;
mod bad_input;
mod clusters;
mod crashes;
mod databases;
mod deleting;
mod demo;
mod devices;
mod first_run;
mod fixtures;
mod harness;
mod history;
mod holders;
mod hosting;
mod import;
mod isolation;
mod last_copy;
mod manners;
mod model;
mod nat;
mod on_demand;
mod page;
mod posix;
mod programs;
mod recovery;
mod releases;
mod repair;
mod restore;
mod service;
mod sim;
mod soak;
mod theft;
mod verdict;
