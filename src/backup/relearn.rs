//! After the device's database was rebuilt: finds out again what the folder descends from, and what is backed up.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::orphans::{Orphans, Search};
use super::remote::Remote;
use super::uploader::Uploader;
use super::{BackupError, Result};
use crate::format::head::Head;
use crate::format::ids::HeadId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Relearning {
    /// The folder has outlived the database, and so descends from what this device last wrote or claimed.
    Base,
    /// The folder has begun again too.
    Heads,
    /// Every file is still to be checked against the index.
    Files,
}

impl Remote {
    /// Until then nothing is claimed, merged or published.
    pub(super) fn knows_bases(&self) -> bool {
        matches!(self.ledger.lineage.get().relearning, None | Some(Relearning::Files))
    }

    pub(super) fn require_bases(&self) -> Result<()> {
        let cause = "its database was rebuilt, and too few members have answered since";
        if self.knows_bases() { Ok(()) } else { Err(BackupError::Waiting(cause.into())) }
    }

    /// The latest head that the folder is certain to descend from. One that is too old costs needless conflicts, but
    /// one that is too new would pass for deletions. A claim with several heads may be from the middle of a merge.
    fn last_base(&self) -> io::Result<Option<(HeadId, Head)>> {
        let claimed = self.heads.claim(self.keys.device)?.filter(|claim| claim.heads.len() == 1);
        let claimed = claimed.and_then(|claim| claim.heads.first().copied());
        let mut last = claimed.zip(claimed.map(|id| self.heads.open(id)).transpose()?.flatten());
        self.heads.each_head(self.keys.owner, |id, head| {
            if head.device == self.keys.device && last.as_ref().is_none_or(|(_, it)| it.counter < head.counter) {
                last = Some((id, head.clone()));
            }
            Ok(())
        })?;
        Ok(last)
    }

    /// Returns whether any member answered.
    pub async fn hear_circle(self: &Arc<Self>) -> bool {
        self.net.reach(Duration::from_secs(5)).await;
        self.net.peers().iter().any(|peer| peer.connection.is_some())
    }
}

impl Uploader {
    /// Returns at once unless the bases are to be found.
    pub async fn relearn(self: &Arc<Self>) -> Result<()> {
        let (remote, volume) = (&self.folder.remote, &self.folder.volume);
        if remote.knows_bases() || !remote.hear_circle().await {
            return remote.require_bases();
        }
        remote.survey_all().await;
        // What cannot be read shows in the health.
        _ = remote.read_indexes().await;
        if remote.outlook().witnesses.awaits_history {
            return remote.require_bases();
        }
        // Content that was uploaded and evicted before its snapshot was listed only in the lost database.
        Orphans(remote).search(Search::Everything, |writer| writer == remote.keys.device).await?;
        let (_turn, is_blank) = (self.turn.lock().await, volume.is_blank()?);
        let seeks_base = remote.ledger.lineage.get().relearning == Some(Relearning::Base);
        let base = if seeks_base { remote.last_base()? } else { None };
        if seeks_base && base.is_none() && remote.outlook().witnesses.unsurveyed > 0 {
            return remote.require_bases();
        }
        remote.ledger.lineage.update(|lineage| {
            if let Some((id, head)) = base {
                (lineage.bases, lineage.recent_indexes) = ([id].into(), vec![head.index]);
            }
            (lineage.relearning, lineage.needs_audit) = ((!is_blank).then_some(Relearning::Files), !is_blank);
        });
        remote.claim(|_| {})?;
        remote.commit().await?;
        remote.net.changed();
        Ok(())
    }
}
