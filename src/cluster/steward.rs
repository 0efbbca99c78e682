//! The master and its successors: the heartbeats that they take, and what they copy from each other.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::Cluster;
use crate::backup::remote::PATIENCE;
use crate::backup::transfer::{by_bucket, pull};
use crate::backup::{Result, blocking};
use crate::format::inventory::Digests;
use crate::format::wire::{Briefing, MAX_FAILED_AUDITS, Refusal, Request, Response, Scope};
use crate::net::connection::{CallError, Connection};
use crate::policy::election::STEWARDS;
use crate::policy::failure::HORIZON;
use crate::settings::Settings;

/// Inventories that are in memory twice at once.
const HEARD_AT_ONCE: usize = 16;
/// Changes to the store within this time make one heartbeat.
const NEWS_DELAY: Duration = Duration::from_millis(500);

/// How often a device notes who is there.
pub fn look_interval(settings: &Settings) -> Duration {
    (settings.typical_downtime.min(settings.heartbeat) / 4).clamp(Duration::from_millis(200), Duration::from_secs(60))
}

impl Cluster {
    /// Changes when the members of this device's clusters do, or their cards, or who of them is online.
    pub(super) fn circumstances(&self) -> impl PartialEq + use<> {
        let others = self.remote.net.acquaintances().into_iter();
        let others = others.map(|it| (it.device, it.card.map(|card| card.counter), it.connection.map(|it| it.id)));
        let own = self.remote.net.circle.roster().card(self.remote.keys.device).map(|card| card.counter);
        (others.collect::<Vec<_>>(), own, self.elect())
    }

    /// Returns after `longest`, or once `is_due` holds. It is asked after every change, and as the cluster settles.
    pub(super) async fn wait(&self, longest: impl Fn(&Settings) -> Duration, mut is_due: impl FnMut() -> bool) {
        let (since, mut changes) = (Instant::now(), self.remote.net.runtime.events.listen());
        while let Some(left) = longest(&self.remote.settings()).checked_sub(since.elapsed()).filter(|_| !is_due()) {
            _ = timeout(left.min(self.settle() / 2), changes.next()).await;
        }
    }

    /// Tells the stewards, and the owners concerned, that this store has changed. Keep-alives show that it is there.
    pub async fn beat(self: &Arc<Self>) -> Result<()> {
        let (store, net) = (self.remote.store.clone(), &self.remote.net);
        let listed_at = *self.listed_at.lock();
        let is_due = || listed_at.elapsed() >= self.remote.settings().heartbeat;
        let is_stirred = tokio::select! {
            () = store.stirring.notified() => true,
            () = self.wait(|settings| settings.heartbeat, is_due) => false,
        };
        sleep(NEWS_DELAY * is_stirred.into()).await;
        if is_due() {
            let store = store.clone();
            _ = blocking(move || store.inventory(None, true)).await;
            *self.listed_at.lock() = Instant::now();
        }
        let (owners, version) = (store.take_stirred(), store.version());
        let mut stewards: Vec<_> = self.elect().into_values().flatten().collect();
        stewards.retain(|_| is_stirred || *self.told_version.lock() != version);
        *self.told_version.lock() = version;
        let beats = net.acquaintances().into_iter().filter_map(|peer| {
            let is_yours = owners.contains(&peer.owner);
            let connection = peer.connection.filter(|_| is_yours || stewards.contains(&peer.device))?;
            Some(async move { connection.tell(&Request::Heartbeat { is_yours }).await })
        });
        _ = timeout(PATIENCE, join_all(beats)).await;
        if stewards.contains(&net.keys.device) {
            self.hear_self().await;
        }
        Ok(())
    }

    pub async fn keep_map(self: &Arc<Self>) -> Result<()> {
        let before = self.circumstances();
        let is_steward = self.is_steward();
        if is_steward {
            self.refresh().await;
            self.remote.commit().await?;
        } else if let Some(master) = self.stewards().first().and_then(|&master| self.remote.net.connection(master)) {
            // A laptop that is seldom on would take weeks to see for itself that a holder is gone.
            _ = timeout(PATIENCE, self.brief(&master)).await;
        }
        self.wait(|settings| settings.repair_interval, || self.circumstances() != before).await;
        sleep(NEWS_DELAY.min(self.settle() / 4)).await;
        Ok(())
    }

