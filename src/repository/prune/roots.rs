//! What a prune must keep: the retained snapshots, and all that any device of the owner may still build on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use derive_new::new;
use tokio::sync::watch;

use crate::circle::{Circle, Peers};
use crate::format::claim::Claim;
use crate::format::head::MAX_HONOURED;
use crate::format::ids::{ChunkId, DeviceId, HeadId, OwnerId, PackId, SnapshotId};
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::repository::error::{Hope, Result, Wait};
use crate::repository::history::{Claims, Headed, HealthCheck, History, Reach, Reliance, Snapshots, TipSelector};
use crate::repository::holders::{HolderStatus, Outlook};
use crate::repository::index::{Index, Listed, Packs};
use crate::repository::read::ChunkReader;
use crate::repository::tree::Marks;
use crate::runtime::Clock;
use crate::settings::Settings;

/// Among this many claimed heads, the base of every two is kept.
const MAX_PAIRED_HEADS: usize = 32;

#[derive(Default)]
pub struct Roots {
    /// The snapshots that retention drops now.
    pub forgotten: Vec<Listed>,
    pub snapshots: BTreeMap<SnapshotId, Snapshot>,
    pub packs: BTreeSet<PackId>,
    /// Each device whose claim was looked at, with that claim's counter.
    pub honoured: Vec<(DeviceId, u64)>,
    /// The machines for whose sake a snapshot stays that is not in the history.
    pub lagging: BTreeSet<String>,
    /// The snapshots of which the holders have lost a listing for good. What lay below it is not marked.
    pub incomplete: Vec<SnapshotId>,
    /// The snapshots that a folder is made of, each with its device.
    claimed: BTreeMap<SnapshotId, DeviceId>,
}

/// The owner's devices that are members.
pub fn devices_of(circle: &Circle, owner: OwnerId) -> Vec<DeviceId> {
    circle.roster().members_of(owner).map(|member| member.device).collect()
}

#[derive(new)]
pub struct RootFinder {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    heads: Heads,
    packs: Arc<Packs>,
    index: Arc<Index>,
    holders: Arc<HolderStatus>,
    reader: Arc<ChunkReader>,
    history: Arc<History>,
    tips: Arc<TipSelector>,
    snapshots: Arc<Snapshots>,
    health: Arc<HealthCheck>,
    claims: Arc<Claims>,
    settings: watch::Receiver<Settings>,
    clock: Clock,
}

impl RootFinder {
    /// Finds the roots, and marks their chunks.
    pub async fn find(&self, marks: &mut Marks) -> Result<Roots> {
        let mut roots = self.retained()?;
        self.honour_claims(&mut roots)?;
        let outlook = self.holders.outlook();
        for (&id, snapshot) in &roots.snapshots {
            let failures = marks.add(&self.reader, snapshot).await;
            if !failures.is_empty() {
                roots.incomplete.push(id);
            }
            for (chunk, cause) in failures {
                if let Some(hope) = self.hope_for(&outlook, chunk, roots.claimed.get(&id).copied())? {
                    return Err(Wait::UnreadableSnapshot { snapshot: id, cause, hope }.into());
                }
            }
        }
        if !roots.incomplete.is_empty() || !self.history.unread_indexes()?.is_empty() {
            self.keep_packs_of_the_absent(&outlook, &mut roots);
        }
        Ok(roots)
    }

    fn retained(&self) -> Result<Roots> {
        let listed = self.snapshots.kept()?;
        let current = self.snapshots.current()?;
        let times: Vec<_> = listed.iter().map(|(_, snapshot)| snapshot.time.seconds).collect();
        let keeps = self.settings.borrow().retention.keeps(&times, self.clock.time().seconds);
        let mut roots = Roots::default();
        for ((id, snapshot), keeps) in listed.into_iter().zip(keeps) {
            // A snapshot that is listed although a head has named it was brought back by hand.
            if keeps || current.contains(&id) || self.heads.fate(self.keys.owner, id.0)?.is_some() {
                roots.snapshots.insert(id, snapshot);
            } else {
                roots.forgotten.push((id, snapshot));
            }
        }
        Ok(roots)
    }

    /// A member that counts as gone may yet return with a lost listing, so all that it holds stays until it is removed.
    fn keep_packs_of_the_absent(&self, outlook: &Outlook, roots: &mut Roots) {
        let mut absent = self.peers.own_holders();
        absent.retain(|peer| !outlook.counts(peer.device));
        self.packs.each_in_use(|pack, state| {
            if absent.iter().any(|peer| state.is_held_by(peer.device)) {
                roots.packs.insert(pack.id);
            }
        });
    }

