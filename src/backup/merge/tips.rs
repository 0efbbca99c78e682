//! Merges any number of heads into one tree.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::overlay::Overlay;
use super::trees::merge;
use crate::backup::ReadError;

use crate::backup::reader::{Kind, Read};
use crate::backup::remote::Remote;
use crate::backup::tree::Source;
use crate::format::ids::{ChunkId, HeadId};
use crate::format::index::Snapshot;

/// Bases that diverged themselves are merged in turn, this far back.
const MAX_NESTED_BASES: usize = 8;

/// Tells what is lost for good from what cannot be read now.
pub struct Holders<'a>(pub &'a Arc<Remote>);

impl Source for Holders<'_> {
    fn chunk(&self, id: ChunkId, kind: Kind) -> Read {
        let remote = self.0;
        remote.chunk(id, kind).or_else(|error| {
            remote.runtime.block_on(remote.survey_all());
            let (outlook, places) = (remote.outlook(), remote.ledger.locate(id)?);
            let is_gone = places.iter().all(|(link, state)| outlook.is_lost(link.pack, state));
            Err(if is_gone && remote.has_read_indexes()? { ReadError::Gone } else { error })
        })
    }
}

/// A snapshot that no device has published, with the pages that only it has.
#[derive(Serialize, Deserialize)]
pub struct Merged {
    pub snapshot: Snapshot,
    pub pages: Vec<(ChunkId, ByteBuf)>,
}

impl Remote {
    /// None without a head. It blocks.
    pub(super) fn merged(
        &self,
        overlay: &Overlay,
        heads: &BTreeSet<HeadId>,
        nesting: usize,
    ) -> Result<Option<Snapshot>, ReadError> {
        let (mut merged, mut taken) = (None::<Snapshot>, BTreeSet::new());
        let sides = match self.snapshots_of(heads)? {
            Some(sides) if nesting <= MAX_NESTED_BASES => sides,
            None if nesting == 0 => return Err(ReadError::Unlisted),
            _ => return Ok(None),
        };
        for (id, _, next) in sides {
            merged = Some(match merged.filter(|merged| !merged.has_tree_of(&next)) {
                Some(first) => {
                    let mut bases = self.heads.fork(&taken, &[id].into())?.bases;
                    // Both sides may have superseded a tip that was lost, and neither has anything of it.
                    bases.retain(|&base| matches!(self.snapshots_of(&[base].into()), Ok(Some(_))));
                    merge(overlay, self.merged(overlay, &bases, nesting + 1)?.as_ref(), &first, &next)?
                }
                None => next,
            });
            taken.insert(id);
        }
        Ok(merged)
    }

    /// Some heads as one snapshot. None unless they differ. It blocks.
    pub fn merged_heads(self: &Arc<Self>, heads: &BTreeSet<HeadId>) -> Result<Option<Merged>, ReadError> {
        let holders = Holders(self);
        if self.common_snapshot(heads)?.is_some() {
            return Ok(None);
        }
        let overlay = Overlay::new(&holders, &self.keys);
        let snapshot = self.merged(&overlay, heads, 0)?;
        let pages = overlay.pages.take().into_iter().map(|(id, bytes)| (id, Vec::from(bytes).into())).collect();
        Ok(snapshot.map(|snapshot| Merged { snapshot, pages }))
    }
}
