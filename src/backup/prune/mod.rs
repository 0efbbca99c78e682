//! The owner's half of deleting: forgetting snapshots, and releasing the packs that nothing needs.
//!
//! A prune ends in a head like any other. One that a crash cuts short has only added packs.

mod abandon;
mod census;
mod forget;
pub(super) mod marks;
mod plan;
mod roots;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::MutexGuard;

use self::census::Counted;
use self::marks::Marks;
use self::plan::Plan;
use super::history::Listed;
use super::indexer::{Listing, Written};
use super::orphans::{Orphans, Search};
use super::outlook::Outlook;
use super::remote::Remote;
use super::shelter;
use super::uploader::Uploader;
use super::walk::Purpose;
use super::{BackupError, Meter, Result, blocking, report};
use crate::disk::rows::Table;
use crate::format::head::Pruning;
use crate::format::ids::{PackId, SnapshotId};
use crate::format::index::Link;
use crate::format::text::{count, names};
use crate::heads::fates::Stage;
use crate::policy::room::Admission;

const EVERY: Duration = Duration::from_secs(86_400);
/// Other devices may publish faster than this one catches up.
const MAX_ATTEMPTS: usize = 4;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Pruned {
    pub forgotten: Vec<Listed>,
    pub released_packs: usize,
    pub repacked_packs: usize,
    /// Before coding, and less what was written in their place.
    pub freed_bytes: u64,
    pub lagging: BTreeSet<String>,
    /// The snapshots that stay, although the holders have lost part of them.
    pub incomplete: Vec<SnapshotId>,
    /// The machines whose last snapshot was given up for lost.
    pub abandoned: Vec<String>,
}

impl Uploader {
    /// Prunes once a day, by the wall clock: a laptop's own clock stands still while it is off.
    pub async fn prune_if_due(self: &Arc<Self>) -> Result<()> {
        let (ledger, now) = (&self.folder.remote.ledger, SystemTime::now());
        let last = SystemTime::from(ledger.pruning.update(|record| *record.pruned_at.get_or_insert(now.into())));
        if now.duration_since(last).unwrap_or_else(|ahead| ahead.duration()) >= EVERY {
            let (meter, _watching) = tokio::sync::watch::channel(Default::default());
            if let Err(error) = self.prune(false, meter).await {
                ledger.pruning.update(|record| record.obstacle = Some(error.to_string()));
                return Err(error);
            }
            ledger.pruning.update(|record| record.pruned_at = Some(now.into()));
        }
        Ok(())
    }

    pub async fn prune(self: &Arc<Self>, is_dry: bool, meter: Meter) -> Result<Pruned> {
        let pruned = self.prune_once(is_dry, meter).await?;
        if !is_dry {
            self.folder.remote.ledger.pruning.update(|record| record.obstacle = None);
        }
        Ok(pruned)
    }

    async fn prune_once(self: &Arc<Self>, is_dry: bool, meter: Meter) -> Result<Pruned> {
        let (_pruning, remote) = (self.pruning.lock().await, &self.folder.remote);
        if remote.tips()?.is_empty() {
            return Ok(Pruned::default());
        }
        remote.require_unheld().and_then(|()| remote.require_bases())?;
        report(&meter, "asking the holders", 0, 0);
        remote.net.reach(Duration::ZERO).await;
        remote.require_quorum()?;
        remote
            .read_released_indexes()
            .await
            .or_else(|error| if remote.has_read_indexes()? { Ok(()) } else { Err(error) })?;
        if !is_dry {
            report(&meter, "reading what no index lists", 0, 0);
            read_orphans(remote).await?;
        }
        drop(self.catch_up_with_tips().await?);

        // The long part, during which snapshots go on.
        report(&meter, "finding what is still needed", 0, 0);
        let pruner = remote.clone();
        let (mut marks, fresh, mut pruned) = blocking(move || pruner.prepare_prune(is_dry, &meter)).await?;
        if is_dry {
            return Ok(pruned);
        }
        for _ in 0..MAX_ATTEMPTS {
            let (_turn, snapshot) = self.catch_up_with_tips().await?;
            remote.survey_all().await;
            // The ledger must list nothing from a head that the new one does not descend from.
            let cataloguing = remote.cataloguing.lock().await;
            if remote.is_behind()? || !remote.has_read_indexes()? {
                continue;
            }
            remote.require_quorum()?;
            let (pruner, fresh, mut marks) = (remote.clone(), fresh.clone(), std::mem::take(&mut marks));
            pruned = blocking(move || pruner.finish_prune(snapshot, &mut marks, &fresh, pruned.repacked_packs)).await?;
            drop(cataloguing);
            return self.announce_head().await.map(|()| pruned);
        }
        Err(BackupError::Waiting("other machines keep publishing snapshots".into()))
    }

