//! Moves the folder from its bases to the tips, and records that so that a crash in the middle does no harm.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::time::timeout;

use super::applier::{Applier, Pass};
use super::editor::Editor;
use super::last_copies::LastCopies;
use super::lost_base::BaseRebuilder;
use crate::folder::error::{FolderError, Result};
use crate::folder::notices::Notices;
use crate::folder::on_demand::Loader;
use crate::folder::snapshot::{Schedule, Snapshotter};
use crate::folder::turn::{Turn, Turns};
use crate::format::ids::HeadId;
use crate::heads::Heads;
use crate::policy::rounds::Round;
use crate::repository::history::{Claims, HeadMerger, History, IndexReader, TipSelector};
use crate::repository::holders::{HolderStatus, Surveyor};
use crate::repository::index::{Database, Records};
use crate::repository::tree::Marks;
use crate::repository::write::HeadSender;
use crate::repository::{ReadError, Wait};
use crate::runtime::{Event, Events, Tasks};
use crate::volume::{Volume, VolumeError};

/// A head can arrive a moment before its ancestors. Merging without them would make needless conflicts.
const ANCESTORS_WITHIN: Duration = Duration::from_secs(30);
const MAX_ATTEMPTS: usize = 8;

/// What to do if they changed a file that has changes here which are in no snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfContested {
    Stop,
    GoOn,
}

enum Outcome {
    Merged,
    /// Nothing was changed.
    Contested,
}

#[derive(new)]
pub struct Merger {
    volume: Arc<Volume>,
    database: Database,
    heads: Heads,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    surveyor: Arc<Surveyor>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    claims: Arc<Claims>,
    index_reader: Arc<IndexReader>,
    head_merger: Arc<HeadMerger>,
    head_sender: Arc<HeadSender>,
    turns: Arc<Turns>,
    notices: Arc<Notices>,
    loader: Arc<Loader>,
    schedule: Arc<Schedule>,
    snapshotter: Arc<Snapshotter>,
    editor: Arc<Editor>,
    last_copies: Arc<LastCopies>,
    tasks: Tasks,
    events: Events,
}

impl Merger {
    /// Returns once the folder descends from every head that can be read, and the kernel shows it.
    pub async fn merge(self: &Arc<Self>) -> Result<()> {
        if !self.tips.is_behind()? && !self.notices.has_queued() {
            return Ok(());
        }
        let this = self.clone();
        self.tasks.job(async move || this.merge_and_notify().await).await
    }

    async fn merge_and_notify(&self) -> Result<()> {
        let mut merged = Ok(());
        if self.tips.is_behind()? {
            let mut turn = self.turns.take().await;
            merged = self.merge_in_turn(&mut turn).await;
        }
        // The turn is given up first, because the kernel may be waiting for a writer, and that writer for a round.
        self.notices.send_queued();
        merged
    }

