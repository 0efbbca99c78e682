//! What a restore is asked to do, where its chunks come from, and whom it tells.

use std::fmt::Display;
use std::io;

use futures::stream::LocalBoxStream;

use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::format::tree::Node;
use crate::repository::tree::{ChunkSource, Read, VolumePath};
use crate::volume::inode::renumbered;

pub trait ChunkStream: ChunkSource {
    /// It gives one result for each id, in order. An I/O error ends the restore.
    fn stream(&self, ids: Vec<ChunkId>) -> LocalBoxStream<'_, io::Result<Read>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// It was not restored.
    Lost,
    /// Something else has the name.
    InTheWay,
    /// It was restored without some attribute.
    Inexact,
}

pub trait Listener {
    fn advance(&mut self, bytes: u64);
    fn setback(&mut self, kind: Setback, path: &VolumePath, cause: &dyn Display);
    /// A file has been written, and is in place.
    fn restored(&mut self, bytes: u64);
    /// A file was right already.
    fn kept(&mut self, bytes: u64);
}

/// What becomes of something in the target that differs from the snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overwrite {
    Never,
    /// Anything but a directory is replaced.
    Files,
}

#[derive(Clone, Copy)]
pub struct Restore<'a> {
    pub chunks: &'a dyn ChunkStream,
    pub keys: &'a Keys,
    pub snapshot: &'a Snapshot,
    pub overwrite: Overwrite,
    /// The user and the group that get what was the owner's own.
    pub own: (u32, u32),
}

impl Restore<'_> {
    /// A node with the numbers that its user and its group have on this machine.
    pub fn localised(&self, node: Node) -> Node {
        Node { attributes: renumbered(&node.attributes, self.own.0, self.own.1), ..node }
    }
}
