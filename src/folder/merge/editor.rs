//! The single changes that a merge makes in the folder. Each fails as raced if its name has changed since it was seen.

use std::sync::Arc;

use derive_new::new;

use crate::folder::error::{FolderError, Result};
use crate::folder::notices::Notices;
use crate::folder::on_demand::Loader;
use crate::format::keys::Keys;
use crate::format::tree::{Attributes, Content, Node};
use crate::repository::tree::merge::merge_attributes;
use crate::runtime::Clock;
use crate::volume::Volume;
use crate::volume::conflicts::conflict_names;
use crate::volume::graft::{Incoming, Occupant};
use crate::volume::inode::{Body, Ino, Inode, portable};

/// What has a name in the folder now.
pub type Live = (Ino, Inode);
/// A directory, and a name in it.
pub type Place<'a> = (Ino, &'a [u8]);

/// None if it has changed since the holders got it.
pub fn content_of(inode: &Inode) -> Option<&Content> {
    match &inode.body {
        Body::Other(content) => Some(content),
        _ if inode.is_dirty() || inode.is_local_only() => None,
        _ => inode.saved.as_ref().map(|saved| &saved.content),
    }
}

fn unless_raced(is_done: bool) -> Result<()> {
    if is_done { Ok(()) } else { Err(FolderError::Raced) }
}

#[derive(new)]
pub struct Editor {
    keys: Arc<Keys>,
    volume: Arc<Volume>,
    loader: Arc<Loader>,
    notices: Arc<Notices>,
    clock: Clock,
}

impl Editor {
    /// Takes over the attributes that they have changed since the base.
    pub fn follow_attributes(&self, ino: Ino, base: Option<&Node>, theirs: &Node) -> Result<()> {
        let follow = |now: &Attributes| {
            let now = portable(now);
            merge_attributes(Some(base.map_or(&now, |base| &base.attributes)), &now, &theirs.attributes)
        };
        if self.volume.graft_attributes(ino, follow)? {
            self.notices.queue(ino, None);
        }
        Ok(())
    }

    /// Gives a file with hard links other content, under all of its names.
    pub fn replace_content(&self, ino: Ino, node: &Node) -> Result<()> {
        unless_raced(self.volume.graft_content(ino, node)?)?;
        self.notices.queue(ino, None);
        Ok(())
    }

    pub async fn add(&self, place: Place<'_>, new: Incoming<'_>) -> Result<()> {
        self.replace(place, None, Some(new)).await
    }

    pub async fn remove(&self, place: Place<'_>, old: &Live) -> Result<()> {
        self.replace(place, Some(old), None).await
    }

    pub async fn replace(&self, place: Place<'_>, old: Option<&Live>, new: Option<Incoming<'_>>) -> Result<()> {
        unless_raced(self.try_replace(place, old, new).await?)
    }

    /// Returns false if `old` no longer has the name, has changed, or is a directory that is not empty.
    pub async fn try_replace(
        &self,
        (directory, name): Place<'_>,
        old: Option<&Live>,
        new: Option<Incoming<'_>>,
    ) -> Result<bool> {
        // A program that has the old file open may yet write to it, and it then comes back under this name.
        let refuge = || conflict_names(name, &self.keys.name, self.clock.time()).next().unwrap_or_default();
        let occupant = old.map(|(ino, _)| Occupant { ino: *ino, refuge: refuge() });
        if !self.loader.with(|volume| volume.graft(directory, name, occupant.as_ref(), new)).await? {
            return Ok(false);
        }
        let linked = match new.and_then(|new| new.link) {
            Some(link) => self.loader.occupant(Ino::LINKS, &link.name()).await?,
            None => None,
        };
        for (ino, _) in old.into_iter().chain(&linked) {
            self.notices.queue(*ino, None);
        }
        self.notices.queue_name(directory, name);
        Ok(true)
    }

    /// Returns whether it still had the old name, and the new one was free.
    pub async fn try_move(&self, ino: Ino, from: Place<'_>, to: Place<'_>) -> Result<bool> {
        let is_done = self.loader.with(|volume| volume.graft_move(ino, from, to)).await?;
        for (directory, name) in [from, to] {
            self.notices.queue_name(directory, name);
        }
        Ok(is_done)
    }

    /// Gives the version of this folder a conflict's name.
    pub async fn move_aside(&self, place: Place<'_>, (ino, inode): &Live) -> Result<()> {
        let (directory, name) = place;
        for refuge in conflict_names(name, &self.keys.name, inode.attributes.modified) {
            if self.loader.occupant(directory, &refuge).await?.is_none() {
                return unless_raced(self.try_move(*ino, place, (directory, &refuge)).await?);
            }
        }
        Ok(())
    }

    /// Adds their version under a conflict's name, unless it is there already.
    pub async fn add_beside(&self, (directory, name): Place<'_>, theirs: Incoming<'_>, their_name: &str) -> Result<()> {
        for refuge in conflict_names(name, their_name, theirs.node.attributes.modified) {
            match self.loader.occupant(directory, &refuge).await? {
                None => return self.add((directory, &refuge), theirs).await,
                Some((_, inode)) if content_of(&inode) == Some(&theirs.node.content) => break,
                Some(_) => {}
            }
        }
        Ok(())
    }
}
