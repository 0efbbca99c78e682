//! What the daemon does for each request.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::Stream;
use tokio::time::{Instant, timeout};
use zeroize::Zeroizing;

use super::answers::{self, Synced};
use super::parts::Parts;
use super::requests::{self, Expulsion, Request};
use super::status::{self, Assessment, Scope};
use crate::cluster::membership::Best;
use crate::disk::files::{path_in, shown};
use crate::folder::sync::{Attempt, GaveUp};
use crate::folder::{self, Folder};
use crate::format::invitation::{Invitation, Pass};
use crate::format::keys::OwnerKeys;
use crate::format::phrase::Phrase;
use crate::net::address::{peer_of, relay_of};
use crate::policy::verdict::State;
use crate::repository::tree::{Read, VolumePath};
use crate::repository::{Foundation, Repository};
use crate::runtime::Meter;
use crate::volume::inode::Ino;

/// The addresses of this many members are enough to find the circle.
const MAX_ADDRESSED_MEMBERS: usize = 8;

pub trait Handle: Request {
    /// The future is dropped if the command goes away.
    fn handle(self, parts: &Arc<Parts>, meter: Meter) -> impl Future<Output = Result<Self::Answer>> + Send;
}

// These requests concern the daemon itself.

impl Handle for requests::Status {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        parts.blocking(status::status).await
    }
}

impl Handle for requests::Peers {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        Ok(parts.blocking(status::peers).await)
    }
}

impl Handle for requests::OpenPage {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let slot = parts.running()?.page.as_ref().context("this device has no page")?;
        slot.open(&parts.home, &parts.base.runtime.tasks, self.port).context("the page cannot be served")
    }
}

impl Handle for requests::ClosePage {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<()> {
        if let Some(slot) = &parts.running()?.page {
            slot.close();
        }
        Ok(())
    }
}

impl Handle for requests::Reload {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<()> {
        Ok(parts.host.reload_settings()?)
    }
}

impl Handle for requests::Pause {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<()> {
        parts.base.network.traffic_rules.pause(self.length);
        Ok(parts.base.database.commit().await?)
    }
}

// These requests concern the circle.

impl Handle for requests::Addresses {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let mut peers = parts.base.peers.own_holders();
        peers.sort_by_key(|peer| !peer.is_online);
        let with_cards = peers.into_iter().filter_map(|peer| Some((peer_of(peer.device)?, peer.card?)));
        let mut addresses = Vec::new();
        for (id, card) in with_cards.take(MAX_ADDRESSED_MEMBERS) {
            addresses.extend(card.addresses.iter().map(|address| format!("{address}/p2p/{id}")));
        }
        Ok(addresses)
    }
}

impl Handle for requests::Reach {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<()> {
        reach_members(parts).await;
        Ok(())
    }
}

impl Handle for requests::Invite {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let Foundation { keys, circle, peers, network, database, runtime, .. } = &parts.base;
        let addresses = network.addresses.to_try();
        ensure!(
            !addresses.is_empty(),
            "this machine listens on no address, so nobody could answer; set network.listen"
        );
        if let Some(exclusion) = peers.exclusion() {
            bail!(exclusion);
        }
        let secret = circle.invite(self.lifetime);
        database.commit().await?;
        let inviter = keys.device;
        let expires = (runtime.clock.now() + self.lifetime).into();
        let is_relayed = addresses.iter().any(|address| relay_of(address).is_some());
        let pass = is_relayed.then(|| keys.sign(&Pass { by: inviter, expires }));
        Ok(Invitation { inviter, addresses, secret, pass }.to_token())
    }
}

impl Handle for requests::Join {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let joined = parts.cluster.membership.joiner.join(Invitation::from_token(&self.token)?).await?;
        parts.host.clone().record_circle().await?;
        Ok(joined)
    }
}

impl Handle for requests::Shed {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        Ok(parts.cluster.holder.shedder.shed(&meter).await)
    }
}

impl Handle for requests::Leave {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        parts.cluster.membership.departures.leave(self.if_needed, &meter).await
    }
}

