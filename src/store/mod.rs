//! What this device holds for others: their fragments, and the heads of every owner.

pub mod fragments;
pub mod heads;
