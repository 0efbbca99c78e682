//! How safe the backup is, given who is in the circle now.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use super::ledger::PackState;
use super::remote::{Remote, tips_digest};
use crate::format::ids::{ChunkId, DeviceId, PackId};
use crate::format::index::Link;
use crate::format::inventory::Rank;
use crate::format::manifest::PackRef;
use crate::format::tree::Time;
use crate::format::wire::Refusal;
use crate::net::Peer;
use crate::policy::copies::{Condition, Fragment, Holder, Holders, Pack, confirmed_age};
use crate::policy::redundancy::Plan;
use crate::policy::room::Admission;

pub type Health = crate::policy::health::Health<DeviceId>;

pub struct Outlook {
    pub plan: Plan,
    /// The members that offer space and are not gone, online or not.
    pub holders: Vec<Peer>,
    /// The members whose fragments count, as the policy sees them.
    pub witnesses: Holders<DeviceId>,
    /// About to be written off, so no new snapshot may rely on them, even if they reappear.
    pub abandoned: HashSet<PackId>,
    /// How the packs that are written under this outlook get in.
    pub admission: Admission,
    /// A prune on another device could release what this one relies on.
    pub is_claim_unheard: bool,
}

impl Outlook {
    pub fn counts(&self, device: DeviceId) -> bool {
        self.witnesses.counts(device)
    }

    /// A pack as the policy sees it.
    pub fn pack(&self, pack: PackRef, state: &PackState) -> Pack<DeviceId> {
        let good = state.holdings.iter().filter(|holding| holding.is_good());
        let fragments = good.map(|it| Fragment { holder: it.device, index: it.index, is_core: it.rank == Rank::Core });
        Pack { code: pack.code(), target: self.target(pack), is_own: state.is_own, fragments: fragments.collect() }
    }

    /// Good core fragments, distinct and on distinct holders, this device aside.
    pub fn fragments(&self, pack: PackRef, state: &PackState) -> Vec<(DeviceId, u8)> {
        self.pack(pack, state).cores(|device| self.counts(device))
    }

    pub fn target(&self, pack: PackRef) -> usize {
        self.plan.target(pack.code()).into()
    }

    pub fn condition(&self, pack: PackRef, state: &PackState) -> Condition {
        self.witnesses.condition(&self.pack(pack, state))
    }

    pub fn is_readable(&self, pack: PackRef, state: &PackState) -> bool {
        matches!(self.condition(pack, state), Condition::Whole | Condition::Short)
    }

    /// Whether waiting for holders is of no use. Nobody keeps a released pack for long.
    pub fn is_lost(&self, pack: PackRef, state: &PackState) -> bool {
        match self.condition(pack, state) {
            Condition::Whole | Condition::Short => false,
            Condition::Unconfirmed => state.is_released,
            Condition::Lost => true,
        }
    }

    pub fn is_readable_now(&self, pack: PackRef, state: &PackState) -> bool {
        self.pack(pack, state).lacking(|device| self.witnesses.is_online(device)) == 0
    }
}

impl Remote {
    pub fn outlook(&self) -> Outlook {
        let settings = self.settings();
        let record = |peer: &Peer| self.ledger.holders.get(peer.device);
        let mut present = self.net.peers();
        present.retain(|peer| {
            peer.connection.is_some()
                || !peer.gone.means_gone()
                || peer.away + peer.unheard <= settings.typical_downtime
        });
        // Another device of this owner that was never seen is most likely the one whose disk died.
        present.retain(|peer| peer.owner != self.keys.owner || peer.was_seen);

        let now = Time::from(SystemTime::now());
        let holder = |peer: &Peer| Holder {
            is_online: peer.connection.is_some(),
            confirmed_age: record(peer)
                .confirmed_at
                .map(|at| confirmed_age(at.seconds, now.seconds, peer.away + peer.unheard)),
        };
        let counted =
            present.iter().filter(|peer| !record(peer).is_storeless).map(|peer| (peer.device, holder(peer))).collect();
        let connections: Vec<_> = present.iter().filter_map(|peer| peer.connection.as_ref()).collect();
        let may_get_history =
            connections.is_empty() || connections.iter().any(|it| it.is_sending_history.load(Ordering::Relaxed));
        let awaits_history = may_get_history && !self.heads.is_complete(self.keys.owner).unwrap_or(false);

        present.retain(|peer| peer.card.as_ref().is_some_and(|card| card.offer_bytes > 0));
        let availabilities: Vec<_> = present.iter().map(|peer| peer.availability).collect();
        let unsurveyed = present.iter().filter(|peer| !record(peer).is_surveyed).count();
        Outlook {
            plan: Plan::new(settings.wish(), &availabilities),
            holders: present,
            witnesses: Holders { counted, this_device: self.keys.device, unsurveyed, awaits_history },
            is_claim_unheard: self.ledger.lineage.read(|it| it.is_claim_unheard || it.relearning.is_some()),
            abandoned: HashSet::new(),
            admission: Admission::Ordinary,
        }
    }

