//! Finds out what the holders really have: for `verify`, for `unforget`, and before a local copy is dropped.

mod prover;
mod survivors;
mod verifier;

pub use self::prover::{Proofs, Prover};
pub use self::survivors::Survivors;
pub use self::verifier::{Depth, Verified, Verifier};
