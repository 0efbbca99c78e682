//! What a prune must keep: the retained snapshots, and all that any device of the owner may still build on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use super::marks::Marks;
use crate::backup::claim::Reliance;
use crate::backup::history::Listed;
use crate::backup::ledger::Holding;
use crate::backup::outlook::Outlook;
use crate::backup::remote::Remote;
use crate::backup::tips::Selector;
use crate::backup::{BackupError, ReadError, Result};
use crate::format::claim::Claim;
use crate::format::head::{Head, MAX_HONOURED};
use crate::format::ids::{ChunkId, DeviceId, HeadId, PackId, SnapshotId};
use crate::format::index::Snapshot;
use crate::format::text::names;
use crate::format::tree::Time;

/// Among this many claimed heads, the base of every two is kept.
const MAX_PAIRED_HEADS: usize = 32;

#[derive(Default)]
pub struct Roots {
    /// Those that retention drops now.
    pub forgotten: Vec<Listed>,
    pub snapshots: BTreeMap<SnapshotId, Snapshot>,
    pub packs: BTreeSet<PackId>,
    pub honoured: Vec<(DeviceId, u64)>,
    /// The devices for whose sake a snapshot stays that is not in the history.
    pub lagging: BTreeSet<String>,
    /// The snapshots of which the holders have lost a listing for good. What lay below it is not marked.
    pub incomplete: Vec<SnapshotId>,
    /// The snapshots that a folder is made of, each with its device.
    claimed: BTreeMap<SnapshotId, DeviceId>,
}

impl Remote {
    pub(super) fn own_devices(&self) -> Vec<DeviceId> {
        self.net.circle.roster().members().filter(|it| it.owner == self.keys.owner).map(|it| it.device).collect()
    }

    /// Finds them, and marks their chunks. It blocks.
    pub(super) fn roots(self: &Arc<Self>, marks: &mut Marks) -> Result<Roots> {
        let (listed, current, mut roots) = (self.snapshots(false)?, self.current_snapshots()?, Roots::default());
        let times: Vec<_> = listed.iter().map(|(_, snapshot)| snapshot.time.seconds).collect();
        let keeps = self.settings().retention.keeps(&times, Time::from(SystemTime::now()).seconds);
        for ((id, snapshot), keeps) in listed.into_iter().zip(keeps) {
            // A snapshot that is listed although a head has named it was brought back by hand.
            if keeps || current.contains(&id) || self.heads.fate(self.keys.owner, id.0)?.is_some() {
                roots.snapshots.insert(id, snapshot);
            } else {
                roots.forgotten.push((id, snapshot));
            }
        }
        self.honour_claims(&mut roots)?;
        let outlook = self.outlook();
        for (&id, snapshot) in &roots.snapshots {
            let failures = marks.add_readable(self, snapshot);
            for (chunk, error) in &failures {
                self.check_loss(&outlook, id, roots.claimed.get(&id).copied(), *chunk, error)?;
            }
            if !failures.is_empty() {
                roots.incomplete.push(id);
            }
        }
        if !roots.incomplete.is_empty() || !self.unread_indexes()?.is_empty() {
            // A member that counts as gone may yet return with the listing, so all that it holds stays until it is removed.
            let mut absent = self.net.peers();
            absent.retain(|peer| !outlook.counts(peer.device));
            let is_absent = |holding: &Holding| absent.iter().any(|peer| peer.device == holding.device);
            self.ledger.each_pack(|pack, state| {
                if state.holdings.iter().any(is_absent) {
                    roots.packs.insert(pack.id);
                }
            });
        }
        Ok(roots)
    }

