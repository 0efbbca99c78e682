//! The local disk: where a device's files are, and how they are written so that a crash cannot tear them.

pub mod cached_row;
pub mod db;
pub mod files;
pub mod home;
pub mod mounts;
pub mod rows;
pub mod salvage;
pub mod schema;
pub mod system;
#[cfg(test)]
mod tests;
