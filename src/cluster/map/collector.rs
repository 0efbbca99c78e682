//! Fills the map: from each holder that is online, and from the other stewards for those that are not.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::watch;

use super::fragment_map::{FirstHand, SharedMap};
use crate::circle::{Circle, Peers};
use crate::cluster::accusations::Accusations;
use crate::cluster::election::Election;
use crate::cluster::timing::settle;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::inventory::Digests;
use crate::format::keys::Keys;
use crate::format::wire::{Briefing, Refusal, Request, Response, Scope, Summary};
use crate::fragments::Fanout;
use crate::fragments::inventory::{by_bucket, pull};
use crate::net::Connections;
use crate::net::connection::{CallError, Connection};
use crate::policy::election::STEWARDS;
use crate::policy::failure::HORIZON;
use crate::repository::holders::Surveyor;
use crate::repository::index::Database;
use crate::repository::index::HolderRecords;
use crate::runtime::Tasks;
use crate::settings::Settings;
use crate::store::fragments::Store;

/// This many inventories are in memory twice at once.
const HEARD_AT_ONCE: usize = 16;

pub struct Collector {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) connections: Arc<Connections>,
    pub(super) fanout: Arc<Fanout>,
    pub(super) store: Arc<Store>,
    pub(super) map: Arc<SharedMap>,
    pub(super) election: Arc<Election>,
    pub(super) accusations: Arc<Accusations>,
    pub(super) database: Database,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
    pub(super) holder_records: Arc<HolderRecords>,
    pub(super) surveyor: Arc<Surveyor>,
}

impl Collector {
    /// Hears every holder that is online, and learns of the others from the other stewards.
    pub async fn refresh(self: &Arc<Self>) {
        let posts = self.election.posts();
        let mut holders = self.peers.devices_of(|clusters| clusters.holders(posts.into_iter()));
        // The fittest others come first, since one of them stood in while this device was away.
        holders.sort_by_key(|peer| Reverse((peer.card.as_ref().map(|card| card.fitness), peer.device)));
        let online = self.connections.to(&holders);
        for group in online.chunks(HEARD_AT_ONCE) {
            let hear = |connection| {
                let collector = self.clone();
                async move { collector.hear(&connection).await }
            };
            self.fanout.call_each(group.to_vec(), hear).await;
            // A full disk loses only what the holders can tell again.
            if online.len() > HEARD_AT_ONCE
                && let Err(error) = self.database.commit().await
            {
                tracing::debug!("the map stays in memory: {error}");
            }
        }
        self.hear_self().await;
        for connection in online.into_iter().take(STEWARDS) {
            let copy = |connection: Arc<Connection>| {
                let collector = self.clone();
                async move {
                    if let Err(error) = collector.copy_from(&connection).await {
                        tracing::debug!(steward = %connection.device, "a steward's map was not copied: {error}");
                    }
                }
            };
            self.fanout.call_each([connection], copy).await;
        }
        let recent = self.peers.acquaintances().into_iter().filter(|peer| peer.away < HORIZON);
        let staying = recent.map(|peer| peer.device).chain([self.keys.device]).collect();
        self.map.lock().forget_all_but(&staying);
    }

    /// Brings the map's copy of a holder's inventory up to date.
    pub async fn hear(&self, connection: &Arc<Connection>) {
        let device = connection.device;
        let heard_at = self.map.lock().now();
        let ours = self.map.lock().digests(device);
        let pulled = pull(connection, Scope::All, &ours).await;
        let lacks_store = matches!(pulled, Err(CallError::Refused(Refusal::NoStore)));
        let has_answered = lacks_store || pulled.is_ok();
        // A survey records whether the holder has its store.
        if has_answered
            && lacks_store != self.holder_records.get(device).is_storeless
            && let Err(error) = self.surveyor.survey(connection).await
        {
            tracing::debug!(%device, "a holder whose store has come or gone was not surveyed: {error}");
        }
        let Ok((Summary { version, room, budget, accused, .. }, changes)) = pulled else { return };
        if self.map.lock().hear(device, version, changes, FirstHand { heard_at, room, budget, accused }) {
            self.map.announce_loss();
        }
    }

    pub async fn hear_self(self: &Arc<Self>) {
        let collector = self.clone();
        if let Err(refusal) = self.tasks.blocking(move || collector.read_own_store()).await {
            tracing::debug!("this machine's own fragments are not in the map: {refusal}");
        }
    }

    fn read_own_store(&self) -> Result<(), Refusal> {
        let settings = self.settings.borrow().clone();
        // As with any other holder, the store may change before its listing is in the map. The next heartbeat corrects
        // that, so it costs a needless repair at worst.
        let heard_at = self.map.lock().now();
        let (version, items) = self.store.known_inventory(None)?;
        let first_hand = FirstHand {
            heard_at,
            room: self.store.room(None, &settings)?,
            budget: settings.repair_budget,
            accused: self.accusations.all().into_iter().collect(),
        };
        let digests = Digests::of(&items).listed();
        let mut map = self.map.lock();
        let differing = map.digests(self.keys.device).differing(&digests);
        if map.hear(self.keys.device, version, by_bucket(&differing, &items), first_hand) {
            self.map.announce_loss();
        }
        Ok(())
    }

    /// What this device tells another steward.
    pub fn briefing(&self) -> Briefing {
        let watched = self.peers.watched();
        let presences = self.peers.presences();
        let map = self.map.lock();
        Briefing { watched, presences, versions: map.versions(), failed_audits: map.failed_audits() }
    }

    /// Takes in another device's record of absences, and returns the rest of what it knows.
    pub async fn ask_for_briefing(&self, connection: &Arc<Connection>) -> Result<Briefing, CallError> {
        let Response::Briefing(mut briefing) = connection.ask(&Request::Brief).await? else {
            return Err(CallError::UNEXPECTED);
        };
        let settle = settle(&self.settings.borrow());
        let has_watched_longer = briefing.watched > self.peers.watched() + settle;
        self.peers.learn_presences(std::mem::take(&mut briefing.presences), has_watched_longer);
        Ok(briefing)
    }

    async fn copy_from(&self, steward: &Arc<Connection>) -> Result<(), CallError> {
        let briefing = self.ask_for_briefing(steward).await?;
        self.map.lock().suspect(briefing.failed_audits);
        let mut offline = BTreeSet::new();
        for peer in self.peers.acquaintances() {
            if !peer.is_online && peer.away < HORIZON && self.knows_all_of(steward.device, peer.owner) {
                offline.insert(peer.device);
            }
        }
        for (device, version) in briefing.versions {
            let is_newer = || self.map.lock().report(device).is_none_or(|report| report.version < version);
            if !offline.contains(&device) || !is_newer() {
                continue;
            }
            let ours = self.map.lock().digests(device);
            let (summary, changes) = pull(steward, Scope::Copy(device), &ours).await?;
            // The holder itself may have been heard meanwhile.
            if is_newer() {
                self.map.lock().update(device, summary.version, changes);
            }
        }
        Ok(())
    }

    /// A steward knows only what a holder has for the clusters that the two share.
    fn knows_all_of(&self, steward: DeviceId, holder: OwnerId) -> bool {
        let roster = self.circle.roster();
        let steward = roster.owner_of(steward).unwrap_or_default();
        roster.clusters.common(self.keys.owner, holder).all(|cluster| roster.clusters.holds_in(steward, cluster))
    }
}
