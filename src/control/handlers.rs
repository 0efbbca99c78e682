//! What the daemon does for each request.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::Stream;
use tokio::time::{Instant, timeout};
use zeroize::Zeroizing;

use super::answers::{self, Synced};
use super::parts::Parts;
use super::requests::{self, Expulsion, IfFragmentsStay, Repetition, Request};
use super::status::{self, Assessment, Scope};
use crate::backup::folder::Folder;
use crate::backup::reader::Read;
use crate::backup::sync::Attempt;
use crate::backup::tree::VolumePath;
use crate::cluster::recovery::{self, Best};
use crate::cluster::{depart, enrol};
use crate::disk::files::{path_in, shown};
use crate::format::invitation::{Invitation, Pass};
use crate::format::keys::OwnerKeys;
use crate::format::phrase::Phrase;
use crate::net::address::{peer_of, relay_of};
use crate::policy::verdict::State;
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
        Ok(parts.blocking(|parts| status::peers(&parts.remote)).await)
    }
}

impl Handle for requests::OpenPage {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let slot = parts.running()?.page.as_ref().context("this device has no page")?;
        slot.open(&parts.home, &parts.runtime.tasks, self.port).context("the page cannot be served")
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
        parts.remote.net.pause(self.length);
        Ok(parts.remote.commit().await?)
    }
}

// These requests concern the circle.

impl Handle for requests::Addresses {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let mut peers = parts.remote.net.peers();
        peers.sort_by_key(|peer| peer.connection.is_none());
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
        parts.remote.net.reach(Duration::ZERO).await;
        Ok(())
    }
}

impl Handle for requests::Invite {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let remote = &parts.remote;
        let addresses = remote.net.addresses_to_try();
        ensure!(
            !addresses.is_empty(),
            "this machine listens on no address, so nobody could answer; set network.listen"
        );
        if let Some(exclusion) = remote.exclusion() {
            bail!(exclusion);
        }
        let secret = remote.net.circle.invite(self.lifetime);
        remote.commit().await?;
        let inviter = remote.keys.device;
        let expires = (parts.runtime.clock.now() + self.lifetime).into();
        let is_relayed = addresses.iter().any(|address| relay_of(address).is_some());
        let pass = is_relayed.then(|| remote.keys.sign(&Pass { by: inviter, expires }));
        Ok(Invitation { inviter, addresses, secret, pass }.to_token())
    }
}

impl Handle for requests::Join {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let joined = enrol::join(&parts.remote, Invitation::from_token(&self.token)?).await?;
        parts.host.clone().record_circle().await?;
        Ok(joined)
    }
}

impl Handle for requests::Shed {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        Ok(parts.cluster.shed(&meter).await)
    }
}

impl Handle for requests::Leave {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        parts.cluster.leave(self.if_fragments_stay == IfFragmentsStay::LeaveAnyway, &meter).await
    }
}

impl Handle for requests::Remove {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        depart::remove(&parts.cluster, &self.name, self.if_needed, &meter).await
    }
}

impl Handle for requests::Expel {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        depart::expel(&parts.cluster, &self.name, self.expulsion == Expulsion::Undo, self.if_needed, &meter).await
    }
}

impl Handle for requests::Revoke {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let words = Zeroizing::new(self.words);
        let owner = OwnerKeys::new(&Phrase::parse(&words)?);
        depart::revoke(&parts.remote, &self.name, &owner).await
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
    gave_up: Option<&'static str>,
}

async fn try_to_sync(parts: &Arc<Parts>, limit: Duration, meter: &Meter) -> Result<SyncAttempt> {
    let running = parts.running()?;
    let moment = Instant::now();
    // A source that is still being read when the time is up shows in the verdict.
    if let Ok(read) = timeout(limit, running.sources.read_all(moment.into_std(), meter)).await {
        read?;
    }
    let time_left = limit.saturating_sub(moment.elapsed());
    let Attempt { generation, health, gave_up } = running.uploader.sync(time_left, meter).await?;
    let scope = Scope::Before { moment, generation, health: health.into() };
    let assessment = parts.blocking(|parts| status::assess(parts, scope)).await?;
    Ok(SyncAttempt { assessment, gave_up })
}

async fn on_path<T: Send + 'static>(
    parts: &Parts,
    path: VolumePath,
    work: impl FnOnce(&Arc<Folder>, Ino) -> crate::backup::Result<T> + Send + 'static,
) -> Result<T> {
    let folder = parts.running()?.uploader.folder.clone();
    let find_and_work = move || folder.find(&path).and_then(|ino| work(&folder, ino)).with_context(|| path.to_string());
    parts.runtime.tasks.blocking(find_and_work).await
}