    /// Hears every holder that is online, and learns of the others from the other stewards.
    pub(super) async fn refresh(self: &Arc<Self>) {
        let (net, me) = (&self.remote.net, self.remote.keys.device);
        let posts = self.posts_at(|_| true);
        let mut peers = net.devices_of(|clusters| clusters.holders(posts.into_iter()));
        // The fittest others first: one of them stood in while this device was away.
        peers.sort_by_key(|peer| std::cmp::Reverse((peer.card.as_ref().map(|card| card.fitness), peer.device)));
        let online: Vec<_> = peers.iter().filter_map(|peer| peer.connection.clone()).collect();
        for group in online.chunks(HEARD_AT_ONCE) {
            let hear = |connection| {
                let cluster = self.clone();
                async move { cluster.hear(&connection).await }
            };
            self.remote.canvass(group.iter().cloned(), hear).await;
            // A full disk loses only what the holders can tell again.
            _ = if online.len() > HEARD_AT_ONCE { self.remote.commit().await } else { Ok(()) };
        }
        self.hear_self().await;
        for connection in online.into_iter().take(STEWARDS) {
            let copy = |connection| {
                let cluster = self.clone();
                async move { _ = cluster.copy_from(&connection).await }
            };
            self.remote.canvass([connection], copy).await;
        }
        let staying: BTreeSet<_> =
            net.acquaintances().iter().filter(|peer| peer.away < HORIZON).map(|peer| peer.device).chain([me]).collect();
        let mut map = self.map.lock();
        map.reports
            .keys()
            .copied()
            .filter(|device| !staying.contains(device))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|device| map.forget(device));
    }

    /// Brings the map's copy of a holder's inventory up to date.
    pub(super) async fn hear(&self, connection: &Arc<Connection>) {
        let (device, asked) = (connection.device, Instant::now());
        let ours = self.map.lock().digests(device);
        let pulled = pull(connection, Scope::All, &ours).await;
        let lacks_store = matches!(pulled, Err(CallError::Refused(Refusal::NoStore)));
        if (lacks_store || pulled.is_ok()) && lacks_store != self.remote.ledger.holders.get(device).is_storeless {
            _ = self.remote.survey(connection).await;
        }
        let Ok((summary, changes)) = pulled else { return };
        let mut map = self.map.lock();
        // Two pulls can cross. The one that began later knows more.
        if map.reports.get(&device).is_some_and(|report| report.heard_at > Some(asked)) {
            return;
        }
        if map.update(device, summary.version, changes) {
            self.news.notify_one();
        }
        let report = map.reports.entry(device).or_default();
        (report.heard_at, report.room, report.budget, report.accused) =
            (Some(asked), summary.room, summary.budget, summary.accused);
    }

    async fn hear_self(self: &Arc<Self>) {
        let cluster = self.clone();
        let hear = move || {
            let (store, settings, me) = (&cluster.remote.store, cluster.remote.settings(), cluster.remote.keys.device);
            let mut map = cluster.map.lock();
            let ((version, items), room) = (store.inventory(None, false)?, store.room(None, &settings)?);
            let changes = by_bucket(&map.digests(me).differing(&Digests::of(&items).listed()), &items);
            if map.update(me, version, changes) {
                cluster.news.notify_one();
            }
            let report = map.reports.entry(me).or_default();
            (report.heard_at, report.room, report.budget) = (Some(Instant::now()), room, settings.repair_budget);
            report.accused = cluster.accused.lock().iter().copied().collect();
            Ok::<_, Refusal>(())
        };
        _ = blocking(hear).await;
    }

    pub(super) fn briefing(&self) -> Briefing {
        let (watched, presences) = (self.remote.net.watched(), self.remote.net.presences());
        let map = self.map.lock();
        let versions = map.reports.iter().map(|(&device, report)| (device, report.version)).collect();
        Briefing { watched, presences, versions, failed_audits: map.failed_audits.iter().copied().collect() }
    }

    /// Takes in another device's record of absences, and returns the rest of what it knows.
    pub(super) async fn brief(&self, connection: &Arc<Connection>) -> std::result::Result<Briefing, CallError> {
        let net = &self.remote.net;
        let Response::Briefing(mut briefing) = connection.ask(&Request::Brief).await? else {
            return Err(CallError::UNEXPECTED);
        };
        net.learn_presences(std::mem::take(&mut briefing.presences), briefing.watched > net.watched() + self.settle());
        Ok(briefing)
    }

    async fn copy_from(&self, connection: &Arc<Connection>) -> std::result::Result<(), CallError> {
        let (net, briefing) = (&self.remote.net, self.brief(connection).await?);
        {
            let mut map = self.map.lock();
            let room = MAX_FAILED_AUDITS.saturating_sub(map.suspects.len());
            map.suspects.extend(briefing.failed_audits.into_iter().take(room));
        }
        // A steward knows only what a holder has for the clusters that they share.
        let is_known_there = |owner| {
            let roster = net.circle.roster();
            let steward = roster.owner_of(connection.device).unwrap_or_default();
            roster.clusters.common(net.keys.owner, owner).all(|cluster| roster.clusters.holds_in(steward, cluster))
        };
        let offline: BTreeSet<_> = net
            .acquaintances()
            .iter()
            .filter(|peer| peer.connection.is_none() && peer.away < HORIZON && is_known_there(peer.owner))
            .map(|peer| peer.device)
            .collect();
        for (device, version) in briefing.versions.into_iter().filter(|(device, _)| offline.contains(device)) {
            let is_newer = || self.map.lock().reports.get(&device).is_none_or(|report| report.version < version);
            if is_newer() {
                let ours = self.map.lock().digests(device);
                let (summary, changes) = pull(connection, Scope::Copy(device), &ours).await?;
                is_newer().then(|| self.map.lock().update(device, summary.version, changes));
            }
        }
        Ok(())
    }
}
