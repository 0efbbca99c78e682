//! What this run has learned about each holder, and the outlook that follows from it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::watch;
use tokio::time::Instant;

use super::outlook::Outlook;
use crate::circle::{Peer, Peers};
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::format::manifest::PackRef;
use crate::heads::Heads;
use crate::net::Connections;
use crate::policy::copies::{Holder, Holders, confirmed_age};
use crate::policy::redundancy::Plan;
use crate::policy::reliance::{Absence, may_count};
use crate::repository::index::{HolderRecords, Holding, Packs, Records};
use crate::runtime::{Clock, Random};
use crate::settings::Settings;

const DEMOTED_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// It is also zero after a failed upload, until the next survey.
    pub free_bytes: u64,
    /// The holder lists more packs that no index names than are believed.
    pub has_too_many_unnamed: bool,
    /// It has said in this run that it has nothing of this owner's.
    pub holds_nothing: bool,
    /// When the holder was last slow or wrong.
    demoted_at: Option<Instant>,
}

#[derive(new)]
pub struct HolderStatus {
    keys: Arc<Keys>,
    peers: Arc<Peers>,
    connections: Arc<Connections>,
    heads: Heads,
    packs: Arc<Packs>,
    records: Arc<Records>,
    holder_records: Arc<HolderRecords>,
    settings: watch::Receiver<Settings>,
    clock: Clock,
    random: Random,
    #[new(default)]
    standings: Mutex<HashMap<DeviceId, Standing>>,
}

impl HolderStatus {
    pub fn outlook(&self) -> Outlook {
        let wish = self.settings.borrow().wish();
        let typical_downtime = self.settings.borrow().typical_downtime;
        let mut present = self.peers.own_holders();
        present.retain(|peer| may_count(&self.absence(peer), typical_downtime));

        let now_s = self.clock.time().seconds;
        let holder = |peer: &Peer| {
            let record = self.holder_records.get(peer.device);
            let confirmed_age =
                record.confirmed_at.map(|at| confirmed_age(at.seconds, now_s, peer.away + peer.unheard));
            (!record.is_storeless).then_some((peer.device, Holder { is_online: peer.is_online, confirmed_age }))
        };
        let counted = present.iter().filter_map(holder).collect();

        let connections = self.connections.to(&present);
        let is_history_arriving =
            connections.iter().any(|connection| connection.is_sending_history.load(Ordering::Relaxed));
        let may_get_history = connections.is_empty() || is_history_arriving;
        let awaits_history = may_get_history && !self.heads.is_complete(self.keys.owner).unwrap_or(false);

        // A member that offers no space any more keeps what nobody has taken from it.
        let is_unsurveyed = |peer: &&Peer| {
            let record = self.holder_records.get(peer.device);
            !record.is_surveyed && (peer.offers_space() || !record.is_storeless)
        };
        let unsurveyed = present.iter().filter(is_unsurveyed).count();
        present.retain(Peer::offers_space);
        let availabilities: Vec<_> = present.iter().map(|peer| peer.availability).collect();
        let standings = self.standings.lock();
        let empty =
            standings.iter().filter(|(_, standing)| standing.holds_nothing).map(|(&device, _)| device).collect();
        drop(standings);
        Outlook {
            plan: Plan::new(wish, &availabilities),
            holders: present,
            empty,
            witnesses: Holders { counted, this_device: self.keys.device, unsurveyed, awaits_history },
            is_claim_unheard: self
                .records
                .lineage
                .read(|lineage| lineage.is_claim_unheard || lineage.relearning.is_some()),
        }
    }

    /// The holders that are offline, and whose last word would otherwise pass for all that they have.
    pub fn absent_since_surveyed(&self) -> Vec<DeviceId> {
        let offline = self.peers.own_holders().into_iter().filter(|peer| !peer.is_online).map(|peer| peer.device);
        offline.filter(|&device| self.holder_records.get(device).is_surveyed).collect()
    }

    fn absence(&self, peer: &Peer) -> Absence {
        Absence {
            is_online: peer.is_online,
            gone: peer.gone,
            silence: peer.away + peer.unheard,
            is_unseen_sibling: peer.owner == self.keys.owner && !peer.was_seen,
        }
    }

    pub fn standing(&self, device: DeviceId) -> Standing {
        self.standings.lock().get(&device).copied().unwrap_or_default()
    }

    pub fn change_standing(&self, device: DeviceId, change: impl FnOnce(&mut Standing)) {
        change(self.standings.lock().entry(device).or_default());
    }

    /// A holder that was slow or wrong is asked last for a while.
    pub fn demote(&self, device: DeviceId) {
        self.change_standing(device, |standing| standing.demoted_at = Some(Instant::now()));
    }

    pub fn is_demoted(&self, device: DeviceId) -> bool {
        self.standing(device).demoted_at.is_some_and(|at| at.elapsed() < DEMOTED_FOR)
    }

    /// The fragments of a pack that can be asked for now, likeliest first.
    pub fn reachable(&self, pack: PackRef) -> Vec<Holding> {
        let mut holdings = self.packs.get(pack.id).holdings;
        holdings.retain(|holding| holding.device == self.keys.device || self.connections.get(holding.device).is_some());
        holdings.shuffle(&mut self.random.generator());
        let needs_decoding = |holding: &Holding| pack.needed > 1 && holding.index >= pack.needed;
        holdings.sort_by_cached_key(|holding| {
            (!holding.is_good(), self.is_demoted(holding.device), needs_decoding(holding))
        });
        holdings
    }

    /// Whether the holders that are online have as many fragments of a pack as it takes.
    pub fn is_in_reach(&self, pack: PackRef) -> bool {
        self.reachable(pack).len() >= pack.needed.into()
    }
}
