//! Where the chunks of a tree come from.

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use serde::{Deserialize, Serialize};

use crate::format::ids::ChunkId;
use crate::repository::error::ReadError;

pub type Read = Result<Bytes, ReadError>;

/// What a chunk is wanted for, which decides how it is fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A program may be waiting for it.
    Data,
    /// Nothing is waiting for it with a deadline.
    Bulk,
    /// Its whole pack is fetched, and kept under `cache/`.
    Tree,
}

/// Gives checked chunks. Its future is not `Send`: walking a tree takes long, so it belongs in `Tasks::job`.
pub trait ChunkSource {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read>;
}
