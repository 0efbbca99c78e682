//! Takes the heads of other devices into the folder. `docs/history.md` gives the rules.

mod apply;
mod lost_base;
mod overlay;
mod tips;
mod trees;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use self::apply::{Applier, Pass, Side};
use self::overlay::Overlay;
pub(super) use self::tips::Holders;
pub use self::tips::Merged;
use self::trees::listing;
use super::folder::Folder;
use super::prune::marks::Marks;
use super::remote::Remote;
use super::uploader::Uploader;
use super::walk::Purpose;
use super::{BackupError, ReadError, Result, blocking};
use crate::format::ids::HeadId;
use crate::format::index::Snapshot;
use crate::format::tree::Content;
use crate::volume::VolumeError;
use crate::volume::inode::Ino;

/// A head can arrive a moment before its ancestors. Merging without them would make needless conflicts.
const ANCESTORS_WITHIN: Duration = Duration::from_secs(30);
const MAX_ATTEMPTS: usize = 8;

impl Uploader {
    /// Returns once the folder descends from every head that is known, and the kernel shows it.
    pub async fn merge(self: &Arc<Self>) -> Result<()> {
        let (folder, mut merged) = (self.folder.clone(), Ok(()));
        if folder.remote.is_behind()? {
            let _turn = self.turn.lock().await;
            merged = self.merge_in_turn().await;
        }
        // Without the turn: the kernel may be waiting for a writer, and that for a round.
        if folder.has_notices() {
            blocking(move || folder.announce_waiting()).await;
        }
        merged
    }

