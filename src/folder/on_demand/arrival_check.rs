//! Looks for lost content in what the folder has taken in from snapshots.
//!
//! A snapshot can have content that was lost before any index listed it, and then no lost pack tells of that. Nor would
//! a failed download, since only what fits is fetched.

use std::sync::Arc;

use derive_new::new;

use super::loader::Loader;
use crate::folder::error::Result;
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
    /// It covers all that is still to be fetched, and passes over the directories that cannot be read now.
    pub async fn finds_lost_content(&self) -> Result<bool> {
        let tops = if self.volume.totals().lacks_content { vec![Ino::ROOT] } else { self.volume.arrivals()? };
        let outlook = self.holders.outlook();
        let mut has_found = false;
        for top in tops {
            let until_lost = async |ino, inode: &Inode, ()| {
                has_found = inode.may_lack_content() && self.has_lost_chunk(&outlook, ino)?;
                Ok((!has_found).then_some(()))
            };
            self.loader.visit(top, (), until_lost).await?;
            if has_found {
                break;
            }
        }
        Ok(has_found)
    }

    fn has_lost_chunk(&self, outlook: &Outlook, file: Ino) -> Result<bool> {
        let mut from = 0;
        loop {
            let absent = self.volume.absent(file, from..u64::MAX)?;
            if absent.is_empty() {
                return Ok(false);
            }
            for (offset, slice) in absent {
                let places = self.index.locate(slice.chunk)?;
                if places.iter().all(|(link, state)| outlook.is_lost(link.pack, state)) {
                    return Ok(true);
                }
                from = offset + u64::from(slice.length);
            }
        }
    }
}
