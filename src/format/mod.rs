//! Keys, and the bytes on disk and on the wire. `docs/format.md` describes them.

pub mod chunker;
pub mod claim;
pub mod envelope;
mod epoch;
pub mod erasure;
mod error;
pub mod head;
pub mod ids;
pub mod index;
pub mod inventory;
pub mod invitation;
pub mod keys;
pub mod kit;
pub mod manifest;
pub mod membership;
pub mod pack;
pub mod phrase;
pub mod proof;
pub mod rebuild;
pub mod record;
pub mod release;
#[cfg(any(test, feature = "fuzz"))]
mod samples;
pub mod text;
pub mod tree;
pub mod tree_writer;
pub mod wire;

pub use self::error::{FormatError, within};