    pub(super) async fn merge_in_turn(self: &Arc<Self>) -> Result<()> {
        let remote = &self.folder.remote;
        remote.require_bases()?;
        for attempt in 0..MAX_ATTEMPTS {
            if remote.tips()? != remote.ledger.lineage.get().bases {
                remote.read_new_indexes().await?;
            }
            if !remote.is_behind()? {
                return Ok(());
            }
            await_ancestors(remote).await?;
            let read = remote.read_indexes().await;
            // Half of a merge would pass for this folder's own changes, so it is finished first.
            let unfinished = remote.ledger.lineage.get().merging;
            let is_resumed = unfinished.is_some();
            let tips = unfinished.unwrap_or(super::tips::for_folder(remote)?.heads);
            let uploader = self.clone();
            match blocking(move || uploader.take_in(&tips, attempt > 0 || is_resumed)).await {
                Ok(true) if is_resumed => {}
                Ok(true) => return Ok(()),
                // With both versions in snapshots, equal ones make no conflict, and every device names them alike.
                Ok(false) => _ = self.take_round(Purpose::Snapshot).await,
                Err(BackupError::Raced | BackupError::Volume(VolumeError::Refused(libc::ENOENT | libc::ENOTDIR))) => {}
                Err(BackupError::Read(ReadError::Unlisted)) => {
                    return Err(read.err().unwrap_or(ReadError::Unlisted).into());
                }
                Err(BackupError::Read(ReadError::Gone)) => {
                    let searching = remote.clone();
                    if !blocking(move || set_broken_heads_aside(&searching)).await? {
                        return Err(ReadError::Gone.into());
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Err(BackupError::Raced)
    }

    /// Returns false, and changes nothing, if the changes of this folder should be in a snapshot first.
    fn take_in(&self, tips: &BTreeSet<HeadId>, insists: bool) -> Result<bool> {
        let folder @ Folder { remote, volume, .. } = &*self.folder;
        let bases = remote.ledger.lineage.get().bases;
        let holders = Holders(remote);
        let overlay = Overlay::new(&holders, &remote.keys);
        let Some(theirs) = remote.merged(&overlay, tips, 0)? else { return Ok(true) };
        let base = remote.merged(&overlay, &bases, 0)?;
        let is_clean = || !volume.totals().is_pending();
        let (was_clean, mut mended) = (is_clean(), base.clone());
        let mut applier = Applier::new(folder, &overlay, sides(&base, &theirs), &theirs.device_name);
        match (applier.run(Pass::Survey), &mut mended) {
            (Ok(()), _) if applier.is_contested && !insists => return Ok(false),
            (Err(BackupError::Read(ReadError::Gone)), Some(base)) => {
                let roots = [&base.root, &theirs.root].map(Some).map(listing);
                base.root.content = Content::Directory(folder.mend(&overlay, Some(Ino::ROOT), roots, 0)?);
                base.links = folder.mend(&overlay, Some(Ino::LINKS), [base.links, theirs.links], 0)?;
                applier = Applier::new(folder, &overlay, sides(&mended, &theirs), &theirs.device_name);
                applier.run(Pass::Survey)?;
            }
            (surveyed, _) => surveyed?,
        }
        // From here on the folder may be made of parts of any of them.
        remote.claim(|reliance| reliance.keep_heads(&(&bases | tips), usize::MAX))?;
        remote.ledger.lineage.update(|lineage| lineage.merging = Some(tips.clone()));
        remote.ledger.db.commit()?;
        remote.runtime.block_on(remote.push_claim())?;
        [Pass::Add, Pass::Remove].into_iter().try_for_each(|pass| applier.run(pass))?;
        if remote.common_snapshot(tips)?.is_none() {
            volume.stir()?;
        }
        volume.commit()?;
        let (is_clean, mut has_releases) = (is_clean(), remote.heads.fork(&bases, tips)?.has_releases);
        for one in tips.iter().map(|&tip| BTreeSet::from([tip])).filter(|_| tips.len() > 1) {
            has_releases |= remote.heads.fork(&one, &(tips - &one))?.has_releases;
        }
        remote.ledger.lineage.update(|lineage| {
            lineage.needs_audit |= has_releases && !(is_clean && tips.len() == 1);
            (lineage.bases, lineage.merging) = (tips.clone(), None);
        });
        remote.claim(|reliance| reliance.heads.retain(|_| !is_clean))?;
        remote.ledger.db.commit()?;
        if was_clean {
            self.hurry(volume.totals().changed);
        }
        remote.net.changed();
        Ok(true)
    }
}

/// Returns once the history shows how the tips are related, or nobody is sending any more of it.
async fn await_ancestors(remote: &Remote) -> Result<()> {
    let can_relate = || remote.tips().and_then(|tips| remote.heads.can_relate(&tips)).unwrap_or(true);
    let is_in_time = tokio::time::timeout(ANCESTORS_WITHIN, remote.net.until(can_relate)).await.is_ok();
    if !is_in_time && remote.outlook().witnesses.awaits_history {
        return Err(BackupError::Waiting("the history of the other machines is still arriving".into()));
    }
    Ok(())
}

/// After a merge has met a tree that is lost for good: finds the heads that need it. Returns whether there was one.
/// It blocks.
fn set_broken_heads_aside(remote: &Arc<Remote>) -> Result<bool> {
    let bases = remote.ledger.lineage.get().bases;
    let incoming = &super::tips::for_folder(remote)?.heads - &bases;
    let mut has_found = false;
    // What the folder descends from is marked first: a tree that is the same in both need not be read.
    let mut marks = Marks::default();
    for (.., snapshot) in remote.snapshots_of(&bases)?.unwrap_or_default() {
        marks.add_readable(&Holders(remote), &snapshot);
    }
    for (id, _, snapshot) in remote.snapshots_of(&incoming)?.unwrap_or_default() {
        if marks.add_readable(&Holders(remote), &snapshot).iter().any(|(_, error)| *error == ReadError::Gone) {
            remote.tip_memory.mark_broken(id);
            remote.ledger.lineage.update(|lineage| lineage.merging.take_if(|heads| heads.contains(&id)));
            has_found = true;
        }
    }
    Ok(has_found)
}

fn sides<'a>(base: &'a Option<Snapshot>, theirs: &'a Snapshot) -> [Side<'a>; 2] {
    [base.as_ref(), Some(theirs)]
        .map(|it| Side { root: it.map(|it| &it.root), links: it.map(|it| it.links).unwrap_or_default() })
}
