//! Real daemons, mounts, sockets and disks, driven through the command line. `scripts/test` installs what they need.

mod backup;
mod bad_input;
mod clusters;
mod crashes;
mod databases;
mod deleting;
mod demo;
mod devices;
mod harness;
mod history;
mod holders;
mod hosting;
mod import;
mod manners;
mod model;
mod nat;
mod on_demand;
mod posix;
mod programs;
mod repair;
mod restore;
mod sim;
mod soak;
mod theft;
