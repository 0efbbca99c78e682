//! Before a machine that is online is shut out, others take over what only it has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use futures::StreamExt;

use super::Cluster;
use crate::backup::examine::{Examiner, Finding};
use crate::backup::remote::Remote;
use crate::backup::transfer::pull;
use crate::backup::{Meter, blocking, report};
use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::{Digests, Item, Rank};
use crate::format::manifest::PackRef;
use crate::format::wire::{Job, Purpose, Scope, Source};
use crate::net::Peer;

const PACKS_AT_ONCE: usize = 16;

/// A pack that the machines which are to stay cannot show to have enough of.
pub struct SoleCopy {
    pub owner: OwnerId,
    pub pack: PackRef,
    staying: Vec<Source>,
    leaving: Vec<Source>,
}

/// What the members that are online say that they hold, and how much more each takes.
#[derive(Default)]
struct Inventories {
    packs: BTreeMap<(OwnerId, PackId), (PackRef, Vec<Source>)>,
    room: BTreeMap<DeviceId, u64>,
}

impl Inventories {
    async fn gather(remote: &Arc<Remote>, leaving: &BTreeSet<DeviceId>) -> Result<Self> {
        let mut all = Self::default();
        for peer in remote.net.acquaintances() {
            let Some(connection) = &peer.connection else { continue };
            // Asking for this owner's fragments makes a holder look at its disk, so what it lists next is really there.
            let listed = match remote.survey(connection).await {
                Ok(()) if remote.ledger.holders.get(peer.device).is_storeless => continue,
                Ok(()) => pull(connection, Scope::All, &Digests::default()).await,
                Err(error) => Err(error),
            };
            if listed.is_err() && !leaving.contains(&peer.device) {
                continue;
            }
            let (summary, buckets) = listed.with_context(|| format!("{} does not say what it holds", peer.name))?;
            all.room.insert(peer.device, summary.room.core_bytes);
            all.add(peer.device, buckets.into_iter().flat_map(|(_, items)| items));
        }
        let own = remote.clone();
        let listed = blocking(move || {
            own.store.inventory(None, true).and_then(|it| Ok((it, own.store.room(None, &own.settings())?)))
        });
        if let Ok(((_, items), room)) = listed.await {
            all.room.insert(remote.keys.device, room.core_bytes);
            all.add(remote.keys.device, items);
        }
        Ok(all)
    }

    fn add(&mut self, device: DeviceId, items: impl IntoIterator<Item = Item>) {
        for Item { name, rank, pack } in items {
            if let Some(pack) = pack.filter(|_| rank != Rank::Damaged) {
                let (_, sources) = self.packs.entry((name.owner, name.pack)).or_insert((pack, Vec::new()));
                sources.push(Source { device, index: name.index });
            }
        }
    }

    /// Only what a holder proves now counts as staying, so neither a member that is offline does, nor a rotten fragment.
    async fn sole_copies(&self, remote: &Remote, leaving: &BTreeSet<DeviceId>) -> Result<Vec<SoleCopy>> {
        let is_absent_holder =
            |peer: &Peer| peer.connection.is_none() && peer.card.as_ref().is_some_and(|card| card.offer_bytes > 0);
        let has_absent_holders = remote.net.acquaintances().iter().any(is_absent_holder);
        let mut shared = Vec::new();
        for (&(owner, _), (pack, sources)) in &self.packs {
            let (leaving, staying): (Vec<_>, Vec<_>) = sources.iter().partition(|it| leaving.contains(&it.device));
            // With everybody online, too few fragments mean that the pack is lost already.
            let may_be_rebuilt = has_absent_holders || can_rebuild(*pack, sources);
            if !leaving.is_empty() && may_be_rebuilt && !remote.heads.is_dropped(owner, pack.id.0)? {
                shared.push(SoleCopy { owner, pack: *pack, staying, leaving });
            }
        }
        let proofs = futures::stream::iter(shared).map(|copy| with_proven_only(remote, copy));
        let mut found: Vec<_> = proofs.buffered(PACKS_AT_ONCE).collect().await;
        found.retain(|copy| !can_rebuild(copy.pack, &copy.staying));
        Ok(found)
    }
}