    /// Returns the turn, with a snapshot that stands for all the bases.
    async fn catch_up_with_tips(self: &Arc<Self>) -> Result<(MutexGuard<'_, ()>, SnapshotId)> {
        let (turn, remote) = (self.turn.lock().await, &self.folder.remote);
        remote.exclusion().map_or(Ok(()), |why| Err(BackupError::Waiting(why.into())))?;
        self.merge_in_turn().await?;
        self.record_deletions().await;
        if shelter::may_be_needed(&self.folder) {
            let folder = self.folder.clone();
            blocking(move || shelter::refresh(&folder)).await?;
        }
        let mut round = Ok(());
        // A merge leaves this device claiming its old bases until the next round.
        if remote.common_snapshot(&remote.ledger.lineage.get().bases)?.is_none() || !remote.reliance()?.heads.is_empty()
        {
            // It may fail for lack of the very room that a prune makes.
            round = self.take_round(Purpose::Snapshot).await;
        }
        let snapshot = remote.common_snapshot(&remote.ledger.lineage.get().bases)?;
        snapshot.is_none().then_some(round).transpose()?;
        Ok((turn, snapshot.ok_or_else(|| BackupError::Waiting("this machine is in the middle of an upload".into()))?))
    }

    async fn announce_head(&self) -> Result<()> {
        let folder = self.folder.clone();
        folder.remote.push_heads().await?;
        folder.remote.net.changed();
        blocking(move || folder.refresh_history()).await
    }
}

/// No pack is released unread: it may be all that is left of a snapshot whose head was lost.
async fn read_orphans(remote: &Arc<Remote>) -> Result<()> {
    // An index file that a member may yet bring back would list some of them, and say that a snapshot needs them.
    let may_return = |link: &Link| {
        remote.ledger.pack(link.pack.id).holdings.iter().any(|it| remote.net.circle.roster().is_member(it.device))
    };
    let outlook = remote.outlook();
    let has_absent = remote.net.peers().iter().any(|peer| plan::may_hold(peer) && !outlook.counts(peer.device));
    let is_in_doubt = has_absent || remote.unread_indexes()?.iter().any(may_return);
    let search = if is_in_doubt { Search::Snapshots } else { Search::Everything };
    Orphans(remote).search(search, |writer| remote.has_finished(writer)).await?;
    let adopting = remote.clone();
    blocking(move || Orphans(&adopting).adopt()).await?;
    Ok(())
}

impl Remote {
    /// A device that hears few of the others may lack heads and claims.
    fn require_quorum(&self) -> Result<()> {
        let Outlook { holders, witnesses, .. } = self.outlook();
        // Heads that no holder has are lost for good, and so is whatever they released.
        let may_lack_heads = witnesses.awaits_history || holders.iter().any(|peer| peer.connection.is_none());
        let online = holders.iter().filter(|peer| peer.connection.is_some()).count();
        if 2 * online <= holders.len() {
            let all = count(holders.len(), "holder");
            return Err(BackupError::Waiting(format!("more than half of the {all} must be online, and {online} are")));
        } else if may_lack_heads && !self.heads.is_complete(self.keys.owner)? {
            return Err(BackupError::Waiting("some of the history has not arrived yet".into()));
        } else if self.has_unreadable_head(self.keys.owner) {
            return Err(BackupError::Waiting("another of your machines runs a later release; upgrade this one".into()));
        }
        Ok(())
    }

