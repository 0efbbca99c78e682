//! This owner's heads, joined to what the index knows of their snapshots.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use crate::circle::Circle;
use crate::format::envelope::Topic;
use crate::format::head::Head;
use crate::format::ids::{DeviceId, Digest, HeadId, OwnerId, PackId, SnapshotId};
use crate::format::index::{Link, Snapshot};
use crate::format::record::Signed;
use crate::heads::Heads;
use crate::heads::envelopes::Envelopes;
use crate::repository::holders::Outlook;
use crate::repository::index::{Index, Packs};

/// A head with its snapshot.
pub type Headed = (HeadId, Head, Snapshot);

pub fn tips_digest(tips: &BTreeSet<HeadId>) -> Digest {
    let bytes: Vec<_> = tips.iter().flat_map(|tip| tip.0).collect();
    Digest::of(&bytes)
}

#[derive(new)]
pub struct History {
    owner: OwnerId,
    circle: Arc<Circle>,
    heads: Heads,
    envelopes: Arc<Envelopes>,
    packs: Arc<Packs>,
    index: Arc<Index>,
    /// The members that have passed on a record in a later format, outside an envelope.
    #[new(default)]
    later_formats: Mutex<BTreeSet<DeviceId>>,
}

impl History {
    /// Stores a head of any owner, and returns whether it is new. The caller has checked who signed it, and commits.
    pub fn add_head(&self, signed: &Signed<Head>, head: &Head) -> io::Result<bool> {
        let is_new = self.heads.add(signed, head)?;
        if is_new && head.owner == self.owner {
            self.packs.reconsider(head.pruning.released.iter().chain(&head.pruning.revived).copied());
        }
        Ok(is_new)
    }

    pub fn tips(&self) -> io::Result<BTreeSet<HeadId>> {
        self.heads.tip_ids(self.owner)
    }

    /// The index files that the tips name.
    pub fn tip_indexes(&self) -> io::Result<Vec<Link>> {
        Ok(self.heads.tips(self.owner)?.into_iter().map(|(_, head)| head.index).collect())
    }

    /// The packs with the index files of the tips that are not among `bases`, if those files were never read.
    pub fn unread_index_packs_beyond(&self, bases: &BTreeSet<HeadId>) -> io::Result<BTreeSet<PackId>> {
        let mut packs = BTreeSet::new();
        for id in &self.tips()? - bases {
            if let Some(head) = self.heads.open(id)?
                && !self.index.has_read_file(head.index)?
            {
                packs.insert(head.index.pack.id);
            }
        }
        Ok(packs)
    }

    /// Whether some heads can be read only through index files that a prune has released, because the one that it wrote
    /// is lost. Those files may not be all there were, and nobody repairs them.
    pub fn rest_on_released_index(&self, heads: &BTreeSet<HeadId>) -> io::Result<bool> {
        for (_, head, _) in self.snapshots_of(heads)?.unwrap_or_default() {
            if !self.index.has_read_file(head.index)? || self.is_released(head.index.pack.id)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn next_counter(&self) -> io::Result<u64> {
        let newest = self.heads.tips(self.owner)?.pop();
        Ok(newest.map_or(1, |(_, head)| head.counter.saturating_add(1)))
    }

    /// The snapshots that some heads name, the last made last. None if one of them is not known.
    pub fn snapshots_of(&self, heads: &BTreeSet<HeadId>) -> io::Result<Option<Vec<Headed>>> {
        let mut all = Vec::new();
        for &id in heads {
            let Some(head) = self.heads.open(id)? else { return Ok(None) };
            let Some(snapshot) = self.index.snapshot(head.snapshot)? else { return Ok(None) };
            all.push((id, head, snapshot));
        }
        all.sort_by_key(|(.., snapshot)| snapshot.counter);
        Ok(Some(all))
    }

    /// The last made of the snapshots of some heads. None if one of them is not known.
    pub fn last_of(&self, heads: &BTreeSet<HeadId>) -> io::Result<Option<Headed>> {
        Ok(self.snapshots_of(heads)?.and_then(|mut all| all.pop()))
    }

    /// The last made of the snapshots of some heads, if they all have one tree.
    pub fn common_snapshot(&self, heads: &BTreeSet<HeadId>) -> io::Result<Option<SnapshotId>> {
        let all = self.snapshots_of(heads)?.unwrap_or_default();
        let last = all.last().filter(|(.., last)| all.iter().all(|(.., other)| other.has_tree_of(last)));
        Ok(last.map(|(_, head, _)| head.snapshot))
    }

    /// The index files that a head or another index file names, and that were not read yet. Released ones too.
    pub fn queued_indexes(&self) -> io::Result<Vec<Link>> {
        for link in self.tip_indexes()? {
            self.index.queue_file(link)?;
        }
        self.index.queued_files()
    }

    /// As `queued_indexes`, without the released ones.
    pub fn unread_indexes(&self) -> io::Result<Vec<Link>> {
        let mut unread = Vec::new();
        for link in self.queued_indexes()? {
            if !self.is_released(link.pack.id)? {
                unread.push(link);
            }
        }
        Ok(unread)
    }

    /// Index files that are lost for good do not count as unread.
    pub fn has_read_indexes(&self) -> io::Result<bool> {
        Ok(self.unread_indexes()?.iter().all(|link| self.packs.get(link.pack.id).is_written_off))
    }

    /// Whether an index file that was not read yet may still be. One that is lost need not be written off for that, since
    /// only a round does so, and a blank folder runs none before it has merged.
    pub fn may_learn_more(&self, outlook: &Outlook) -> io::Result<bool> {
        let is_lost = |link: Link| {
            let state = self.packs.get(link.pack.id);
            state.is_written_off || (state.pack.is_some() && outlook.are_all_lost(&[(link, state)]))
        };
        Ok(!self.unread_indexes()?.into_iter().all(is_lost))
    }

    pub fn is_released(&self, pack: PackId) -> io::Result<bool> {
        self.heads.is_dropped(self.owner, pack.0)
    }

    /// Until all older heads have arrived, any pack of another device may have been released by one of them.
    pub fn may_be_released(&self, pack: PackId) -> bool {
        let state = self.packs.get(pack);
        state.is_released || (!state.is_own && !self.heads.is_complete(self.owner).unwrap_or(false))
    }

    /// The devices of an owner that have published a head of a kind that this release cannot read.
    pub fn later_writers(&self, owner: OwnerId) -> BTreeSet<DeviceId> {
        let labels = self.envelopes.labels();
        let roster = self.circle.roster();
        let writers = labels.iter().filter(|label| label.topic == Topic::Head).map(|label| label.device);
        writers.filter(|&device| roster.owner_of(device) == Some(owner)).collect()
    }

    /// Whether a head that this release cannot read may need any of an owner's packs. A removed device's does not
    /// count.
    pub fn has_unreadable_head(&self, owner: OwnerId) -> bool {
        self.later_writers(owner).into_iter().any(|device| self.circle.roster().is_member(device))
    }

    pub fn note_later_format(&self, sender: DeviceId) {
        self.later_formats.lock().insert(sender);
    }

    /// The machines that have something which takes a later release to read.
    pub fn later_machines(&self) -> BTreeSet<DeviceId> {
        &self.later_writers(self.owner) | &self.later_formats.lock()
    }
}
