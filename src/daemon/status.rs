//! What `status` and `peers` report. The field names are those of the JSON, and are only ever added to.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Running;
use super::assessment::{Assessment, Scope, assess};
use super::node::Node;
use super::sentences::Wording;
use super::warnings::{Upgrade, repair, upgrades, warnings};
use crate::backup::history::local;
use crate::backup::outlook::Outlook;
use crate::backup::remote::Remote;
use crate::backup::sources::SourceReport;
use crate::cluster::Activity;
use crate::disk::files::path_in;
use crate::disk::files::shown;
use crate::format::text::printable;
use crate::format::tree::Time;
use crate::format::wire::Purpose;
use crate::net::address::{Transport, peer_of};
use crate::policy::durability::{Exposure, LIFETIME};
use crate::policy::presence::Presence;
use crate::policy::verdict::State;

const MAX_CONFLICTS: usize = 100;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub addresses: Vec<String>,
    pub mounted: bool,
    pub folder: Option<String>,
    pub state: State,
    /// The same, whatever the problems of kept imports.
    pub folder_state: State,
    /// The state in a sentence.
    pub summary: String,
    /// The one thing to do next, in a sentence.
    pub next_step: Option<String>,
    /// The newest snapshot can be fetched from those who are online.
    pub readable_now: bool,
    /// Since holders last confirmed it.
    pub confirmed_s: Option<u64>,
    /// RFC 3339.
    pub last_safe: Option<String>,
    pub remote_only_bytes: u64,
    pub pending_bytes: u64,
    pub survives: usize,
    pub levels: Vec<Level>,
    /// The estimated chance that the holders lose part of the backup within a year. None without a backup.
    pub yearly_loss: Option<f64>,
    pub members: usize,
    /// Of this device's cluster, without the holders that it has borrowed.
    pub cluster_size: usize,
    pub online: usize,
    pub clusters: usize,
    pub master: String,
    pub successors: Vec<String>,
    /// What repair is doing, in a sentence.
    pub repair: String,
    pub cluster: Activity,
    /// In the newest snapshot.
    pub files: u64,
    pub bytes: u64,
    pub stored_bytes: u64,
    pub offer_bytes: u64,
    /// The part of `stored_bytes` beyond the offer, which is being moved to other holders.
    pub leaving_bytes: u64,
    pub cache_bytes: u64,
    pub ignored_bytes: u64,
    pub traffic: Traffic,
    pub uptime_s: u64,
    pub budgets: Budgets,
    pub network: Network,
    pub sources: Vec<Source>,
    /// The paths of second versions, up to a limit.
    pub conflicts: Vec<String>,
    pub upgrades: Vec<Upgrade>,
    pub warnings: Vec<String>,
}

/// How many of this owner's packs outlive the loss of how many holders. Below zero, they cannot be read now.
#[derive(Debug, Serialize, Deserialize)]
pub struct Level {
    pub survives: isize,
    pub packs: u64,
}