    /// Returns the marks, the packs that it wrote, and what it expects to come of it.
    fn prepare_prune(self: &Arc<Self>, is_dry: bool, meter: &Meter) -> Result<(Marks, BTreeSet<PackId>, Pruned)> {
        let (mut marks, mut fresh) = (Marks::default(), self.ledger.listed_in(Table::Unindexed)?);
        let plan = self.plan(&mut marks, &fresh)?;
        let mut expected = self.summary(&plan, &BTreeSet::new(), plan.repacked.len());
        expected.released_packs += plan.repacked.len();
        let waste = |&at: &usize| u64::from(plan.census[at].pack.length) - plan.census[at].live_bytes;
        expected.freed_bytes += plan.repacked.iter().map(waste).sum::<u64>();
        fresh.clear();
        match (!is_dry).then(|| self.repack(&plan, &mut marks, meter)) {
            // Holders that are full get room from what is released anyway.
            None | Some(Err(BackupError::Waiting(_))) => {}
            Some(written) => fresh.extend(written?),
        }
        self.ledger.db.commit()?;
        Ok((marks, fresh, expected))
    }

    fn summary(&self, plan: &Plan, written: &BTreeSet<PackId>, repacked_packs: usize) -> Pruned {
        let bytes = |ids: &BTreeSet<PackId>| -> u64 {
            ids.iter().filter_map(|&id| self.ledger.pack(id).pack).map(|pack| u64::from(pack.length)).sum()
        };
        Pruned {
            forgotten: plan.roots.forgotten.clone(),
            released_packs: plan.released.len(),
            repacked_packs,
            freed_bytes: bytes(&plan.released).saturating_sub(bytes(written)),
            lagging: plan.roots.lagging.clone(),
            incomplete: plan.roots.incomplete.clone(),
            abandoned: Vec::new(),
        }
    }

    fn finish_prune(
        self: &Arc<Self>,
        snapshot: SnapshotId,
        marks: &mut Marks,
        written: &BTreeSet<PackId>,
        repacked_packs: usize,
    ) -> Result<Pruned> {
        let unindexed = self.ledger.listed_in(Table::Unindexed)?;
        let plan = self.plan(marks, &(written | &unindexed))?;
        let mut pruned = self.summary(&plan, written, if written.is_empty() { 0 } else { repacked_packs });
        let (abandoned, writers): (Vec<_>, Vec<_>) = abandon::lost_tips(self)?.into_iter().unzip();
        pruned.abandoned = writers;
        let mut pruning = Pruning {
            released: plan.released.iter().copied().collect(),
            revived: plan.revived.clone(),
            forgotten: plan.roots.forgotten.iter().map(|(id, _)| *id).collect(),
            remembered: Vec::new(),
            honoured: Some(plan.roots.honoured.clone()),
        };
        let devices = self.own_devices();
        let is_held_up = |&(owner, release, _): &_| {
            owner == self.keys.owner && matches!(self.heads.is_unopposed(owner, release, &devices), Ok(false))
        };
        let has_news = pruning.count() > 0 || plan.old_indexes.is_some() || !abandoned.is_empty();
        if has_news || self.heads.releases()?.iter().any(is_held_up) {
            let mut listing = self.news(&plan.revived, Vec::new())?;
            listing.packs.retain(|id| !plan.released.contains(id));
            let index = match plan.old_indexes.as_ref().map(|old| (self.write_whole_index(&plan), old)) {
                Some((Ok(index), old)) => {
                    pruning.released.extend(old);
                    index
                }
                Some((Err(BackupError::Waiting(_)), _)) | None => self.extend_index(listing)?,
                Some((Err(error), _)) => return Err(error),
            };
            // A pack that no index names cannot stand in for one that is released.
            let is_unlisted =
                |it: &Counted| it.is_needed() && unindexed.contains(&it.pack.id) && !index.packs.contains(&it.pack.id);
            if plan.census.iter().any(is_unlisted) {
                let replaced: BTreeSet<_> =
                    plan.census.iter().filter(|it| it.has_marked).map(|it| it.pack.id).collect();
                pruning.released.retain(|id| !replaced.contains(id));
            }
            self.write_heads(snapshot, None, index, pruning, &abandoned)?;
            if !abandoned.is_empty() {
                let note = (SystemTime::now().into(), names(&pruned.abandoned));
                self.ledger.losses.update(|losses| losses.abandoned_tip = Some(note));
            }
        }
        self.sweep_ledger(&plan)?;
        self.ledger.db.commit()?;
        Ok(pruned)
    }

