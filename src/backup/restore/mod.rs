//! `restore`: writes a snapshot into a directory.
//!
//! Every name is opened relative to its directory and no link is followed, so nothing lands outside the target. A
//! file gets its name only when it is whole. Running it again keeps what is already right.

mod build;
mod existing;
mod metadata;
pub mod older;
mod plan;
mod write;

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use super::reader::Read;
use super::tree::{Source, VolumePath};
use crate::format::ids::{ChunkId, Digest};
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::format::record::append;
use crate::format::tree::Node;
use crate::volume::inode::renumbered;

pub trait Supplier: Source {
    /// One result for each id, in order. An error ends the restore.
    fn stream(&self, ids: Vec<ChunkId>) -> Box<dyn Iterator<Item = io::Result<Read>> + '_>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// Not restored.
    Lost,
    /// Something else has the name.
    InTheWay,
    /// Restored, without some attribute.
    Inexact,
}

pub trait Witness {
    fn advance(&mut self, bytes: u64);
    fn setback(&mut self, kind: Setback, path: &VolumePath, cause: &dyn std::fmt::Display);
    /// A file is in place. `was_there` if it needed no writing.
    fn restored(&mut self, bytes: u64, was_there: bool);
}

#[derive(Clone, Copy)]
pub struct Restore<'a> {
    pub supplier: &'a dyn Supplier,
    pub keys: &'a Keys,
    pub snapshot: &'a Snapshot,
    pub overwrites: bool,
    /// The user and the group that get what was the owner's own.
    pub own: (u32, u32),
}

/// A name in an open directory.
#[derive(Clone)]
struct Place {
    directory: Arc<OwnedFd>,
    name: Vec<u8>,
    path: VolumePath,
    overwrites: bool,
    /// This restore made the directory, so there is nothing to compare with.
    is_vacant: bool,
}

impl Place {
    /// Where a node is built. It depends on the content, so that an interrupted file is resumed only as itself.
    fn partial(&self, node: &Node) -> Vec<u8> {
        format!(".kithfs-partial-{}", Digest::of(&append(&node.content, self.name.clone()))).into_bytes()
    }
}

impl Restore<'_> {
    /// Restores the root into `target`, or anything else as `target` and its last name.
    pub fn run(&self, node: &Node, path: &VolumePath, target: &Path, witness: &mut dyn Witness) -> io::Result<()> {
        plan::Planner::new(self, target, witness)?.run(node, path)
    }

    fn localised(&self, node: Node) -> Node {
        Node { attributes: renumbered(&node.attributes, self.own.0, self.own.1), ..node }
    }
}
