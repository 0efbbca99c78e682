//! What a prune must keep: the retained snapshots, and all that any device of the owner may still build on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use super::marks::Marks;
use crate::backup::history::Listed;
use crate::backup::remote::Remote;
use crate::backup::{BackupError, Result};
use crate::format::head::MAX_HONOURED;
use crate::format::ids::{DeviceId, HeadId, PackId, SnapshotId};
use crate::format::index::Snapshot;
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
        for (id, snapshot) in &roots.snapshots {
            marks.add(self, snapshot).map_err(|error| {
                BackupError::Refused(format!(
                    "snapshot {id} cannot be read: {error}. If it is lost for good, run `kithfs forget {id}`"
                ))
            })?;
        }
        Ok(roots)
    }

    fn honour_claims(&self, roots: &mut Roots) -> Result<()> {
        let (retained, mut heads) =
            (roots.snapshots.keys().copied().collect::<BTreeSet<_>>(), BTreeSet::<HeadId>::new());
        for device in self.own_devices().into_iter().take(MAX_HONOURED) {
            let Some(claim) = self.heads.claim(device)? else { continue };
            let name = self.net.circle.roster().name_of(device);
            let (Some(packs), Some(bases)) = (claim.packs, self.snapshots_of(&claim.heads)?) else {
                return Err(BackupError::Waiting(format!(
                    "{name} is in the middle of an upload. If it is gone for good, run `kithfs remove` for it"
                )));
            };
            for (_, head, snapshot) in bases {
                roots
                    .lagging
                    .extend((device != self.keys.device && !retained.contains(&head.snapshot)).then(|| name.clone()));
                roots.snapshots.insert(head.snapshot, snapshot);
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
