//! What this device holds for others: their fragments, and the heads and claims of those owners.

mod catalog;
pub mod fragments;
pub mod log;
pub mod site;