    fn write_whole_index(self: &Arc<Self>, plan: &Plan) -> Result<Written> {
        let stays = |id: &PackId| {
            !plan.released.contains(id) && (!self.ledger.pack(*id).is_released || plan.revived.contains(id))
        };
        let packs = plan.census.iter().map(|it| it.pack.id).filter(stays).collect();
        let listing =
            Listing { packs, snapshots: plan.roots.snapshots.values().cloned().collect(), previous: Vec::new() };
        self.write_index(listing, Admission::Ordinary)
    }

    /// Does without a new file if it can, so that a circle that is full can be pruned.
    fn extend_index(self: &Arc<Self>, listing: Listing) -> Result<Written> {
        let lineage = self.ledger.lineage.get();
        let unindexed = self.ledger.listed_in(Table::Unindexed)?;
        let can_wait = listing.snapshots.is_empty() && listing.packs.is_subset(&unindexed);
        let Some([(_, base, _)]) =
            &self.snapshots_of(&lineage.bases)?.filter(|_| can_wait).and_then(|all| <[_; 1]>::try_from(all).ok())
        else {
            return self.write_index(listing, Admission::Reserve);
        };
        match (!listing.packs.is_empty()).then(|| self.write_index(listing, Admission::Reserve)) {
            None | Some(Err(BackupError::Waiting(_))) => Ok(Written {
                link: base.index,
                files: Vec::new(),
                recent: lineage.recent_indexes,
                packs: BTreeSet::new(),
            }),
            Some(written) => written,
        }
    }

    /// Forgets the packs that have ended, and the snapshots that went with them.
    fn sweep_ledger(&self, plan: &Plan) -> Result<()> {
        let outlook = self.outlook();
        let has_ended = |id: PackId| {
            matches!(self.heads.fate(self.keys.owner, id.0), Ok(Some(fate)) if fate.stage == Stage::Ended)
                && self.ledger.pack(id).holdings.iter().all(|holding| !outlook.counts(holding.device))
        };
        for (id, _) in self.ledger.all_packs().into_iter().filter(|(id, state)| state.is_released && has_ended(*id)) {
            self.ledger.drop_pack(id)?;
        }
        let unread = self.ledger.db.lock().all::<Link>(Table::UnreadIndex)?;
        let is_beyond_recall = |id: PackId| {
            let state = self.ledger.pack(id);
            state.is_written_off
                && self.net.peers().iter().all(|peer| outlook.counts(peer.device) || !plan::may_hold(peer))
        };
        for (key, _) in unread.iter().filter(|(_, link)| has_ended(link.pack.id) || is_beyond_recall(link.pack.id)) {
            self.ledger.db.lock().delete(Table::UnreadIndex.key(&[key]));
        }
        for (id, snapshot) in self.snapshots(true)?.iter().filter(|(id, _)| !plan.roots.snapshots.contains_key(id)) {
            let page = snapshot.root.directory().and_then(|root| root.page);
            if page.map(|page| self.ledger.locate(page)).transpose()?.is_some_and(|places| places.is_empty()) {
                self.ledger.drop_snapshot(*id);
            }
        }
        Ok(())
    }
}