/// In bytes a second.
#[derive(Debug, Serialize, Deserialize)]
pub struct Budgets {
    pub proactive: u64,
    pub keepalive: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Stretch {
    pub online: bool,
    pub seconds: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Network {
    /// Whether a machine on another network has a way to this one, as far as is known.
    pub reachable: bool,
    pub behind_nat: bool,
    /// The members that relay to this one.
    pub relays: Vec<String>,
    pub tcp_timeout_s: Option<u32>,
    pub quic_timeout_s: Option<u32>,
    pub paused: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub backup_sent: u64,
    pub restore_received: u64,
    pub repair_sent: u64,
    pub repair_received: u64,
    pub keepalive_sent: u64,
    /// The part of repair that is paced by the budget.
    pub proactive_sent: u64,
    pub proactive_received: u64,
    pub audit_sent: u64,
    pub audit_received: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Source {
    pub path: String,
    pub destination: String,
    /// Since the start of the last import without a problem.
    pub age_s: Option<u64>,
    /// The first one of the last import.
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub id: String,
    /// Of kithfs, when this device last met it.
    pub version: Option<String>,
    pub site: Option<String>,
    /// False for a holder that one of the two clusters has borrowed.
    pub same_cluster: bool,
    pub online: bool,
    pub path: Option<String>,
    pub transport: Option<String>,
    /// Why it cannot be reached.
    pub obstacle: Option<String>,
    pub availability: f64,
    pub gone_probability: f64,
    /// Counted only while this device was running.
    pub away_s: u64,
    pub keepalive_s: u64,
    pub nat_timeout_s: Option<u32>,
    pub offer_bytes: u64,
    /// What it holds for this owner.
    pub holds_bytes: u64,
    /// What this device holds for its owner.
    pub held_bytes: u64,
    /// Newest first, in the time that this device was running.
    pub timeline: Vec<Stretch>,
}

fn is_neighbour(remote: &Remote, peer: &crate::net::Peer) -> bool {
    let clusters = &remote.net.circle.roster().clusters;
    clusters.homes(remote.keys.owner).any(|home| clusters.lives_in(peer.owner, home))
}

fn timeline(presence: &Presence) -> Vec<Stretch> {
    let past = presence.absences.iter().rev().map(|absence| (absence.length, absence.session));
    let all = [(presence.away + presence.unheard, presence.session)].into_iter().chain(past);
    let all = all.flat_map(|(away, session)| [(false, away), (true, session)]).filter(|(_, length)| !length.is_zero());
    all.map(|(online, length)| Stretch { online, seconds: length.as_secs_f64() }).collect()
}

fn levels(remote: &Remote, outlook: &Outlook) -> Vec<Level> {
    let mut packs = BTreeMap::<isize, u64>::new();
    remote.ledger.each_pack(|pack, state| {
        let survives = (outlook.fragments(pack, state).len() as isize - isize::from(pack.needed)).max(-1);
        (!state.is_written_off).then(|| *packs.entry(survives).or_default() += 1);
    });
    packs.into_iter().map(|(survives, packs)| Level { survives, packs }).collect()
}

pub fn peers(remote: &Remote) -> Vec<Peer> {
    let mut holds = HashMap::<_, u64>::new();
    remote.ledger.each_pack(|pack, state| {
        state
            .holdings
            .iter()
            .filter(|it| it.is_good())
            .for_each(|it| *holds.entry(it.device).or_default() += u64::from(pack.fragment_length()));
    });
    let presences: HashMap<_, _> = remote.net.presences().into_iter().collect();
    let describe = |peer: crate::net::Peer| {
        let transport = peer.connection.as_ref().map(|it| it.route.transport);
        Peer {
            id: peer.device.to_string(),
            version: remote.net.circle.release_of(peer.device).ok().flatten().map(|release| release.version),
            timeline: presences.get(&peer.device).map(timeline).unwrap_or_default(),
            same_cluster: is_neighbour(remote, &peer),
            online: peer.connection.is_some(),
            path: transport.map(|it| if it == Transport::Relay { "relay" } else { "direct" }.into()),
            transport: transport.filter(|&it| it != Transport::Relay).map(|it| it.name().into()),
            obstacle: peer.problem.or(peer.obstacle).filter(|_| transport.is_none()),
            availability: peer.availability.0,
            gone_probability: peer.gone.0,
            away_s: (peer.away + peer.unheard).as_secs(),
            holds_bytes: holds.get(&peer.device).copied().unwrap_or_default(),
            held_bytes: remote.store.stored_bytes(Some(peer.owner)),
            keepalive_s: peer.connection.as_ref().map_or(0, |it| it.pulse.lock().interval.as_secs_f64().round() as u64),
            nat_timeout_s: peer.connection.as_ref().and_then(|it| remote.net.nat_timeout_on(it)),
            offer_bytes: peer.card.as_ref().map_or(0, |card| card.offer_bytes),
            site: peer.card.and_then(|card| card.site),
            name: peer.name,
        }
    };
    let mut peers: Vec<_> = remote.net.acquaintances().into_iter().map(describe).collect();
    peers.sort_by(|a, b| a.name.cmp(&b.name));
    peers
}

pub(super) fn wording<'a>(node: &'a Node, running: &Running, assessment: &'a Assessment) -> Wording<'a> {
    let remote = &node.remote;
    let Outlook { holders, plan, .. } = &assessment.outlook;
    let hold = remote.net.lanes.hold().map(|hold| hold.to_string());
    let problem = running.uploader.rounds.borrow().problem.clone();
    let shortage = || holders.is_empty().then(|| remote.shortage(plan.data.needed, 0).to_string());
    Wording { remote, assessment, waiting: hold.or(problem).or_else(shortage) }
}

fn source(report: &SourceReport) -> Source {
    Source {
        path: shown(path_in(&report.import.source)),
        destination: report.import.destination.to_string(),
        age_s: report.facts.age.map(|age| age.as_secs()),
        problem: report.problem.clone(),
    }
}

pub fn status(node: &Node, running: &Running) -> Result<Status> {
    let remote = &node.remote;
    let lanes = &remote.net.lanes;
    let assessment = assess(node, running, Scope::Everything)?;
    let Assessment { facts, verdict, outlook, totals, snapshot, record, .. } = &assessment;
    let health = &facts.health;
    let wording = wording(node, running, &assessment);
    let mut peers = remote.net.peers();
    peers.retain(|peer| is_neighbour(remote, peer));
    let clusters = remote.net.circle.roster().clusters.count();
    let suffix = peer_of(remote.keys.device).map(|peer| format!("/p2p/{peer}")).unwrap_or_default();
    let rfc_3339 = |seconds| local(Time { seconds, nanos: 0 }).strftime("%Y-%m-%dT%H:%M:%S%:z").to_string();
    let mut stewards = node.cluster.stewards().into_iter().map(|device| remote.net.circle.roster().name_of(device));
    let (master, (activity, is_master)) =
        (stewards.next().unwrap_or_else(|| remote.keys.name.clone()), node.cluster.activity());
    let relays = remote.net.whereabouts.borrow().relays.clone();
    let exposure = Exposure {
        holders: outlook.holders.len(),
        fragments: health.weakest_fragments,
        survives: verdict.survives,
        packs: health.packs,
        typical_downtime: remote.settings().typical_downtime,
        lifetime: LIFETIME,
    };
    Ok(Status {
        name: remote.keys.name.clone(),
        addresses: remote.net.addresses().into_iter().map(|address| address + &suffix).collect(),
        mounted: running.mount.get().is_some_and(|mount| mount.is_mounted()),
        folder: running.mount_path.as_deref().map(shown),
        summary: wording.summary(),
        next_step: wording.next_step(),
        state: verdict.state,
        folder_state: verdict.folder_state,
        readable_now: verdict.is_readable_now,
        confirmed_s: verdict.confirmed_age.map(|age| age.as_secs()),
        last_safe: record.last_safe_s.map(rfc_3339),
        remote_only_bytes: totals.absent_bytes,
        pending_bytes: totals.pending_bytes,
        survives: verdict.survives,
        levels: levels(remote, outlook),
        uptime_s: lanes.started.elapsed().as_secs(),
        budgets: Budgets { proactive: remote.settings().repair_budget, keepalive: remote.settings().keepalive_budget },
        yearly_loss: (health.packs > 0)
            .then(|| if health.is_at_risk() { 1.0 } else { exposure.loss_within_a_year().0 }),
        members: remote.net.member_count(),
        cluster_size: peers.len() + 1,
        clusters,
        online: peers.iter().filter(|peer| peer.connection.is_some()).count() + 1,
        files: snapshot.as_ref().map_or(0, |snapshot| snapshot.files()),
        bytes: snapshot.as_ref().map_or(0, |snapshot| snapshot.bytes()),
        stored_bytes: remote.store.stored_bytes(None),
        leaving_bytes: node.cluster.excess_bytes(),
        repair: repair(&master, is_master, &activity, health),
        cluster: activity,
        successors: stewards.collect(),
        master,
        offer_bytes: remote.settings().offer_bytes,
        cache_bytes: totals.cached_bytes,
        ignored_bytes: totals.ignored_bytes,
        network: Network {
            reachable: remote.net.is_reachable_from_afar(),
            behind_nat: remote.net.is_behind_nat(),
            relays: relays.into_keys().map(|device| remote.net.circle.roster().name_of(device)).collect(),
            tcp_timeout_s: remote.net.nat_timeout(Transport::Tcp),
            quic_timeout_s: remote.net.nat_timeout(Transport::Quic),
            paused: lanes.hold().is_some(),
        },
        traffic: Traffic {
            backup_sent: lanes.sent(Purpose::Backup),
            restore_received: lanes.received(Purpose::Restore),
            repair_sent: lanes.sent(Purpose::Repair) + lanes.sent(Purpose::Proactive),
            repair_received: lanes.received(Purpose::Repair) + lanes.received(Purpose::Proactive),
            keepalive_sent: lanes.keepalive_sent.load(Ordering::Relaxed),
            proactive_sent: lanes.sent(Purpose::Proactive),
            proactive_received: lanes.received(Purpose::Proactive),
            audit_sent: lanes.sent(Purpose::Audit),
            audit_received: lanes.received(Purpose::Audit),
        },
        sources: assessment.sources.iter().filter(|report| report.is_kept).map(source).collect(),
        conflicts: running
            .uploader
            .folder
            .volume
            .conflicts(MAX_CONFLICTS)?
            .iter()
            .map(|path| printable(path))
            .collect(),
        upgrades: upgrades(remote)?,
        warnings: warnings(node, running, &wording)?,
    })
}
