//! How a holder gets rid of fragments. It drops a core one only after it has seen for itself that others have it.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;
use tokio::time::timeout;

use super::Cluster;
use crate::backup::examine::{Examiner, Finding};
use crate::backup::remote::PATIENCE;
use crate::backup::{Meter, Result, blocking, report};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::manifest::PackRef;
use crate::format::wire::{Offer, Purpose, Refusal, Request, Response, Room, Source};
use crate::net::Peer;
use crate::net::connection::CallError;
use crate::policy::placement::{Candidate, rank};
use crate::policy::redundancy::Code;
use crate::policy::repair::is_surplus;

/// What another member says that it has of a pack.
struct Holder {
    peer: Peer,
    fragment: Option<(u8, Rank)>,
    room: Room,
    is_staying: bool,
}

impl Holder {
    fn source(&self) -> Option<Source> {
        self.fragment.map(|(index, _)| Source { device: self.peer.device, index })
    }

    fn with(&self, wanted: Rank) -> Option<(u8, DeviceId)> {
        self.fragment.filter(|(_, rank)| *rank == wanted && self.is_staying).map(|(index, _)| (index, self.peer.device))
    }
}

/// Returns their core fragments. A machine of the owner does not count its own, so that makes no other needless.
fn keep_others(holders: &mut Vec<Holder>, owner: OwnerId) -> Vec<(u8, DeviceId)> {
    holders.retain(|holder| holder.peer.owner != owner);
    holders.iter().filter_map(|holder| holder.with(Rank::Core)).collect()
}

impl Cluster {
    /// A fragment that its holder cannot prove counts as damaged.
    async fn holders(self: &Arc<Self>, own: FragmentName, pack: PackRef) -> Vec<Holder> {
        let request = Request::Ask { owner: own.owner, pack: pack.id };
        let ask = async |peer: Peer| match timeout(PATIENCE, self.ask(peer.device, request.clone())).await {
            Ok(Ok(Response::Held { fragment, room, is_staying })) => Some(Holder { peer, fragment, room, is_staying }),
            _ => None,
        };
        let asked = join_all(self.remote.net.holders_of(own.owner).into_iter().map(ask)).await;
        let mut holders: Vec<_> = asked.into_iter().flatten().collect();
        let proven = self.proven(own, pack, holders.iter().filter_map(Holder::source).collect()).await;
        for holder in holders.iter_mut().filter(|it| it.source().is_some_and(|source| !proven.contains(&source))) {
            holder.fragment = holder.fragment.map(|(index, _)| (index, Rank::Damaged));
        }
        holders
    }

    async fn proven(&self, own: FragmentName, pack: PackRef, mut others: Vec<Source>) -> Vec<Source> {
        others.push(Source { device: self.remote.keys.device, index: own.index });
        let findings =
            Examiner { remote: &self.remote, owner: own.owner, pack, purpose: Purpose::Audit }.challenge(&others).await;
        findings.into_iter().filter(|(_, finding)| *finding == Finding::Good).map(|(source, _)| source).collect()
    }

    pub(super) async fn rerank(
        &self,
        name: FragmentName,
        from: Rank,
        to: Option<Rank>,
    ) -> std::result::Result<(), Refusal> {
        let store = self.remote.store.clone();
        blocking(move || store.rerank(name, &[from], to)).await
    }

    /// Makes a core fragment spare if enough others confirm theirs. Whoever asks cannot lower the pack's own target.
    pub(super) async fn step_back(
        self: &Arc<Self>,
        name: FragmentName,
        target: u8,
    ) -> std::result::Result<(), Refusal> {
        let store = self.remote.store.clone();
        let pack =
            blocking(move || store.check(name)).await?.0.manifest.open_trusted().map_err(|_| Refusal::Damaged)?.pack;
        let cores = keep_others(&mut self.holders(name, pack).await, name.owner);
        if !is_surplus(
            (name.index, self.remote.keys.device),
            &cores,
            Code { needed: pack.needed, total: target.max(pack.total) },
        ) {
            return Err(Refusal::TooFew);
        }
        self.rerank(name, Rank::Core, Some(Rank::Spare)).await
    }

