//! Fills in the reports of `status` and `peers` from the device.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::assessment::{Assessment, SourceState};
use super::gather::{Scope, assess_with_outlook, circumstances, names_of};
use super::report::{Budgets, Level, Network, Peer, Source, Status, Stretch, Traffic, Upgrade, WorkerReport};
use super::sentences::{Wording, repair};
use super::warnings::warnings;
use crate::circle::{self, Circle};
use crate::control::parts::Parts;
use crate::disk::files::shown;
use crate::format::text::printable;
use crate::format::tree::Time;
use crate::format::wire::Purpose;
use crate::net::address::{TransportKind, peer_of};
use crate::net::lanes::Lanes;
use crate::policy::durability::{Exposure, LIFETIME};
use crate::policy::presence::Presence;
use crate::repository::Foundation;
use crate::repository::history::naming::local;
use crate::repository::holders::Outlook;
use crate::repository::index::Packs;
use crate::settings::Settings;

const MAX_CONFLICTS: usize = 100;

pub fn status(parts: &Parts) -> Result<Status> {
    let running = parts.running()?;
    let Parts { base, repository, cluster, .. } = parts;
    let Foundation { keys, circle, peers, store, .. } = base;
    let lanes = &base.network.lanes;
    let settings = base.current_settings();
    let (assessment, outlook) = assess_with_outlook(parts, Scope::Everything)?;
    let Assessment { facts, verdict, totals, snapshot, .. } = &assessment;
    let circumstances = circumstances(parts, &outlook, &facts.health)?;
    let wording = Wording(&assessment);

    let mut neighbours = peers.own_holders();
    neighbours.retain(|peer| is_neighbour(circle, peer));
    let clusters = circle.roster().clusters.count();
    let suffix = peer_of(keys.device).map(|peer| format!("/p2p/{peer}")).unwrap_or_default();
    let mut stewards = names_of(circle, cluster.election.stewards()).into_iter();
    let master = stewards.next().unwrap_or_else(|| keys.name.clone());
    let (activity, is_master) = cluster.master.activity.current();
    let master_subject = if is_master { "this machine" } else { &master };
    let conflicts = running.folder.volume.conflicts(MAX_CONFLICTS)?;
    let workers: Vec<_> =
        running.workers.states().into_iter().map(|(name, state)| WorkerReport::new(name, state)).collect();
    Ok(Status {
        name: keys.name.clone(),
        addresses: base.network.addresses.known().into_iter().map(|address| address + &suffix).collect(),
        mounted: running.mount.get().is_some_and(|mount| mount.is_mounted()),
        folder: running.mount_path.as_deref().map(shown),
        summary: wording.summary(),
        next_step: wording.next_step(),
        state: verdict.state,
        folder_state: verdict.folder_state,
        readable_now: verdict.is_readable_now,
        confirmed_s: verdict.confirmed_age.map(|age| age.as_secs()),
        last_safe: assessment.last_safe_s.map(rfc_3339),
        remote_only_bytes: totals.absent_bytes,
        pending_bytes: totals.pending_bytes,
        survives: verdict.survives,
        levels: levels(&repository.packs, &outlook),
        uptime_s: lanes.started.elapsed().as_secs(),
        budgets: Budgets { proactive: settings.repair_budget, keepalive: settings.keepalive_budget },
        yearly_loss: yearly_loss(&assessment, &settings),
        members: circle.member_count(),
        cluster_size: neighbours.len() + 1,
        clusters,
        online: neighbours.iter().filter(|peer| peer.is_online).count() + 1,
        files: snapshot.as_ref().map_or(0, |snapshot| snapshot.files),
        bytes: snapshot.as_ref().map_or(0, |snapshot| snapshot.bytes),
        stored_bytes: store.stored_bytes(None),
        leaving_bytes: cluster.holder.shedder.excess_bytes(),
        repair: repair(master_subject, facts.health.short_packs as u64, &activity),
        cluster: activity,
        successors: stewards.collect(),
        master,
        offer_bytes: settings.offer_bytes,
        cache_bytes: totals.cached_bytes,
        ignored_bytes: totals.ignored_bytes,
        network: network(base),
        traffic: traffic(lanes),
        sources: assessment.sources.iter().filter(|source| source.is_kept).map(source).collect(),
        conflicts: conflicts.iter().map(|path| printable(path)).collect(),
        upgrades: upgrades(base)?,
        warnings: warnings(&assessment, &circumstances, &workers),
        workers,
    })
}

fn rfc_3339(seconds: i64) -> String {
    local(Time { seconds, nanos: 0 }).strftime("%Y-%m-%dT%H:%M:%S%:z").to_string()
}

fn yearly_loss(assessment: &Assessment, settings: &Settings) -> Option<f64> {
    let health = &assessment.facts.health;
    if health.packs == 0 {
        return None;
    }
    if health.is_at_risk() {
        return Some(1.0);
    }
    let exposure = Exposure {
        holders: assessment.holders.count,
        fragments: health.weakest_fragments,
        survives: assessment.verdict.survives,
        packs: health.packs,
        typical_downtime: settings.typical_downtime,
        lifetime: LIFETIME,
    };
    Some(exposure.loss_within_a_year().0)
}