impl Handle for requests::LacksContent {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        on_path(parts, VolumePath::default(), |folder, ino| folder.lacks_content(ino)).await
    }
}

impl Handle for requests::Pin {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        on_path(parts, self.path, move |folder, ino| folder.pin(ino, &meter)).await
    }
}

impl Handle for requests::Unpin {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        on_path(parts, self.path, |folder, ino| folder.unpin(ino)).await
    }
}

impl Handle for requests::Evict {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        on_path(parts, self.path, |folder, ino| folder.evict(ino)).await
    }
}

impl Handle for requests::Import {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        let sources = parts.running()?.sources.clone();
        let source = shown(path_in(&self.import.source));
        let is_kept = self.repetition == Repetition::Kept;
        let imported = parts.runtime.tasks.blocking(move || sources.import(&self.import, is_kept, &meter)).await;
        imported.map_err(|error| anyhow!("{source} was not imported: {error}"))
    }
}

impl Handle for requests::ForgetImport {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let sources = parts.running()?.sources.clone();
        Ok(parts.runtime.tasks.blocking(move || sources.forget(&self.source)).await?)
    }
}

// These requests change the history. Each has a task of its own, because a command that goes away must not take the
// turn from under the work.

impl Handle for requests::Overrule {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let uploader = parts.running()?.uploader.clone();
        Ok(parts.runtime.tasks.spawn(async move { uploader.overrule(self.device).await }).await?)
    }
}

impl Handle for requests::Forget {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let uploader = parts.running()?.uploader.clone();
        Ok(parts.runtime.tasks.spawn(async move { uploader.forget(self.ids, self.is_dry).await }).await?)
    }
}

impl Handle for requests::Unforget {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let uploader = parts.running()?.uploader.clone();
        Ok(parts.runtime.tasks.spawn(async move { uploader.unforget(self.ids, self.is_dry).await }).await?)
    }
}

impl Handle for requests::Prune {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        let uploader = parts.running()?.uploader.clone();
        Ok(parts.runtime.tasks.spawn(async move { uploader.prune(self.is_dry, meter).await }).await?)
    }
}

// These requests read backups. They also work in a command that stands in for the daemon.

pub fn chunks(parts: &Parts, request: requests::Chunks) -> impl Stream<Item = Read> + use<> {
    parts.remote.stream(request.ids, request.kind)
}

impl Handle for requests::Released {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        Ok(parts.remote.released_snapshots().await?)
    }
}

impl Handle for requests::Verify {
    async fn handle(self, parts: &Arc<Parts>, meter: Meter) -> Result<Self::Answer> {
        learn_history(parts).await?;
        Ok(parts.remote.verify(self.is_full, &meter).await?)
    }
}

impl Handle for requests::History {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let remote = &parts.remote;
        learn_history(parts).await?;
        find_best(parts).await?;
        let gap = remote.read_indexes().await.err();
        Ok(answers::History {
            snapshots: remote.snapshots(false)?,
            released: Vec::new(),
            gap: gap.map(|gap| gap.to_string()),
            lacks_newest: remote.snapshots_of(&remote.tips()?)?.is_none(),
            is_confirmed: is_confirmed(parts),
        })
    }
}

impl Handle for requests::Newest {
    async fn handle(self, parts: &Arc<Parts>, _: Meter) -> Result<Self::Answer> {
        let remote = &parts.remote;
        // A member that has only just come back may have what a restore needs.
        if parts.running.is_some() && !remote.health(&remote.outlook())?.is_readable_now() {
            remote.net.reach(Duration::ZERO).await;
        }
        let Best { heads, shortfall, gap } = find_best(parts).await?;
        let last = remote.snapshots_of(&heads)?.and_then(|mut all| all.pop());
        let merged = parts.blocking(move |parts| parts.remote.merged_heads(&heads)).await;
        let writer = last.as_ref().map(|(.., snapshot)| snapshot.device);
        let mut offline = remote.net.peers();
        offline.retain(|peer| peer.connection.is_none() && Some(peer.device) != writer);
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
        return Ok(recovery::read_newest(&parts.remote).await?);
    }
    parts.remote.net.reach(Duration::ZERO).await;
    Ok(recovery::search(&parts.remote).await?)
}

/// Only the older heads say which snapshots are forgotten and which packs are released.
async fn learn_history(parts: &Parts) -> Result<()> {
    if parts.running.is_none() {
        parts.remote.net.reach(Duration::ZERO).await;
    }
    Ok(recovery::complete_history(&parts.remote).await?)
}

fn is_confirmed(parts: &Parts) -> bool {
    let peers = parts.remote.net.peers();
    peers.is_empty() || peers.iter().any(|peer| peer.connection.is_some())
}
