//! Looks for lost content in what the folder has taken in from snapshots.
//!
//! A snapshot can have content that was lost before any index listed it, and then no lost pack tells of that. Nor would
//! a failed download, since only what fits is fetched.

use std::sync::Arc;

use derive_new::new;

use super::loader::Loader;
use crate::folder::error::{FolderError, Result};
use crate::repository::holders::{HolderStatus, Outlook};
use crate::repository::index::Index;
use crate::volume::Volume;
use crate::volume::inode::{Ino, Inode};

/// Its async methods belong in a job.
#[derive(new)]
pub struct ArrivalCheck {
    volume: Arc<Volume>,
    loader: Arc<Loader>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
}

impl ArrivalCheck {
    /// It fails if it has found none, and could not read everything below `tops`.
    pub async fn finds_lost_content(&self, tops: &[Ino]) -> Result<bool> {
        let outlook = self.holders.outlook();
        let mut has_found = false;
        let mut unread = None;
        for &top in tops {
            let until_lost = async |ino, inode: &Inode, ()| {
                has_found = inode.may_lack_content() && self.has_lost_chunk(&outlook, ino)?;
                Ok((!has_found).then_some(()))
            };
            unread = self.loader.visit(top, (), until_lost).await?.or(unread);
            if has_found || unread.as_ref().is_some_and(FolderError::is_loss) {
                return Ok(true);
            }
        }
        unread.map_or(Ok(false), Err)
    }

    fn has_lost_chunk(&self, outlook: &Outlook, file: Ino) -> Result<bool> {
        let mut from = 0;
        loop {
            let absent = self.volume.absent(file, from..u64::MAX)?;
            if absent.is_empty() {
                return Ok(false);
            }
            for (offset, slice) in absent {
                if outlook.are_all_lost(&self.index.locate(slice.chunk)?) {
                    return Ok(true);
                }
                from = offset + u64::from(slice.length);
            }
        }
    }
}