async fn with_proven_only(remote: &Remote, copy: SoleCopy) -> SoleCopy {
    let examiner = Examiner { remote, owner: copy.owner, pack: copy.pack, purpose: Purpose::Audit };
    let findings = examiner.challenge(&copy.staying).await;
    let proven = findings.into_iter().filter(|(_, finding)| *finding == Finding::Good);
    SoleCopy { staying: proven.map(|(source, _)| source).collect(), ..copy }
}

fn can_rebuild(pack: PackRef, sources: &[Source]) -> bool {
    indexes(sources).len() >= pack.needed.into()
}

fn indexes(sources: &[Source]) -> BTreeSet<u8> {
    sources.iter().map(|source| source.index).collect()
}

/// Of any owner's backup. None is found on a machine that is offline.
pub async fn sole_copies(remote: &Arc<Remote>, leaving: &BTreeSet<DeviceId>) -> Result<Vec<SoleCopy>> {
    if leaving.iter().all(|&device| remote.net.connection(device).is_none()) {
        return Ok(Vec::new());
    }
    Inventories::gather(remote, leaving).await?.sole_copies(remote, leaving).await
}

/// Copies what only `leaving` have to other holders, but for the backup of `expelled`. Returns what nobody took.
pub async fn take_over(
    cluster: &Arc<Cluster>,
    leaving: &BTreeSet<DeviceId>,
    expelled: Option<OwnerId>,
    meter: &Meter,
) -> Result<Vec<SoleCopy>> {
    let remote = &cluster.remote;
    if leaving.iter().all(|&device| remote.net.connection(device).is_none()) {
        return Ok(Vec::new());
    }
    report(meter, "asking what only that machine has", 0, 0);
    let is_wanted = |copy: &SoleCopy| Some(copy.owner) != expelled && remote.net.welcomes(copy.owner);
    let mut inventories = Inventories::gather(remote, leaving).await?;
    let copies: Vec<_> = inventories.sole_copies(remote, leaving).await?.into_iter().filter(is_wanted).collect();
    if copies.is_empty() {
        return Ok(copies);
    }
    let total_bytes = copies.iter().map(|copy| u64::from(copy.pack.length)).sum();
    let mut done_bytes = 0;
    for copy in copies {
        report(meter, "copying it to other machines", done_bytes, total_bytes);
        done_bytes += u64::from(copy.pack.length);
        let job = job_for(remote, &copy, leaving, &inventories.room);
        match cluster.order(remote.keys.device, job).await {
            Ok(placed) => {
                for taker in placed {
                    let room = inventories.room.entry(taker.device).or_default();
                    *room = room.saturating_sub(copy.pack.fragment_length().into());
                }
            }
            Err(error) => tracing::debug!("pack {} was not taken over: {error}", copy.pack.id),
        }
    }
    remote.push_heads().await?;
    // Only the holders' own lists say that it worked.
    Ok(sole_copies(remote, leaving).await?.into_iter().filter(is_wanted).collect())
}

fn job_for(remote: &Remote, copy: &SoleCopy, leaving: &BTreeSet<DeviceId>, room: &BTreeMap<DeviceId, u64>) -> Job {
    let roster = remote.net.circle.roster();
    let may_take = |device: &DeviceId| {
        let holds = roster.owner_of(*device).is_some_and(|it| roster.clusters.holds_for(it, copy.owner));
        // A copy on the machine that has the folder is no backup of it.
        let is_writer = *device == remote.keys.device && copy.owner == remote.keys.owner;
        holds && !is_writer && !leaving.contains(device) && copy.staying.iter().all(|it| it.device != *device)
    };
    let mut takers: Vec<_> = room.keys().copied().filter(may_take).collect();
    takers.retain(|device| room[device] >= copy.pack.fragment_length().into());
    takers.sort_by_key(|device| (roster.owner_of(*device) == Some(copy.owner), std::cmp::Reverse(room[device])));
    Job {
        owner: copy.owner,
        pack: copy.pack,
        purpose: Purpose::Repair,
        sources: [&copy.staying[..], &copy.leaving].concat(),
        indexes: (&indexes(&copy.leaving) - &indexes(&copy.staying)).into_iter().collect(),
        takers,
    }
}
