//! The last steps of a snapshot: its index file, then its head.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::join_all;

use super::Result;
use super::indexer::Written;
use super::remote::{Remote, tips_digest};
use super::walk::Walked;
use crate::disk::rows::Table;
use crate::format::head::{Head, Pruning};
use crate::format::ids::{HeadId, PackId, SnapshotId};
use crate::format::index::Snapshot;
use crate::format::membership::RosterRecord;
use crate::format::wire::Request;
use crate::net::connection::Connection;
use crate::policy::room::Admission;

impl Remote {
    /// The snapshots that some heads name, the last made last. None if one of them is not known.
    pub fn snapshots_of(&self, heads: &BTreeSet<HeadId>) -> io::Result<Option<Vec<(HeadId, Head, Snapshot)>>> {
        let mut all = Vec::new();
        for &id in heads {
            let Some(head) = self.heads.open(id)? else { return Ok(None) };
            let Some(snapshot) = self.ledger.snapshot(head.snapshot)? else { return Ok(None) };
            all.push((id, head, snapshot));
        }
        all.sort_by_key(|(.., snapshot)| snapshot.counter);
        Ok(Some(all))
    }

    /// The last made of the snapshots of some heads, if they all have one tree.
    pub(super) fn common_snapshot(&self, heads: &BTreeSet<HeadId>) -> io::Result<Option<SnapshotId>> {
        let all = self.snapshots_of(heads)?.unwrap_or_default();
        let last = all.last().filter(|(.., last)| all.iter().all(|(.., other)| other.has_tree_of(last)));
        Ok(last.map(|(_, head, _)| head.snapshot))
    }

    pub(super) fn next_counter(&self) -> io::Result<u64> {
        Ok(self.newest_head()?.map_or(1, |(_, head)| head.counter.saturating_add(1)))
    }

    /// Stores a snapshot, unless it would be the same as the last. `is_whole` writes the whole index again, for when
    /// some of it was lost. Returns false if it refers to something that was pruned meanwhile. It blocks.
    pub(super) fn publish(self: &Arc<Self>, walked: &Walked, is_whole: bool, admission: Admission) -> Result<bool> {
        let lineage = self.ledger.lineage.get();
        let is_checkpoint = !walked.is_finished;
        let bases = self.snapshots_of(&lineage.bases)?.unwrap_or_default();
        let is_same = |(.., base): &(HeadId, Head, Snapshot)| {
            let is_finishing = base.is_checkpoint && !is_checkpoint && base.device == self.keys.device;
            (&base.root, base.links) == (&walked.root, walked.links) && !is_finishing
        };
        if let Some((_, head, snapshot)) = bases.last().filter(|_| !is_whole && bases.iter().all(is_same)) {
            // The same tree can need another head: for chunks that were uploaded again, or are in released packs.
            let (reliance, unindexed) = (self.reliance()?, self.ledger.listed_in(Table::Unindexed)?);
            if reliance.is_open || reliance.packs.iter().any(|&id| unindexed.contains(&id) || self.may_be_released(id))
            {
                let (revived, is_intact) = self.revivals(std::slice::from_ref(snapshot), lineage.needs_audit)?;
                let index = self.write_index(self.news(&revived, Vec::new())?, admission)?;
                self.write_heads(head.snapshot, None, index, Pruning { revived, ..Pruning::default() }, &[])?;
                return Ok(is_intact);
            }
            self.ledger.lineage.update(|lineage| lineage.needs_audit &= bases.len() > 1 || is_checkpoint);
            return Ok(true);
        }
        let snapshot = Snapshot {
            counter: self.next_counter()?,
            parents: bases.iter().rev().map(|(_, head, _)| head.snapshot).collect(),
            time: SystemTime::now().into(),
            device: self.keys.device,
            device_name: self.keys.name.clone(),
            is_checkpoint,
            root: walked.root.clone(),
            links: walked.links,
        };
        let (revived, is_intact) = self.revivals(std::slice::from_ref(&snapshot), lineage.needs_audit)?;
        let mut listing = self.news(&revived, vec![snapshot.clone()])?;
        if is_whole {
            let set_aside = self.set_aside_indexes()?;
            listing.previous = self.unread_indexes()?;
            listing.previous.retain(|index| !set_aside.contains(index));
            self.complete(&mut listing)?;
        }
        let index = self.write_index(listing, admission)?;
        let id = snapshot.id(&self.keys);
        if is_checkpoint && admission == Admission::Ordinary {
            // The unfinished files may be made of parts of the snapshot before. A round that only deletes claims those parts.
            self.claim(|reliance| reliance.keep_heads(&lineage.bases, 0))?;
        }
        self.write_heads(id, Some(&snapshot), index, Pruning { revived, ..Pruning::default() }, &[])?;
        self.ledger.lineage.update(|lineage| lineage.needs_audit &= is_checkpoint);
        Ok(is_intact)
    }

