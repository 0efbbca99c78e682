//! The snapshots as a user sees them: the newest, those that are kept, and those that are forgotten.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use derive_new::new;

use super::log::{Headed, History};
use super::tips::TipSelector;
use crate::format::ids::{OwnerId, SnapshotId};
use crate::format::index::Snapshot;
use crate::heads::Heads;
use crate::repository::error::ReadError;
use crate::repository::index::{Index, Listed};

#[derive(new)]
pub struct Snapshots {
    owner: OwnerId,
    heads: Heads,
    index: Arc<Index>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
}

impl Snapshots {
    /// The last made of the heads that the folder should descend from. Unreachable is an error, never `None`.
    pub fn newest_head(&self) -> Result<Option<Headed>, ReadError> {
        let selection = self.tips.for_folder()?;
        if selection.heads.is_empty() && selection.set_aside.is_empty() {
            return Ok(None);
        }
        self.history.last_of(&selection.heads)?.ok_or(ReadError::Unlisted).map(Some)
    }

    pub fn newest(&self) -> Result<Option<Snapshot>, ReadError> {
        Ok(self.newest_head()?.map(|(.., snapshot)| snapshot))
    }

    /// The snapshots of the tips, and of the heads that stand in for tips. They cannot be forgotten.
    pub fn current(&self) -> io::Result<BTreeSet<SnapshotId>> {
        let mut current = BTreeSet::new();
        for id in &self.history.tips()? | &self.tips.for_folder()?.heads {
            current.extend(self.heads.open(id)?.map(|head| head.snapshot));
        }
        Ok(current)
    }

    /// They are in the order in which they were made.
    pub fn kept(&self) -> io::Result<Vec<Listed>> {
        self.kept_and_forgotten().map(|(kept, _)| kept)
    }

    /// They are in the order in which they were made.
    pub fn forgotten(&self) -> io::Result<Vec<Listed>> {
        self.kept_and_forgotten().map(|(_, forgotten)| forgotten)
    }

    fn kept_and_forgotten(&self) -> io::Result<(Vec<Listed>, Vec<Listed>)> {
        let current = self.current()?;
        let mut kept = Vec::new();
        let mut forgotten = Vec::new();
        for (id, snapshot) in self.index.snapshots()? {
            if !current.contains(&id) && self.heads.is_dropped(self.owner, id.0)? {
                forgotten.push((id, snapshot));
            } else {
                kept.push((id, snapshot));
            }
        }
        Ok((kept, forgotten))
    }
}