fn levels(known: &Packs, outlook: &Outlook) -> Vec<Level> {
    let mut packs = BTreeMap::<isize, u64>::new();
    known.each_in_use(|pack, state| {
        if !state.is_written_off {
            let spare = outlook.fragments(pack, state).len() as isize - isize::from(pack.needed);
            *packs.entry(spare.max(-1)).or_default() += 1;
        }
    });
    packs.into_iter().map(|(survives, packs)| Level { survives, packs }).collect()
}

fn network(base: &Foundation) -> Network {
    let crate::net::Network { addresses, nat_timeouts, lanes, .. } = &base.network;
    Network {
        reachable: addresses.is_reachable_from_afar(),
        behind_nat: addresses.is_behind_nat(),
        relays: names_of(&base.circle, addresses.relays()),
        tcp_timeout_s: nat_timeouts.timeout_s(TransportKind::Tcp),
        quic_timeout_s: nat_timeouts.timeout_s(TransportKind::Quic),
        paused: lanes.hold().is_some(),
    }
}

fn traffic(lanes: &Lanes) -> Traffic {
    Traffic {
        backup_sent: lanes.sent(Purpose::Backup),
        restore_received: lanes.received(Purpose::Restore),
        repair_sent: lanes.sent(Purpose::Repair) + lanes.sent(Purpose::Proactive),
        repair_received: lanes.received(Purpose::Repair) + lanes.received(Purpose::Proactive),
        keepalive_sent: lanes.sent_for_keepalives(),
        proactive_sent: lanes.sent(Purpose::Proactive),
        proactive_received: lanes.received(Purpose::Proactive),
        audit_sent: lanes.sent(Purpose::Audit),
        audit_received: lanes.received(Purpose::Audit),
    }
}

fn source(state: &SourceState) -> Source {
    Source {
        path: state.path.clone(),
        destination: state.destination.clone(),
        age_s: state.age.map(|age| age.as_secs()),
        problem: state.problem.clone(),
    }
}

fn upgrades(base: &Foundation) -> Result<Vec<Upgrade>> {
    let mut upgrades = Vec::new();
    for peer in base.peers.own_holders() {
        let Some(release) = base.circle.release_of(peer.device)? else { continue };
        let needed_to: Vec<_> = release.lacking().into_iter().map(|feature| feature.benefit().to_owned()).collect();
        if !needed_to.is_empty() {
            upgrades.push(Upgrade { name: peer.name, version: release.version, needed_to });
        }
    }
    upgrades.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(upgrades)
}

pub fn peers(parts: &Parts) -> Vec<Peer> {
    let Foundation { circle, peers, network, store, .. } = &parts.base;
    let mut holds_bytes = HashMap::<_, u64>::new();
    parts.repository.packs.each_in_use(|pack, state| {
        for holding in state.holdings.iter().filter(|holding| holding.is_good()) {
            *holds_bytes.entry(holding.device).or_default() += u64::from(pack.fragment_length());
        }
    });
    let presences: HashMap<_, _> = peers.presences().into_iter().collect();
    let describe = |peer: circle::Peer| {
        let connection = network.connections.get(peer.device).filter(|_| peer.is_online);
        let connection = connection.as_ref();
        let refusal = peer.problem.as_ref().map(ToString::to_string);
        let transport = connection.map(|connection| connection.route.transport);
        let keepalive = connection.map(|connection| connection.keepalive_interval()).unwrap_or_default();
        Peer {
            id: peer.device.to_string(),
            version: circle.release_of(peer.device).ok().flatten().map(|release| release.version),
            timeline: presences.get(&peer.device).map(timeline).unwrap_or_default(),
            same_cluster: is_neighbour(circle, &peer),
            online: connection.is_some(),
            path: transport.map(|way| if way == TransportKind::Relay { "relay" } else { "direct" }.into()),
            transport: transport.filter(|&way| way != TransportKind::Relay).map(|way| way.name().into()),
            obstacle: refusal.or(peer.obstacle).filter(|_| transport.is_none()),
            availability: peer.availability.0,
            gone_probability: peer.gone.0,
            away_s: (peer.away + peer.unheard).as_secs(),
            holds_bytes: holds_bytes.get(&peer.device).copied().unwrap_or_default(),
            held_bytes: store.stored_bytes(Some(peer.owner)),
            keepalive_s: keepalive.as_secs_f64().round() as u64,
            nat_timeout_s: connection.and_then(|connection| network.nat_timeouts.timeout_on_s(connection)),
            offer_bytes: peer.card.as_ref().map_or(0, |card| card.offer_bytes),
            site: peer.card.and_then(|card| card.site.clone()),
            name: peer.name,
        }
    };
    let mut described: Vec<_> = peers.acquaintances().into_iter().map(describe).collect();
    described.sort_by(|a, b| a.name.cmp(&b.name));
    described
}

fn is_neighbour(circle: &Circle, peer: &circle::Peer) -> bool {
    let clusters = &circle.roster().clusters;
    clusters.homes(circle.own_owner()).any(|home| clusters.lives_in(peer.owner, home))
}

fn timeline(presence: &Presence) -> Vec<Stretch> {
    let present = (presence.away + presence.unheard, presence.session);
    let past = presence.absences.iter().rev().map(|absence| (absence.length, absence.session));
    let mut stretches = Vec::new();
    for (away, session) in std::iter::once(present).chain(past) {
        stretches.push(Stretch { online: false, seconds: away.as_secs_f64() });
        stretches.push(Stretch { online: true, seconds: session.as_secs_f64() });
    }
    stretches.retain(|stretch| stretch.seconds > 0.0);
    stretches
}