    pub fn health(&self, outlook: &Outlook) -> io::Result<Health> {
        let mut health = Health::default();
        self.ledger.each_pack(|pack, state| {
            if !state.is_written_off {
                health.add(&outlook.witnesses, &outlook.pack(pack, state));
            }
        });
        // After the packs: a pack is written off only once the files that it took with it are counted.
        health.missing_files = self.ledger.losses.read(|losses| losses.missing_files);
        health.is_relearning = self.ledger.lineage.read(|lineage| lineage.relearning.is_some());
        health.has_unread_index = !self.has_read_indexes()? || self.may_have_unseen_backup(outlook)?;
        let tips = self.tips()?;
        if !tips.is_empty() {
            let digest = Some(tips_digest(&tips));
            let records = self.ledger.holders.all();
            let keepers =
                records.iter().filter(|&(&device, it)| it.tips == digest && outlook.witnesses.is_recent(device));
            let losses = usize::from(outlook.plan.data.total - outlook.plan.data.needed);
            health.head_copies = Some((keepers.count(), outlook.holders.len().min(losses + 1)));
        }
        Ok(health)
    }

    /// Whether an earlier device of this owner may have left a backup with members that have never answered this one.
    pub fn may_have_unseen_backup(&self, outlook: &Outlook) -> io::Result<bool> {
        let is_recovered = self.net.circle.roster().devices_of(self.keys.owner).len() > 1;
        Ok(is_recovered && outlook.witnesses.unsurveyed > 0 && self.tips()?.is_empty())
    }

    /// Whether some member has answered that this device was removed.
    pub fn is_refused(&self) -> bool {
        self.net.peers().iter().any(|peer| peer.problem == Some(Refusal::Removed.to_string()))
    }

    /// Why this device can back nothing up, if it is out of the circle. A removed one learns it only from refusals.
    pub fn exclusion(&self) -> Option<&'static str> {
        let is_refused = self.is_refused() && self.net.peers().iter().all(|peer| peer.connection.is_none());
        let roster = self.net.circle.roster();
        if is_refused || roster.is_removed(self.keys.device) {
            Some(
                "this machine has left the circle, or was removed from it. To come back, run `kithfs recover` with a new --home",
            )
        } else {
            roster.is_expelled(self.keys.owner).then_some(
                "this owner was expelled from the circle, and the holders will drop the backup. Run `kithfs pin /` to fetch everything first",
            )
        }
    }

    /// A pack through which a new snapshot may refer to a chunk without uploading it. A released one must be revived.
    pub(super) fn pack_with(&self, outlook: &Outlook, chunk: ChunkId, is_released: bool) -> io::Result<Option<PackId>> {
        let is_usable = |(link, state): &(Link, PackState)| {
            state.is_released == is_released
                && !state.is_written_off
                && !outlook.abandoned.contains(&link.pack.id)
                && outlook.is_readable(link.pack, state)
        };
        Ok(self.ledger.locate(chunk)?.into_iter().find(is_usable).map(|(link, _)| link.pack.id))
    }
}
