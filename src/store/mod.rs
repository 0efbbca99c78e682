//! What this device holds for others: their fragments, and the heads and claims of those owners.

mod catalog;
mod claims;
pub mod envelopes;
pub mod fates;
pub mod fragments;
pub mod grace;
pub mod heads;
pub mod lineage;
pub mod log;
pub mod site;
