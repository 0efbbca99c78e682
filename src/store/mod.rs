//! What this device holds for others: their fragments, and a log of the heads and claims of those owners.

mod catalog;
mod fragment_file;
pub mod fragments;
pub mod log;
mod scanner;
pub mod site;
#[cfg(test)]
mod tests;
