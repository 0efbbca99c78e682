//! `forget` and `unforget`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use crate::backup::history::Listed;
use crate::backup::remote::Remote;
use crate::backup::survivors::Survivors;
use crate::backup::uploader::Uploader;
use crate::backup::{Result, blocking};
use crate::format::head::Pruning;
use crate::format::ids::{DeviceId, SnapshotId};

impl Remote {
    /// The forgotten snapshots of which the holders still have everything.
    pub async fn released_snapshots(self: &Arc<Self>) -> Result<Vec<Listed>> {
        self.net.reach(Duration::ZERO).await;
        // An index file whose grace ends at this moment is no failure.
        _ = self.read_released_indexes().await;
        let remote = self.clone();
        blocking(move || {
            let (mut survivors, mut listed) = (Survivors::new(&remote, HashSet::new()), remote.snapshots(true)?);
            listed.retain(|(_, snapshot)| survivors.search(snapshot, &mut |_| {}));
            Ok(listed)
        })
        .await
    }
}

impl Uploader {
    /// Returns those that it forgot: all but the newest.
    pub async fn forget(self: &Arc<Self>, mut ids: Vec<SnapshotId>, is_dry: bool) -> Result<Vec<SnapshotId>> {
        let (_turn, snapshot) = self.catch_up_with_tips().await?;
        ids.retain(|&id| id != snapshot);
        if !is_dry && !ids.is_empty() {
            self.amend(snapshot, ids.clone(), Vec::new(), false).await?;
        }
        Ok(ids)
    }

    /// Returns those that it brought back: all that are whole.
    pub async fn unforget(self: &Arc<Self>, ids: Vec<SnapshotId>, is_dry: bool) -> Result<Vec<SnapshotId>> {
        self.remember(|id| ids.contains(&id), is_dry).await
    }

    /// Takes back all that a device has forgotten or released, as far as it still exists.
    pub async fn overrule(self: &Arc<Self>, device: DeviceId) -> Result<Vec<SnapshotId>> {
        let Remote { heads, keys, .. } = &*self.folder.remote;
        self.remember(|id| matches!(heads.fate(keys.owner, id.0), Ok(Some(fate)) if fate.device == device), false).await
    }

    async fn remember(
        self: &Arc<Self>,
        is_wanted: impl Fn(SnapshotId) -> bool,
        is_dry: bool,
    ) -> Result<Vec<SnapshotId>> {
        let mut listed = self.folder.remote.released_snapshots().await?;
        listed.retain(|(id, _)| is_wanted(*id));
        let ids = listed.iter().map(|(id, _)| *id).collect();
        if !is_dry && !self.folder.remote.tips()?.is_empty() {
            let (_turn, snapshot) = self.catch_up_with_tips().await?;
            self.amend(snapshot, Vec::new(), listed, true).await?;
        }
        Ok(ids)
    }

    /// The caller holds the turn.
    async fn amend(
        &self,
        snapshot: SnapshotId,
        forgotten: Vec<SnapshotId>,
        remembered: Vec<Listed>,
        audits: bool,
    ) -> Result<()> {
        let remote = self.folder.remote.clone();
        blocking(move || {
            let (remembered, snapshots): (Vec<_>, Vec<_>) = remembered.into_iter().unzip();
            let (revived, _) = remote.revivals(&snapshots, audits || remote.ledger.lineage.get().needs_audit)?;
            let pruning = Pruning { revived, forgotten, remembered, ..Pruning::default() };
            if pruning.count() > 0 {
                let index = remote.extend_index(remote.news(&pruning.revived, snapshots)?)?;
                remote.write_heads(snapshot, None, index, pruning, &[])?;
            }
            Result::Ok(())
        })
        .await?;
        self.announce_head().await
    }
}
