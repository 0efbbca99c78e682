//! The last steps of a snapshot, once its chunks are on holders: its index file, then its head.

use std::sync::Arc;

use derive_new::new;

use super::head_writer::{HeadWriter, NewHead};
use super::index_writer::IndexWriter;
use super::revivals::{Audit, Revivals, Reviver};
use crate::format::head::Pruning;
use crate::format::ids::SnapshotId;
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::format::tree::{Directory, Node};
use crate::policy::room::Admission;
use crate::repository::error::Result;
use crate::repository::history::{Claims, Headed, History};
use crate::repository::index::{Database, Index, Listed, Records};
use crate::runtime::Clock;

/// An older attempt is not forgotten, which at worst costs conflict copies after a recovery.
const MOST_ATTEMPTS: usize = 256;

/// What a round has made of the folder.
pub struct Tree {
    pub root: Node,
    pub links: Directory,
    /// Some files are in it in their previous version, or not at all, because time ran out.
    pub is_checkpoint: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Indexing {
    /// The index file lists what is new.
    News,
    /// It lists everything again, because part of the index may be lost.
    Whole,
}

/// Its methods belong in a job that holds the folder's turn. The caller pushes the heads.
#[derive(new)]
pub struct Publisher {
    keys: Arc<Keys>,
    database: Database,
    index: Arc<Index>,
    records: Arc<Records>,
    history: Arc<History>,
    claims: Arc<Claims>,
    reviver: Arc<Reviver>,
    index_writer: Arc<IndexWriter>,
    head_writer: Arc<HeadWriter>,
    clock: Clock,
}

impl Publisher {
    /// Stores a snapshot, unless it would be the same as the last. Returns false if it refers to something that was
    /// pruned meanwhile.
    pub async fn publish(&self, tree: &Tree, indexing: Indexing, admission: Admission) -> Result<bool> {
        let base_heads = self.records.bases();
        let bases = self.history.snapshots_of(&base_heads)?.unwrap_or_default();
        if indexing == Indexing::News
            && let Some(last) = bases.last()
            && bases.iter().all(|(.., base)| self.is_same(base, tree))
        {
            if self.needs_another_head()? {
                return self.publish_again(last, admission).await;
            }
            self.records.lineage.update(|lineage| lineage.needs_audit &= bases.len() > 1 || tree.is_checkpoint);
            return Ok(true);
        }

        let snapshot = Snapshot {
            counter: self.history.next_counter()?,
            parents: bases.iter().rev().map(|(_, head, _)| head.snapshot).collect(),
            time: self.clock.time(),
            device: self.keys.device,
            device_name: self.keys.name.clone(),
            is_checkpoint: tree.is_checkpoint,
            root: tree.root.clone(),
            links: tree.links,
        };
        let Revivals { packs: revived, is_intact } =
            self.reviver.revivals(std::slice::from_ref(&snapshot), Audit::IfNeeded).await?;
        let mut listing = self.index_writer.news(&revived, vec![snapshot.clone()])?;
        if indexing == Indexing::Whole {
            self.index_writer.complete(&mut listing)?;
        }
        let id = snapshot.id(&self.keys);
        self.note_attempt(id).await;
        let index = self.index_writer.write(listing, admission).await?;

        // The unfinished files may be made of parts of the snapshot before, and the oldest such snapshot covers them
        // all. A round that only deletes claims those parts themselves.
        if tree.is_checkpoint && admission == Admission::Ordinary {
            self.claims.change(|reliance| {
                if reliance.heads.is_empty() {
                    reliance.keep_heads(&base_heads);
                }
            })?;
        }
        let forgotten = self.abandoned_before(id)?;
        let head = NewHead::amending(id, index, Pruning { revived, forgotten, ..Pruning::default() });
        self.head_writer.write(NewHead { new_snapshot: Some(&snapshot), ..head }).await?;
        self.records.attempts.update(Vec::clear);
        self.records.lineage.update(|lineage| lineage.needs_audit &= tree.is_checkpoint);
        Ok(is_intact)
    }

    /// An index file that is left without its head looks just like one whose head was lost, and another device would
    /// merge its snapshot. Only this device can tell that the folder has gone on from there.
    async fn note_attempt(&self, id: SnapshotId) {
        self.records.attempts.update(|attempts| {
            attempts.push(id);
            attempts.drain(..attempts.len().saturating_sub(MOST_ATTEMPTS));
        });
        // A full disk is no reason to hold a snapshot back.
        if let Err(error) = self.database.commit().await {
            tracing::debug!("the attempt at a snapshot was not recorded: {error}");
        }
    }

    /// The attempts that a new snapshot replaces. One that has got into the history after all stays there.
    fn abandoned_before(&self, new: SnapshotId) -> Result<Vec<SnapshotId>> {
        let mut abandoned = Vec::new();
        for id in self.records.attempts.get() {
            if id != new && self.index.snapshot(id)?.is_none() {
                abandoned.push(id);
            }
        }
        Ok(abandoned)
    }

    fn is_same(&self, base: &Snapshot, tree: &Tree) -> bool {
        let is_finishing = base.is_checkpoint && !tree.is_checkpoint && base.device == self.keys.device;
        base.root == tree.root && base.links == tree.links && !is_finishing
    }

    /// An unchanged tree needs one for chunks that were uploaded again, or are in released packs.
    fn needs_another_head(&self) -> Result<bool> {
        let reliance = self.claims.of_changes();
        let unindexed = self.index.unindexed_packs()?;
        Ok(reliance.is_open
            || reliance.packs.iter().any(|&id| unindexed.contains(&id) || self.history.may_be_released(id)))
    }

    async fn publish_again(&self, (_, head, snapshot): &Headed, admission: Admission) -> Result<bool> {
        let Revivals { packs: revived, is_intact } =
            self.reviver.revivals(std::slice::from_ref(snapshot), Audit::IfNeeded).await?;
        let listing = self.index_writer.news(&revived, Vec::new())?;
        let index = self.index_writer.write(listing, admission).await?;
        let pruning = Pruning { revived, ..Pruning::default() };
        self.head_writer.write(NewHead::amending(head.snapshot, index, pruning)).await?;
        Ok(is_intact)
    }

    /// Takes snapshots out of the history. `current` stands for all the bases.
    pub async fn forget(&self, current: SnapshotId, forgotten: Vec<SnapshotId>) -> Result<()> {
        let revived = self.reviver.revivals(&[], Audit::IfNeeded).await?.packs;
        self.amend(current, Pruning { revived, forgotten, ..Pruning::default() }, Vec::new()).await
    }

    /// Puts forgotten snapshots back, and revives all that the history needs. `current` stands for all the bases.
    pub async fn remember(&self, current: SnapshotId, listed: Vec<Listed>) -> Result<()> {
        let (remembered, snapshots): (Vec<_>, Vec<_>) = listed.into_iter().unzip();
        let revived = self.reviver.revivals(&snapshots, Audit::Always).await?.packs;
        self.amend(current, Pruning { revived, remembered, ..Pruning::default() }, snapshots).await
    }

    async fn amend(&self, current: SnapshotId, pruning: Pruning, snapshots: Vec<Snapshot>) -> Result<()> {
        if pruning.count() == 0 {
            return Ok(());
        }
        let listing = self.index_writer.news(&pruning.revived, snapshots)?;
        let index = self.index_writer.write_if_possible(listing).await?;
        Ok(self.head_writer.write(NewHead::amending(current, index, pruning)).await?)
    }
}
