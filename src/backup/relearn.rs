//! After the device's database was rebuilt: finds out again what the folder descends from, and what is backed up.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::remote::Remote;
use super::uploader::Uploader;
use super::{BackupError, Result};
use crate::format::head::Head;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Relearning {
    /// The folder has outlived the database, and so descends from this device's last head.
    Base,
    /// The folder has begun again too.
    Heads,
    /// Every file is still to be checked against the index.
    Files,
}

impl Remote {
    /// Until then nothing is claimed, merged or published.
    pub(super) fn knows_bases(&self) -> bool {
        matches!(self.ledger.notes().relearning, None | Some(Relearning::Files))
    }

    pub(super) fn require_bases(&self) -> Result<()> {
        let cause = "its database was rebuilt, and no other member has answered since";
        if self.knows_bases() { Ok(()) } else { Err(BackupError::Waiting(cause.into())) }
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
        // A base that is too old costs needless conflicts. One that is too new would pass for deletions.
        let mut last = None::<Head>;
        remote.heads.each_head(remote.keys.owner, |head| {
            let is_later =
                head.device == remote.keys.device && last.as_ref().is_none_or(|it| it.counter < head.counter);
            is_later.then(|| last = Some(head.clone()));
            Ok(())
        })?;
        let (_turn, is_blank) = (self.turn.lock().await, volume.is_blank()?);
        remote.ledger.note(|notes| {
            if let Some(head) = last.filter(|_| notes.relearning == Some(Relearning::Base)) {
                (notes.bases, notes.recent_indexes) = ([remote.keys.sign(&head).id()].into(), vec![head.index]);
            }
            (notes.relearning, notes.needs_audit) = ((!is_blank).then_some(Relearning::Files), !is_blank);
        });
        remote.claim(|_| {})?;
        remote.commit().await?;
        remote.net.changed();
        Ok(())
    }
}