    /// How much is held beyond the offer, or beyond owners' shares.
    pub fn excess_bytes(&self) -> u64 {
        self.remote.store.excess_bytes(&self.remote.settings())
    }

    /// Keeps the store within the settings, and its disk above the floor.
    pub async fn keep_within_offer(self: &Arc<Self>) -> Result<()> {
        let (before, settings) = (self.circumstances(), self.remote.settings());
        let is_stuck = self.shed(&Meter::default()).await > 0;
        self.wait(
            |settings| settings.heartbeat,
            || self.remote.settings() != settings || (is_stuck && self.circumstances() != before),
        )
        .await;
        Ok(())
    }

    /// Evicts spare fragments, then hands over core ones. Returns the bytes that nobody would take.
    pub async fn shed(self: &Arc<Self>, meter: &Meter) -> u64 {
        let _shedding = self.shedding.lock().await;
        let (store, cluster) = (&self.remote.store, self.clone());
        let total = blocking(move || cluster.excess_bytes()).await;
        while (store.is_disk_tight() || store.stored_bytes(None) > self.remote.settings().offer_bytes)
            && let Ok(victim) = self.choose_victim(None, None).await
            && self.evict(victim).await.is_ok()
        {
            report(meter, "dropping spare fragments", total.saturating_sub(self.excess_bytes()), total);
        }
        let mut items = if self.excess_bytes() > 0 {
            store.inventory(None, false).map(|(_, items)| items).unwrap_or_default()
        } else {
            Vec::new()
        };
        items.sort_by_cached_key(|item| {
            (item.rank == Rank::Core, std::cmp::Reverse(item.pack.map(|pack| pack.fragment_length())))
        });
        for Item { name, rank, .. } in items {
            if store.is_over(name.owner, &self.remote.settings()) {
                report(meter, "moving fragments to other holders", total.saturating_sub(self.excess_bytes()), total);
                let moved = if rank == Rank::Core { self.hand_over(name).await } else { Ok(()) };
                // Handing over may find it damaged.
                _ = if moved.is_ok() { self.rerank(name, rank, None).await } else { self.evict(name).await };
            }
        }
        self.excess_bytes()
    }

    /// Returns once another holder has this fragment, or one as good, as core.
    async fn hand_over(self: &Arc<Self>, name: FragmentName) -> std::result::Result<(), CallError> {
        let store = self.remote.store.clone();
        let (label, bytes) = blocking(move || store.check(name)).await?;
        let pack = label.manifest.open_trusted()?.pack;
        let mut holders = self.holders(name, pack).await;
        let own = Source { device: self.remote.keys.device, index: name.index };
        let witnesses = holders.iter().filter_map(Holder::source).take(255).chain([own]).collect();
        let cores = keep_others(&mut holders, name.owner);
        let indexes: BTreeSet<_> = cores.iter().map(|(index, _)| *index).collect();
        if if pack.needed == 1 { cores.len() } else { indexes.len() } >= pack.total.into() {
            return Ok(());
        }
        for (index, device) in
            holders.iter().filter_map(|holder| holder.with(Rank::Spare)).filter(|(index, _)| !indexes.contains(index))
        {
            if self.ask(device, Request::Promote(FragmentName { index, ..name })).await.is_ok() {
                return Ok(());
            }
        }
        let site = |holder: &Holder| holder.peer.card.as_ref().and_then(|card| card.site.clone());
        let used_sites: Vec<_> =
            holders.iter().filter(|holder| holder.with(Rank::Core).is_some()).filter_map(site).collect();
        holders.retain(|holder| holder.fragment.is_none_or(|(_, rank)| rank != Rank::Core));
        let candidates = holders
            .iter()
            .map(|it| Candidate { id: it.peer.device, site: site(it), free_bytes: it.room.core_bytes })
            .collect();
        let takers = rank(candidates, used_sites, pack.fragment_length(), &mut rand::rng());
        let offer = Offer { label, purpose: Purpose::Repair, witnesses };
        for device in takers {
            let taken = Source { device, index: name.index };
            if self.remote.offer(device, offer.clone(), &bytes).await.is_ok()
                && self.proven(name, pack, vec![taken]).await.contains(&taken)
            {
                return Ok(());
            }
        }
        Err(Refusal::Full.into())
    }
}