impl Handle for requests::Remove {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        parts.cluster.membership.departures.remove(&self.name, self.if_needed, &meter).await
    }
}

impl Handle for requests::Expel {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        let departures = &parts.cluster.membership.departures;
        match self.expulsion {
            Expulsion::Impose => departures.expel(&self.name, self.if_needed, &meter).await,
            Expulsion::Undo => departures.readmit(&self.name).await,
        }
    }
}

impl Handle for requests::Revoke {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let words = Zeroizing::new(self.words);
        let owner = OwnerKeys::new(&Phrase::parse(&words)?);
        parts.cluster.membership.departures.revoke(&self.name, &owner).await
    }
}

// These requests concern the folder.

impl Handle for requests::Sync {
    /// Reads the sources, snapshots the folder, and gives the verdict on all that was there when it was called.
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        let started = Instant::now();
        let time_left = || self.limit.saturating_sub(started.elapsed());
        if let Some(mount) = parts.running()?.mount.get() {
            mount.flush().await;
        }
        let mut attempt = try_to_sync(parts, time_left(), &meter).await?;
        // The first attempt may only have found out what is lost, which a source can then supply again.
        let Assessment { facts, sources, .. } = &attempt.assessment;
        let has_losses = facts.health.missing_files > 0 || facts.unsaved_paths > 0;
        if has_losses && !sources.is_empty() && !time_left().is_zero() {
            attempt = try_to_sync(parts, time_left(), &meter).await?;
        }
        let synced = match attempt.assessment.verdict.state {
            State::Safe => Synced::Safe,
            State::Degraded => Synced::Degraded,
            State::Pending | State::AtRisk => {
                Synced::NotBackedUp(status::why_not_backed_up(&attempt.assessment, attempt.gave_up))
            }
        };
        Ok((synced, parts.blocking(status::status).await?))
    }
}

struct SyncAttempt {
    assessment: Assessment,
    /// Why the waiting ended early, if it did.
    gave_up: Option<GaveUp>,
}

async fn try_to_sync(parts: &Arc<Parts>, limit: Duration, meter: &Meter) -> Result<SyncAttempt> {
    let running = parts.running()?;
    let moment = Instant::now();
    // A source that is still being read when the time is up shows in the verdict.
    if let Ok(read) = timeout(limit, running.folder.sources.read_all(moment, meter)).await {
        read?;
    }
    let time_left = limit.saturating_sub(moment.elapsed());
    let Attempt { generation, health, gave_up } = running.folder.syncer.sync(time_left, meter).await?;
    let scope = Scope::Before { moment, generation, health: health.into() };
    let assessment = parts.blocking(|parts| status::assess(parts, scope)).await?;
    Ok(SyncAttempt { assessment, gave_up })
}

async fn on_path<T: Send + 'static>(
    parts: &Arc<Parts>,
    path: VolumePath,
    work: impl AsyncFnOnce(&Folder, Ino) -> folder::Result<T> + Send + 'static,
) -> Result<T> {
    let find_and_work = async move |parts: &Parts| {
        let folder = &parts.running()?.folder;
        let ino = folder.loader.find(&path).await.with_context(|| path.to_string())?;
        work(folder, ino).await.with_context(|| path.to_string())
    };
    parts.job(find_and_work).await
}

impl Handle for requests::LacksContent {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        on_path(parts, VolumePath::default(), async |folder, ino| folder.fetcher.lacks_content(ino).await).await
    }
}

impl Handle for requests::Pin {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        on_path(parts, self.path, async move |folder, ino| folder.fetcher.pin(ino, &meter).await).await
    }
}

impl Handle for requests::Unpin {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        on_path(parts, self.path, async |folder, ino| folder.fetcher.unpin(ino).await).await
    }
}

impl Handle for requests::Evict {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        on_path(parts, self.path, async |folder, ino| folder.evictor.evict(ino).await).await
    }
}