    /// Until all older heads have arrived, any pack may have been released by one of them.
    pub(super) fn may_be_released(&self, pack: PackId) -> bool {
        let state = self.ledger.pack(pack);
        state.is_released || (!state.is_own && !self.heads.is_complete(self.keys.owner).unwrap_or(false))
    }

    /// Signs as many heads as `pruning` takes, on top of the bases and of the `abandoned` tips. The caller pushes them.
    pub(super) fn write_heads(
        &self,
        snapshot: SnapshotId,
        new: Option<&Snapshot>,
        index: Written,
        mut pruning: Pruning,
        abandoned: &[HeadId],
    ) -> io::Result<()> {
        let (owner, device) = (self.keys.owner, self.keys.device);
        // A commit by another task must see all of this or none of it.
        self.ledger.db.together(|| {
            for link in &index.files {
                self.ledger.change_pack(link.pack.id, |state| state.is_own = true);
                self.mark_index_read(*link);
            }
            index.packs.iter().for_each(|id| self.ledger.db.lock().delete(Table::Unindexed.key(&[&id.0])));
            new.iter().for_each(|new| self.ledger.add_snapshot(snapshot, new));
            self.ledger.lineage.update(|lineage| {
                lineage.recent_indexes = index.recent;
                lineage.bases.extend(abandoned);
            });
            loop {
                let counter = self.next_counter()?;
                let parents = self.ledger.lineage.get().bases.into_iter().collect();
                let head = Head {
                    owner,
                    device,
                    counter,
                    parents,
                    snapshot,
                    index: index.link,
                    pruning: pruning.take_front(),
                };
                let signed = self.keys.sign(&head);
                self.add_head(&signed, &head)?;
                self.ledger.lineage.update(|lineage| (lineage.bases, lineage.merging) = ([signed.id()].into(), None));
                if pruning.count() == 0 {
                    return self.claim(|_| {}).map(drop);
                }
            }
        })?;
        self.ledger.db.commit()
    }

    /// What a member needs in order to believe this device.
    pub fn credentials(&self) -> Vec<RosterRecord> {
        let mut records = self.net.circle.roster().chain(self.keys.owner);
        records.push(RosterRecord::Certificate(self.keys.certificate().clone()));
        records
    }

    /// Gives the tips, with this device's claim, to every online member that is not known to have them.
    pub async fn push_heads(self: &Arc<Self>) -> io::Result<()> {
        let tips = self.heads.tips(self.keys.owner)?;
        let digest = tips_digest(&tips.iter().map(|(signed, _)| signed.id()).collect());
        let (records, claim) = (self.credentials(), self.heads.signed_claim(self.keys.device)?);
        let publish =
            |(signed, _)| Request::Publish { records: records.clone(), heads: vec![signed], claim: claim.clone() };
        let requests: Arc<[_]> = tips.into_iter().map(publish).collect();
        let lacks = |device| !requests.is_empty() && self.ledger.holders.get(device).tips != Some(digest);
        let lacking = self.net.peers().into_iter().filter(|peer| lacks(peer.device));
        let push = |connection: Arc<Connection>| {
            let (remote, requests) = (self.clone(), requests.clone());
            async move {
                let answers = join_all(requests.iter().map(|request| connection.tell(request))).await;
                // A late answer must not take the place of the one for a newer head.
                if answers.iter().all(|it| it.is_ok()) && remote.tips().is_ok_and(|now| tips_digest(&now) == digest) {
                    remote.ledger.holders.update(connection.device, |record| record.tips = Some(digest));
                    remote.net.changed();
                }
            }
        };
        self.canvass(lacking.filter_map(|peer| peer.connection).collect::<Vec<_>>(), push).await;
        self.commit().await
    }
}
