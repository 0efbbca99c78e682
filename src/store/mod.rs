//! What this device holds for others: their fragments, and the heads of every owner.

mod catalog;
pub mod fragments;
pub mod heads;
pub mod site;