    pub async fn merge_in_turn(&self, turn: &mut Turn) -> Result<()> {
        self.records.require_bases()?;
        for attempt in 0..MAX_ATTEMPTS {
            if self.history.tips()? != self.records.bases() {
                self.index_reader.try_read_new().await?;
            }
            if !self.tips.is_behind()? {
                return Ok(());
            }
            self.await_ancestors().await?;
            let index_read = self.index_reader.read().await;

            // Half of a merge would pass for this folder's own changes, so it is finished first.
            let unfinished = self.records.lineage.get().merging;
            let is_resumed = unfinished.is_some();
            let tips = unfinished.unwrap_or(self.tips.for_folder()?.heads);
            let if_contested = if attempt > 0 || is_resumed { IfContested::GoOn } else { IfContested::Stop };
            tracing::debug!(?tips, attempt, "merging");
            match self.take_in(&tips, if_contested).await {
                Ok(Outcome::Merged) if is_resumed => {}
                Ok(Outcome::Merged) => return Ok(()),
                // With both versions in snapshots, equal ones make no conflict, and every device names them alike.
                Ok(Outcome::Contested) => {
                    if let Err(error) = self.snapshotter.take_round(turn, Round::Snapshot).await {
                        tracing::debug!("the merge goes on without a snapshot of this folder: {error}");
                    }
                }
                Err(FolderError::Raced | FolderError::Volume(VolumeError::Refused(libc::ENOENT | libc::ENOTDIR))) => {}
                Err(FolderError::Read(ReadError::Unlisted)) => {
                    return Err(index_read.err().unwrap_or(ReadError::Unlisted).into());
                }
                Err(FolderError::Read(ReadError::Gone)) => {
                    if !self.set_broken_heads_aside().await? {
                        return Err(ReadError::Gone.into());
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Err(FolderError::Raced)
    }

    async fn take_in(&self, tips: &BTreeSet<HeadId>, if_contested: IfContested) -> Result<Outcome> {
        let bases = self.records.bases();
        let overlay = self.head_merger.overlay();
        let Some(theirs) = self.head_merger.merge(&overlay, tips).await? else { return Ok(Outcome::Merged) };
        let base = self.head_merger.merge(&overlay, &bases).await?;
        let was_clean = self.is_clean();

        let rebuilt;
        let applier_from =
            |base| Applier::new(&self.volume, &self.loader, &self.editor, &self.last_copies, &overlay, base, &theirs);
        let mut applier = applier_from(base.as_ref());
        match (applier.run(Pass::Survey).await, &base) {
            (Ok(()), _) if applier.is_contested() && if_contested == IfContested::Stop => {
                return Ok(Outcome::Contested);
            }
            (Err(FolderError::Read(ReadError::Gone)), Some(base)) => {
                let rebuilder = BaseRebuilder { volume: &self.volume, loader: &self.loader, overlay: &overlay };
                rebuilt = rebuilder.rebuild(base, &theirs).await?;
                applier = applier_from(Some(&rebuilt));
                applier.run(Pass::Survey).await?;
            }
            (surveyed, _) => surveyed?,
        }

        // Whether a directory goes depends on what the holders have of it now.
        if applier.removes_directory() {
            self.surveyor.survey_all().await;
        }
        self.record_beginning(&bases, tips).await?;
        applier.run(Pass::Add).await?;
        applier.run(Pass::Remove).await?;
        // The tips differ, so what the folder is now takes a snapshot of its own.
        if self.history.common_snapshot(tips)?.is_none() {
            self.volume.request_snapshot()?;
        }
        self.volume.commit()?;
        self.record_end(&bases, tips).await?;
        if was_clean {
            self.schedule.hurry(self.volume.totals().changed);
        }
        self.events.emit(Event::Folder);
        Ok(Outcome::Merged)
    }

    fn is_clean(&self) -> bool {
        !self.volume.totals().is_pending()
    }

    /// From here on the folder may be made of parts of any of these heads, so it claims them all.
    async fn record_beginning(&self, bases: &BTreeSet<HeadId>, tips: &BTreeSet<HeadId>) -> Result<()> {
        self.claims.change(|reliance| reliance.keep_heads(&(bases | tips)))?;
        self.records.lineage.update(|lineage| lineage.merging = Some(tips.clone()));
        self.database.commit().await?;
        Ok(self.head_sender.push_claim().await?)
    }

    async fn record_end(&self, bases: &BTreeSet<HeadId>, tips: &BTreeSet<HeadId>) -> Result<()> {
        let is_clean = self.is_clean();
        // A release on one side was made without knowing what the other side has.
        let mut has_releases = self.heads.fork(bases, tips)?.has_releases;
        if tips.len() > 1 {
            for &tip in tips {
                let one = BTreeSet::from([tip]);
                has_releases |= self.heads.fork(&one, &(tips - &one))?.has_releases;
            }
        }
        self.records.lineage.update(|lineage| {
            lineage.needs_audit |= has_releases && !(is_clean && tips.len() == 1);
            lineage.bases.clone_from(tips);
            lineage.merging = None;
        });
        self.claims.change(|reliance| {
            if is_clean {
                reliance.heads.clear();
            }
        })?;
        Ok(self.database.commit().await?)
    }

    /// Returns once the history shows how the tips are related, or nobody is sending any more of it.
    async fn await_ancestors(&self) -> Result<()> {
        let can_relate = || self.history.tips().and_then(|tips| self.heads.can_relate(&tips)).unwrap_or(true);
        let is_in_time = timeout(ANCESTORS_WITHIN, self.events.until(can_relate)).await.is_ok();
        if !is_in_time && self.holders.outlook().witnesses.awaits_history {
            return Err(Wait::Ancestors.into());
        }
        Ok(())
    }

    /// After a merge has met a tree that is lost for good, finds the heads that need it. Returns whether there was one.
    async fn set_broken_heads_aside(&self) -> Result<bool> {
        let bases = self.records.bases();
        let incoming = &self.tips.for_folder()?.heads - &bases;
        // What the folder descends from is marked first, because a tree that is the same in both need not be read.
        let mut marks = Marks::default();
        for (.., snapshot) in self.history.snapshots_of(&bases)?.unwrap_or_default() {
            marks.add(&*self.head_merger, &snapshot).await;
        }
        let mut has_found = false;
        for (id, _, snapshot) in self.history.snapshots_of(&incoming)?.unwrap_or_default() {
            let failures = marks.add(&*self.head_merger, &snapshot).await;
            if failures.iter().any(|(_, error)| *error == ReadError::Gone) {
                self.tips.mark_broken(id);
                self.records.lineage.update(|lineage| lineage.merging.take_if(|heads| heads.contains(&id)));
                has_found = true;
            }
        }
        Ok(has_found)
    }
}