impl Handle for requests::Import {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        let source = shown(path_in(&self.import.source));
        let imported = parts.running()?.folder.sources.import(self.import, self.repeat, meter).await;
        imported.map_err(|error| anyhow!("{source} was not imported: {error}"))
    }
}

impl Handle for requests::ForgetImport {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        Ok(parts.running()?.folder.sources.forget(self.source.into_vec()).await?)
    }
}

// These requests change the history. Each runs as a job, which goes on if the command goes away.

impl Handle for requests::Overrule {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        Ok(parts.running()?.folder.forgetting.overrule(self.device).await?)
    }
}

impl Handle for requests::Forget {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        Ok(parts.running()?.folder.forgetting.forget(self.ids, self.mode).await?)
    }
}

impl Handle for requests::Unforget {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        Ok(parts.running()?.folder.forgetting.unforget(self.ids, self.mode).await?)
    }
}

impl Handle for requests::Prune {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        Ok(parts.running()?.folder.pruning.prune(self.mode, meter).await?)
    }
}

// These requests read backups. They also work in a command that stands in for the daemon.

pub fn chunks(parts: &Parts, request: requests::Chunks) -> impl Stream<Item = Read> + use<> {
    parts.repository.reader.stream(request.ids, request.kind)
}

impl Handle for requests::Released {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        Ok(parts.job(async |parts| parts.repository.survivors.released_snapshots().await).await?)
    }
}

impl Handle for requests::Verify {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        learn_history(parts).await?;
        Ok(parts.repository.verifier.verify(self.depth, &meter).await?)
    }
}

impl Handle for requests::History {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let Repository { index_reader, snapshots, history, .. } = &parts.repository;
        learn_history(parts).await?;
        find_best(parts).await?;
        let gap = index_reader.read().await.err();
        Ok(answers::History {
            snapshots: snapshots.kept()?,
            released: Vec::new(),
            gap: gap.map(|gap| gap.to_string()),
            lacks_newest: history.snapshots_of(&history.tips()?)?.is_none(),
            is_confirmed: is_confirmed(parts),
        })
    }
}

impl Handle for requests::Newest {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        // A member that has only just come back may have what a restore needs.
        if parts.running.is_some() && !parts.repository.health.now()?.is_readable_now() {
            reach_members(parts).await;
        }
        let Best { heads, shortfall, gap } = find_best(parts).await?;
        let last = parts.repository.history.last_of(&heads)?;
        let merged = parts.job(async move |parts| parts.repository.head_merger.merge_for_reading(&heads).await).await;
        let writer = last.as_ref().map(|(.., snapshot)| snapshot.device);
        let mut offline = parts.base.peers.own_holders();
        offline.retain(|peer| !peer.is_online && Some(peer.device) != writer);
        Ok(answers::Newest {
            snapshot: last.map(|(_, head, snapshot)| (head.snapshot, snapshot)),
            merged: merged.context("the machines' snapshots cannot be merged now; name one with --snapshot")?,
            shortfall,
            gap: gap.map(|gap| gap.to_string()),
            offline: offline.into_iter().map(|peer| peer.name).collect(),
            is_confirmed: is_confirmed(parts),
        })
    }
}

/// A daemon is in touch already. Without one, the circle may know of snapshots that this device does not.
async fn find_best(parts: &Parts) -> Result<Best> {
    if parts.running.is_some() {
        return Ok(parts.cluster.membership.search.read_newest().await?);
    }
    reach_members(parts).await;
    Ok(parts.cluster.membership.search.search().await?)
}

/// Only the older heads say which snapshots are forgotten and which packs are released.
async fn learn_history(parts: &Parts) -> Result<()> {
    if parts.running.is_none() {
        reach_members(parts).await;
    }
    Ok(parts.cluster.membership.search.complete_history().await?)
}

/// Dials every member that is offline, however recently that was tried.
async fn reach_members(parts: &Parts) {
    parts.base.network.dialer.reach(Duration::ZERO).await;
}

fn is_confirmed(parts: &Parts) -> bool {
    let peers = parts.base.peers.own_holders();
    peers.is_empty() || peers.iter().any(|peer| peer.is_online)
}
