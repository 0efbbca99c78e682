//! Recognises what another device has moved by its content, so that it is moved here too and keeps its local copy.

use std::collections::{HashMap, HashSet};

use super::editor::{Editor, Place, content_of};
use crate::folder::error::Result;
use crate::format::ids::Digest;
use crate::format::record::append;
use crate::format::tree::{Content, Node};
use crate::volume::Volume;
use crate::volume::inode::{Ino, Inode};

/// Beyond this many, what was moved is fetched again.
const MAX_MOVES: usize = 200_000;

/// Something in the folder, and where it is.
struct Named {
    directory: Ino,
    name: Vec<u8>,
    ino: Ino,
}

fn digest(content: &Content) -> Digest {
    Digest::of(&append(content, Vec::new()))
}

#[derive(Default)]
pub struct Moves {
    /// What they removed, by content.
    removed: HashMap<Digest, Named>,
    moved: HashSet<Ino>,
    /// What they replaced, by content. This folder may have the only copy.
    replaced: HashMap<Digest, Named>,
    /// The second versions that they added, each with its directory and its name.
    conflict_copies: Vec<(Ino, Vec<u8>, Digest)>,
}

impl Moves {
    pub fn has_removed(&self) -> bool {
        !self.removed.is_empty()
    }

    /// They have removed `base`, which is `inode` here.
    pub fn note_removed(&mut self, (directory, name): Place, ino: Ino, inode: &Inode, base: &Node) {
        let is_worth_moving = base.size() > 0 && content_of(inode) == Some(&base.content) && inode.link.is_none();
        if is_worth_moving && self.removed.len() < MAX_MOVES {
            self.removed.insert(digest(&base.content), Named { directory, name: name.into(), ino });
        }
    }

    fn has_room_for_conflicts(&self) -> bool {
        self.replaced.len().max(self.conflict_copies.len()) < MAX_MOVES
    }

    pub fn note_replaced(&mut self, (directory, name): Place, ino: Ino, content: &Content) {
        if self.has_room_for_conflicts() {
            self.replaced.insert(digest(content), Named { directory, name: name.into(), ino });
        }
    }

    pub fn note_conflict_copy(&mut self, (directory, name): Place, content: &Content) {
        if self.has_room_for_conflicts() {
            self.conflict_copies.push((directory, name.into(), digest(content)));
        }
    }

    /// Where they replaced a version of this folder and kept it under a conflict's name, gives it that name here.
    pub async fn rename_conflict_copies(&mut self, editor: &Editor) -> Result<()> {
        for (directory, name, content) in std::mem::take(&mut self.conflict_copies) {
            if let Some(old) = self.replaced.remove(&content) {
                editor.try_move(old.ino, (old.directory, &old.name), (directory, &name)).await?;
            }
        }
        Ok(())
    }

    /// Moves something with the same content, which they removed, to a free name. Returns whether there was one.
    pub async fn bring(&mut self, editor: &Editor, volume: &Volume, place: Place<'_>, node: &Node) -> Result<bool> {
        let Some(Named { directory, name, ino }) = self.removed.remove(&digest(&node.content)) else {
            return Ok(false);
        };
        let parent_of =
            |&child: &Ino| volume.inode(child).ok().map(|inode| inode.parent).filter(|&parent| parent != child);
        // What is inside a directory that has been moved has arrived already.
        let has_arrived = std::iter::successors(Some(directory), parent_of).any(|above| self.moved.contains(&above));
        let is_unchanged =
            || volume.inode(ino).is_ok_and(|now| now.link.is_none() && content_of(&now) == Some(&node.content));
        if has_arrived || !is_unchanged() || !editor.try_move(ino, (directory, &name), place).await? {
            return Ok(false);
        }
        self.moved.insert(ino);
        editor.follow_attributes(ino, None, node)?;
        Ok(true)
    }
}
