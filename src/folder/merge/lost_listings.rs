//! Tells which directories the holders can no longer list.
//!
//! Another device can remove such a directory without ever having seen what is in it. This folder may then have the
//! last copy, so a merge leaves it alone.

use std::sync::Arc;

use derive_new::new;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, err};

use crate::format::ids::ChunkId;
use crate::format::tree::{Content, Directory};
use crate::repository::ReadError;
use crate::repository::holders::HolderStatus;
use crate::repository::index::Index;
use crate::repository::read::ChunkReader;
use crate::repository::tree::{ChunkSource, Kind, Pages, Read};
use crate::volume::inode::Inode;

#[derive(new)]
pub struct LostListings {
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    reader: Arc<ChunkReader>,
}

impl LostListings {
    /// Whether the directory, as it was last saved, is among them. A copy in the cache does not count.
    pub async fn include(&self, directory: &Inode) -> bool {
        match directory.saved.as_ref().map(|saved| &saved.content) {
            Some(Content::Directory(saved)) => self.has_lost_page(saved).await,
            _ => false,
        }
    }

    /// It reads on past a page that is only out of reach, since overlooking a lost one could cost the last copy.
    async fn has_lost_page(&self, directory: &Directory) -> bool {
        let mut pages = Pages::new(self, directory);
        while let Some(page) = pages.next().await {
            if page == Err(ReadError::Gone) {
                return true;
            }
        }
        false
    }

    /// What a prune has released was given up on purpose, and is not lost.
    fn is_lost(&self, page: ChunkId) -> Result<bool, ReadError> {
        let places = self.index.locate(page)?;
        let is_in_use = places.iter().any(|(_, state)| !state.is_released);
        Ok(is_in_use && self.holders.outlook().are_all_lost(&places))
    }
}

impl ChunkSource for LostListings {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        match self.is_lost(id) {
            Ok(false) => self.reader.chunk(id, kind),
            Ok(true) => err(ReadError::Gone).boxed_local(),
            Err(error) => err(error).boxed_local(),
        }
    }
}