    /// A listing that cannot be read stops the prune, unless it is lost and no folder can know what it listed.
    fn hope_for(&self, outlook: &Outlook, listing: ChunkId, claimant: Option<DeviceId>) -> Result<Option<Hope>> {
        if !outlook.are_all_lost(&self.index.locate(listing)?) {
            let offline = outlook.holders.iter().filter(|peer| !peer.is_online);
            return Ok(Some(Hope::Holders(offline.map(|peer| peer.name.clone()).collect())));
        }
        Ok(match claimant {
            Some(device) if device != self.keys.device => Some(Hope::Sibling(self.circle.name_of(device))),
            Some(_) if self.health.under(outlook)?.lost_packs > 0 => Some(Hope::OwnFolder),
            _ => None,
        })
    }

    fn honour_claims(&self, roots: &mut Roots) -> Result<()> {
        let retained: BTreeSet<_> = roots.snapshots.keys().copied().collect();
        let mut claimed_heads = BTreeSet::new();
        for device in devices_of(&self.circle, self.keys.owner).into_iter().take(MAX_HONOURED) {
            let Some(claim) = self.claim_of(device)? else { continue };
            let machine = self.circle.name_of(device);
            let Some((packs, bases)) = claim.packs.zip(self.snapshots_behind(&claim.heads)?) else {
                return Err(Wait::OpenClaim { machine }.into());
            };
            let is_sibling = device != self.keys.device;
            for (_, head, snapshot) in bases {
                if is_sibling && !retained.contains(&head.snapshot) {
                    roots.lagging.insert(machine.clone());
                }
                roots.snapshots.insert(head.snapshot, snapshot);
                if is_sibling || !roots.claimed.contains_key(&head.snapshot) {
                    roots.claimed.insert(head.snapshot, device);
                }
            }
            roots.packs.extend(packs);
            roots.honoured.push((device, claim.counter));
            claimed_heads.extend(claim.heads);
        }
        let paired: Vec<_> = claimed_heads.into_iter().take(MAX_PAIRED_HEADS).collect();
        self.keep_merge_bases(&paired, roots)
    }

    /// This device knows its own claim beyond what a claim can list.
    fn claim_of(&self, device: DeviceId) -> Result<Option<Claim>> {
        let Some(claim) = self.heads.claim(device)? else { return Ok(None) };
        if device != self.keys.device {
            return Ok(Some(claim));
        }
        let Reliance { mut packs, is_open, .. } = self.claims.of_folder();
        // The signed claim may be that of a clone of this device.
        packs.extend(claim.packs.iter().flatten());
        Ok(Some(Claim { packs: (!is_open).then_some(packs), ..claim }))
    }

    /// The snapshots of some heads. For a head whose snapshot is lost, those of its nearest ancestors stand in. None if
    /// a head has not arrived.
    fn snapshots_behind(&self, heads: &BTreeSet<HeadId>) -> Result<Option<Vec<Headed>>> {
        let mut all = Vec::new();
        for &id in heads {
            let mut found = self.history.snapshots_of(&[id].into())?;
            if found.is_none() && self.heads.get(id)?.is_some() {
                let ancestors = self.tips.among(Reach::Counted).select(&[id].into(), &BTreeSet::new())?.heads;
                found = self.history.snapshots_of(&ancestors)?;
            }
            let Some(found) = found else { return Ok(None) };
            all.extend(found);
        }
        Ok(Some(all))
    }

    /// Two folders that have diverged need their common ancestor in order to merge.
    fn keep_merge_bases(&self, heads: &[HeadId], roots: &mut Roots) -> Result<()> {
        for (at, &one) in heads.iter().enumerate() {
            for &other in &heads[..at] {
                let bases = self.heads.fork(&[one].into(), &[other].into())?.bases;
                for (_, head, base) in self.history.snapshots_of(&bases)?.unwrap_or_default() {
                    // A base that was pruned before is not asked for again: a merge does without.
                    if self.has_root(&base) {
                        roots.snapshots.insert(head.snapshot, base);
                    }
                }
            }
        }
        Ok(())
    }

    fn has_root(&self, snapshot: &Snapshot) -> bool {
        let Some(page) = snapshot.root.directory().and_then(|root| root.page) else { return true };
        self.index.locate(page).is_ok_and(|places| places.iter().any(|(_, state)| !state.is_released))
    }
}
