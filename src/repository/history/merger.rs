//! Merges any number of heads into one tree.

use std::collections::BTreeSet;
use std::sync::Arc;

use derive_new::new;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::log::History;
use crate::format::ids::{ChunkId, HeadId};
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::repository::error::ReadError;
use crate::repository::holders::{HolderStatus, Surveyor};
use crate::repository::index::Index;
use crate::repository::read::ChunkReader;
use crate::repository::tree::merge::merge;
use crate::repository::tree::{ChunkSource, Kind, Overlay, Read};

/// Bases that diverged themselves are merged in turn, this far back.
const MAX_NESTED_BASES: usize = 8;

/// A snapshot that no device has published, with the pages that only it has.
#[derive(Serialize, Deserialize)]
pub struct Merged {
    pub snapshot: Snapshot,
    pub pages: Vec<(ChunkId, ByteBuf)>,
}

/// As a [`ChunkSource`], it tells what is lost for good (`ReadError::Gone`) from what cannot be read now.
#[derive(new)]
pub struct HeadMerger {
    keys: Arc<Keys>,
    heads: Heads,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    surveyor: Arc<Surveyor>,
    reader: Arc<ChunkReader>,
    history: Arc<History>,
}

impl HeadMerger {
    /// A place for the trees of one merge.
    pub fn overlay(&self) -> Overlay<'_> {
        Overlay::new(self, &self.keys)
    }

    /// Some heads as one snapshot. None without a head.
    pub async fn merge(&self, overlay: &Overlay<'_>, heads: &BTreeSet<HeadId>) -> Result<Option<Snapshot>, ReadError> {
        self.merge_nested(overlay, heads, 0).await
    }

    /// As `merge`, for a reader in another process. None unless the heads differ.
    pub async fn merge_for_reading(&self, heads: &BTreeSet<HeadId>) -> Result<Option<Merged>, ReadError> {
        if self.history.common_snapshot(heads)?.is_some() {
            return Ok(None);
        }
        let overlay = self.overlay();
        let snapshot = self.merge(&overlay, heads).await?;
        let pages = overlay.into_pages().into_iter().map(|(id, bytes)| (id, Vec::from(bytes).into())).collect();
        Ok(snapshot.map(|snapshot| Merged { snapshot, pages }))
    }

    async fn merge_nested(
        &self,
        overlay: &Overlay<'_>,
        heads: &BTreeSet<HeadId>,
        nesting: usize,
    ) -> Result<Option<Snapshot>, ReadError> {
        let sides = match self.history.snapshots_of(heads)? {
            Some(sides) if nesting <= MAX_NESTED_BASES => sides,
            None if nesting == 0 => return Err(ReadError::Unlisted),
            _ => return Ok(None),
        };
        let mut merged = None::<Snapshot>;
        let mut taken = BTreeSet::new();
        for (id, _, next) in sides {
            merged = match merged {
                Some(first) if !first.has_tree_of(&next) => {
                    let mut bases = self.heads.fork(&taken, &[id].into())?.bases;
                    // Both sides may have superseded a tip that was lost, and neither has anything of it.
                    bases.retain(|&base| matches!(self.history.snapshots_of(&[base].into()), Ok(Some(_))));
                    let base = Box::pin(self.merge_nested(overlay, &bases, nesting + 1)).await?;
                    Some(merge(overlay, base.as_ref(), &first, &next).await?)
                }
                _ => Some(next),
            };
            taken.insert(id);
        }
        Ok(merged)
    }

    async fn read_or_judge(&self, id: ChunkId, kind: Kind) -> Read {
        let error = match self.reader.chunk(id, kind).await {
            Ok(bytes) => return Ok(bytes),
            Err(error) => error,
        };
        self.surveyor.survey_all().await;
        let outlook = self.holders.outlook();
        let is_gone = outlook.are_all_lost(&self.index.locate(id)?) && !self.history.may_learn_more(&outlook)?;
        Err(if is_gone { ReadError::Gone } else { error })
    }
}

impl ChunkSource for HeadMerger {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        self.read_or_judge(id, kind).boxed_local()
    }
}