    /// A listing that cannot be read stops the prune, unless it is lost and no folder can know what it listed.
    fn check_loss(
        &self,
        outlook: &Outlook,
        snapshot: SnapshotId,
        claimant: Option<DeviceId>,
        chunk: ChunkId,
        error: &ReadError,
    ) -> Result<()> {
        let places = self.ledger.locate(chunk)?;
        let is_lost = places.iter().all(|(link, state)| outlook.is_lost(link.pack, state));
        let advice = match claimant {
            _ if !is_lost => {
                let offline = outlook.holders.iter().filter(|peer| peer.connection.is_none());
                match &offline.map(|peer| peer.name.clone()).collect::<Vec<_>>()[..] {
                    [] => format!("If that lasts, run `kithfs verify --full`, or `kithfs forget {snapshot}`"),
                    offline => format!("It may be on {}", names(offline)),
                }
            }
            Some(device) if device != self.keys.device => {
                let name = self.net.circle.roster().name_of(device);
                format!("The folder on {name} is made of it; switch that on, or run `kithfs remove` for it")
            }
            Some(_) if self.health(outlook)?.lost_packs > 0 => "It is being uploaded again".into(),
            _ => return Ok(()),
        };
        Err(BackupError::Waiting(format!("snapshot {snapshot} cannot be read: {error}. {advice}")))
    }

    /// The snapshots of some heads. For a head whose snapshot is lost, those of its nearest ancestors. None if a head
    /// has not arrived.
    fn snapshots_behind(&self, heads: &BTreeSet<HeadId>) -> Result<Option<Vec<(HeadId, Head, Snapshot)>>> {
        let mut all = Vec::new();
        for &id in heads {
            let mut found = self.snapshots_of(&[id].into())?;
            if found.is_none() && self.heads.get(id)?.is_some() {
                found =
                    self.snapshots_of(&Selector::among_counted(self).select(&[id].into(), &BTreeSet::new())?.heads)?;
            }
            let Some(found) = found else { return Ok(None) };
            all.extend(found);
        }
        Ok(Some(all))
    }

    /// A device's counter, and the heads and packs that it claims. This device knows its own beyond what a claim can list.
    fn claimed_by(&self, device: DeviceId) -> Result<Option<Claim>> {
        let Some(claim) = self.heads.claim(device)? else { return Ok(None) };
        if device != self.keys.device {
            return Ok(Some(claim));
        }
        let Reliance { packs, is_open, .. } = self.with_shelter(self.reliance()?);
        // The signed claim may be that of a clone of this device.
        let packs = (!is_open).then(|| &packs | &claim.packs.clone().unwrap_or_default());
        Ok(Some(Claim { packs, ..claim }))
    }

    fn honour_claims(&self, roots: &mut Roots) -> Result<()> {
        let (retained, mut heads) =
            (roots.snapshots.keys().copied().collect::<BTreeSet<_>>(), BTreeSet::<HeadId>::new());
        for device in self.own_devices().into_iter().take(MAX_HONOURED) {
            let Some(claim) = self.claimed_by(device)? else { continue };
            let name = self.net.circle.roster().name_of(device);
            let (Some(packs), Some(bases)) = (claim.packs, self.snapshots_behind(&claim.heads)?) else {
                return Err(BackupError::Waiting(format!(
                    "{name} is in the middle of an upload, or has many ignored files that are only on holders. If it is \
                     gone for good, run `kithfs remove` for it"
                )));
            };
            for (_, head, snapshot) in bases {
                roots
                    .lagging
                    .extend((device != self.keys.device && !retained.contains(&head.snapshot)).then(|| name.clone()));
                roots.snapshots.insert(head.snapshot, snapshot);
                if device != self.keys.device || !roots.claimed.contains_key(&head.snapshot) {
                    roots.claimed.insert(head.snapshot, device);
                }
            }
            roots.packs.extend(packs);
            roots.honoured.push((device, claim.counter));
            heads.extend(claim.heads);
        }
        let heads: Vec<_> = heads.into_iter().take(MAX_PAIRED_HEADS).collect();
        for (at, &one) in heads.iter().enumerate() {
            for &other in &heads[..at] {
                let bases = self.snapshots_of(&self.heads.fork(&[one].into(), &[other].into())?.bases)?;
                // One that was pruned before is not asked for again: a merge does without.
                let is_there = |(.., base): &(_, _, Snapshot)| {
                    base.root.directory().and_then(|it| it.page).is_none_or(|page| {
                        self.ledger.locate(page).is_ok_and(|places| places.iter().any(|(_, state)| !state.is_released))
                    })
                };
                roots
                    .snapshots
                    .extend(bases.into_iter().flatten().filter(is_there).map(|(_, head, it)| (head.snapshot, it)));
            }
        }
        Ok(())
    }
}
