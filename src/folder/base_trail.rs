//! Leaves in the volume what it takes to find its base again, if the device's database is lost.
//!
//! A base that is too old costs needless conflicts, but one that the folder does not descend from would pass for
//! deletions. This device's own latest head may be such a one: it may be from before the volume began anew, or from after
//! the copy of it that was put back.

use std::sync::Arc;

use derive_new::new;

use super::error::Result;
use crate::format::head::Head;
use crate::format::ids::HeadId;
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::repository::index::Records;
use crate::volume::Volume;

/// The last heads may be lost with the database, if no holder had them yet.
const LENGTH: usize = 16;

#[derive(new)]
pub struct BaseTrail {
    keys: Arc<Keys>,
    volume: Arc<Volume>,
    heads: Heads,
    records: Arc<Records>,
}

impl BaseTrail {
    /// Adds the present bases. A folder that has none begins a new trail.
    pub fn extend(&self) -> Result<()> {
        if self.records.require_bases().is_err() {
            return Ok(());
        }
        let bases = self.records.bases();
        let before = self.volume.base_trail()?;
        let mut trail = before.clone().filter(|_| !bases.is_empty()).unwrap_or_default();
        trail.retain(|id| !bases.contains(id));
        trail.extend(bases);
        trail.drain(..trail.len().saturating_sub(LENGTH));
        if before.as_ref() != Some(&trail) {
            self.volume.set_base_trail(&trail);
        }
        Ok(())
    }

    /// The latest head that is known, and that the folder descends from.
    pub fn last_base(&self) -> Result<Option<(HeadId, Head)>> {
        let Some(trail) = self.volume.base_trail()? else { return self.last_own_head() };
        for id in trail.into_iter().rev() {
            if let Some(head) = self.heads.open(id)? {
                return Ok(Some((id, head)));
            }
        }
        Ok(None)
    }

    /// A volume of format version 1 has no trail, and is taken to descend from what this device last wrote or claimed.
    fn last_own_head(&self) -> Result<Option<(HeadId, Head)>> {
        let mut last = None;
        // A claim with several heads may be from the middle of a merge.
        if let Some(claim) = self.heads.claim(self.keys.device)?
            && let Some(&id) = claim.heads.first().filter(|_| claim.heads.len() == 1)
        {
            last = self.heads.open(id)?.map(|head| (id, head));
        }
        self.heads.each_head(self.keys.owner, |id, head| {
            let is_later = last.as_ref().is_none_or(|(_, last)| last.counter < head.counter);
            if head.device == self.keys.device && is_later {
                last = Some((id, head.clone()));
            }
            Ok(())
        })?;
        Ok(last)
    }
}
