//! Fills in the reports of `status` and `peers` from the device.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering;

use anyhow::Result;

use super::assessment::{Assessment, SourceState};
use super::gather::{Scope, assess_with_outlook, circumstances, names_of};
use super::report::{Budgets, Level, Network, Peer, Source, Status, Stretch, Traffic, Upgrade, WorkerReport};
use super::sentences::{Wording, repair};
use super::warnings::warnings;
use crate::backup::history::local;
use crate::backup::outlook::Outlook;
use crate::backup::remote::Remote;
use crate::control::parts::Parts;
use crate::disk::files::shown;
use crate::format::text::printable;
use crate::format::tree::Time;
use crate::format::wire::Purpose;
use crate::net::Net;
use crate::net::address::{Transport, peer_of};
use crate::policy::durability::{Exposure, LIFETIME};
use crate::policy::presence::Presence;
use crate::settings::Settings;

const MAX_CONFLICTS: usize = 100;

pub fn status(parts: &Parts) -> Result<Status> {
    let running = parts.running()?;
    let Parts { remote, cluster, .. } = parts;
    let net = &remote.net;
    let settings = remote.settings();
    let (assessment, outlook) = assess_with_outlook(parts, Scope::Everything)?;
    let Assessment { facts, verdict, totals, snapshot, .. } = &assessment;
    let circumstances = circumstances(parts, &outlook, &facts.health)?;
    let wording = Wording(&assessment);

    let mut neighbours = net.peers();
    neighbours.retain(|peer| is_neighbour(remote, peer));
    let clusters = net.circle.roster().clusters.count();
    let suffix = peer_of(remote.keys.device).map(|peer| format!("/p2p/{peer}")).unwrap_or_default();
    let mut stewards = names_of(remote, cluster.stewards()).into_iter();
    let master = stewards.next().unwrap_or_else(|| remote.keys.name.clone());
    let (activity, is_master) = cluster.activity();
    let master_subject = if is_master { "this machine" } else { &master };
    let conflicts = running.uploader.folder.volume.conflicts(MAX_CONFLICTS)?;
    let worker_states = (running.worker_states)();
    let workers: Vec<_> = worker_states.into_iter().map(|(name, state)| WorkerReport::new(name, state)).collect();
    Ok(Status {
        name: remote.keys.name.clone(),
        addresses: net.addresses().into_iter().map(|address| address + &suffix).collect(),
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
        levels: levels(remote, &outlook),
        uptime_s: net.lanes.started.elapsed().as_secs(),
        budgets: Budgets { proactive: settings.repair_budget, keepalive: settings.keepalive_budget },
        yearly_loss: yearly_loss(&assessment, &settings),
        members: net.member_count(),
        cluster_size: neighbours.len() + 1,
        clusters,
        online: neighbours.iter().filter(|peer| peer.connection.is_some()).count() + 1,
        files: snapshot.as_ref().map_or(0, |snapshot| snapshot.files),
        bytes: snapshot.as_ref().map_or(0, |snapshot| snapshot.bytes),
        stored_bytes: remote.store.stored_bytes(None),
        leaving_bytes: cluster.excess_bytes(),
        repair: repair(master_subject, facts.health.short_packs as u64, &activity),
        cluster: activity,
        successors: stewards.collect(),
        master,
        offer_bytes: settings.offer_bytes,
        cache_bytes: totals.cached_bytes,
        ignored_bytes: totals.ignored_bytes,
        network: network(remote),
        traffic: traffic(net),
        sources: assessment.sources.iter().filter(|source| source.is_kept).map(source).collect(),
        conflicts: conflicts.iter().map(|path| printable(path)).collect(),
        upgrades: upgrades(net)?,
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

fn levels(remote: &Remote, outlook: &Outlook) -> Vec<Level> {
    let mut packs = BTreeMap::<isize, u64>::new();
    remote.ledger.each_pack(|pack, state| {
        if !state.is_written_off {
            let spare = outlook.fragments(pack, state).len() as isize - isize::from(pack.needed);
            *packs.entry(spare.max(-1)).or_default() += 1;
        }
    });
    packs.into_iter().map(|(survives, packs)| Level { survives, packs }).collect()
}

fn network(remote: &Remote) -> Network {
    let net = &remote.net;
    let relays = net.whereabouts.borrow().relays.clone();
    Network {
        reachable: net.is_reachable_from_afar(),
        behind_nat: net.is_behind_nat(),
        relays: names_of(remote, relays.into_keys()),
        tcp_timeout_s: net.nat_timeout(Transport::Tcp),
        quic_timeout_s: net.nat_timeout(Transport::Quic),
        paused: net.lanes.hold().is_some(),
    }
}

fn traffic(net: &Net) -> Traffic {
    let lanes = &net.lanes;
    Traffic {
        backup_sent: lanes.sent(Purpose::Backup),
        restore_received: lanes.received(Purpose::Restore),
        repair_sent: lanes.sent(Purpose::Repair) + lanes.sent(Purpose::Proactive),
        repair_received: lanes.received(Purpose::Repair) + lanes.received(Purpose::Proactive),
        keepalive_sent: lanes.keepalive_sent.load(Ordering::Relaxed),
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

fn upgrades(net: &Net) -> Result<Vec<Upgrade>> {
    let mut upgrades = Vec::new();
    for peer in net.peers() {
        let Some(release) = net.circle.release_of(peer.device)? else { continue };
        let needed_to: Vec<_> = release.lacking().into_iter().map(|feature| feature.benefit().to_owned()).collect();
        if !needed_to.is_empty() {
            upgrades.push(Upgrade { name: peer.name, version: release.version, needed_to });
        }
    }
    upgrades.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(upgrades)
}

pub fn peers(remote: &Remote) -> Vec<Peer> {
    let net = &remote.net;
    let mut holds_bytes = HashMap::<_, u64>::new();
    remote.ledger.each_pack(|pack, state| {
        for holding in state.holdings.iter().filter(|holding| holding.is_good()) {
            *holds_bytes.entry(holding.device).or_default() += u64::from(pack.fragment_length());
        }
    });
    let presences: HashMap<_, _> = net.presences().into_iter().collect();
    let describe = |peer: crate::net::Peer| {
        let connection = peer.connection.as_ref();
        let transport = connection.map(|connection| connection.route.transport);
        let keepalive = connection.map(|connection| connection.pulse.lock().interval).unwrap_or_default();
        Peer {
            id: peer.device.to_string(),
            version: net.circle.release_of(peer.device).ok().flatten().map(|release| release.version),
            timeline: presences.get(&peer.device).map(timeline).unwrap_or_default(),
            same_cluster: is_neighbour(remote, &peer),
            online: connection.is_some(),
            path: transport.map(|way| if way == Transport::Relay { "relay" } else { "direct" }.into()),
            transport: transport.filter(|&way| way != Transport::Relay).map(|way| way.name().into()),
            obstacle: peer.problem.or(peer.obstacle).filter(|_| transport.is_none()),
            availability: peer.availability.0,
            gone_probability: peer.gone.0,
            away_s: (peer.away + peer.unheard).as_secs(),
            holds_bytes: holds_bytes.get(&peer.device).copied().unwrap_or_default(),
            held_bytes: remote.store.stored_bytes(Some(peer.owner)),
            keepalive_s: keepalive.as_secs_f64().round() as u64,
            nat_timeout_s: connection.and_then(|connection| net.nat_timeout_on(connection)),
            offer_bytes: peer.card.as_ref().map_or(0, |card| card.offer_bytes),
            site: peer.card.and_then(|card| card.site),
            name: peer.name,
        }
    };
    let mut peers: Vec<_> = net.acquaintances().into_iter().map(describe).collect();
    peers.sort_by(|a, b| a.name.cmp(&b.name));
    peers
}

fn is_neighbour(remote: &Remote, peer: &crate::net::Peer) -> bool {
    let clusters = &remote.net.circle.roster().clusters;
    clusters.homes(remote.keys.owner).any(|home| clusters.lives_in(peer.owner, home))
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
