//! What `status` and `peers` report. The field names are those of the JSON, and are only ever added to.

use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Running;
use super::node::Node;
use crate::backup::history::local;
use crate::backup::import::path_in;
use crate::backup::outlook::{Health, Outlook};
use crate::backup::remote::Remote;
use crate::cluster::PING_EVERY;
use crate::disk::files::shown;
use crate::format::text::{count, size};
use crate::format::tree::Time;
use crate::net::address::peer_of;
use crate::volume::Totals;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Safe,
    Pending,
    Degraded,
    AtRisk,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub addresses: Vec<String>,
    pub mounted: bool,
    pub folder: Option<String>,
    pub state: State,
    /// The state in a sentence.
    pub summary: String,
    pub pending_bytes: u64,
    pub survives: usize,
    pub members: usize,
    pub online: usize,
    /// In the newest snapshot.
    pub files: u64,
    pub bytes: u64,
    pub stored_bytes: u64,
    pub offer_bytes: u64,
    pub cache_bytes: u64,
    pub ignored_bytes: u64,
    pub traffic: Traffic,
    pub sources: Vec<Source>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
    backup_sent: u64,
    restore_received: u64,
    repair_sent: u64,
    repair_received: u64,
    keepalive_sent: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Source {
    pub path: String,
    pub destination: String,
    /// Since the start of the last import without a problem.
    pub age_s: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub id: String,
    pub online: bool,
    pub path: Option<String>,
    pub availability: f64,
    pub gone_probability: f64,
    /// Counted only while this device was running.
    pub away_s: u64,
    pub keepalive_s: u64,
    pub nat_timeout_s: Option<u64>,
    pub offer_bytes: u64,
}

pub fn peers(remote: &Remote) -> Vec<Peer> {
    let typical_downtime = remote.settings().typical_downtime;
    let describe = |peer: crate::net::Peer| Peer {
        id: peer.device.to_string(),
        online: peer.connection.is_some(),
        path: peer.connection.map(|_| "direct".into()),
        availability: peer.presence.availability().0,
        gone_probability: peer.presence.gone_probability(typical_downtime).0,
        away_s: peer.presence.away.as_secs(),
        keepalive_s: PING_EVERY.as_secs(),
        nat_timeout_s: None,
        offer_bytes: peer.card.map_or(0, |card| card.offer_bytes),
        name: peer.name,
    };
    let mut peers: Vec<_> = remote.net.peers().into_iter().map(describe).collect();
    peers.sort_by(|a, b| a.name.cmp(&b.name));
    peers
}

pub fn status(node: &Node, running: &Running) -> Result<Status> {
    let (remote, traffic) = (&node.remote, &node.remote.net.traffic);
    // In this order: a snapshot counts as published only after its head is in the ledger.
    let (totals, outlook) = (running.uploader.folder.volume.totals(), remote.outlook());
    let (health, peers, snapshot) =
        (remote.health(&outlook)?, remote.net.peers(), remote.newest_snapshot().ok().flatten());
    let state = match () {
        () if health.is_at_risk() => State::AtRisk,
        () if totals.changed > totals.published || !health.is_head_stored() || outlook.holders.is_empty() => {
            State::Pending
        }
        () if health.is_short() => State::Degraded,
        () => State::Safe,
    };
    let waiting = running.uploader.rounds.borrow().problem.clone();
    let waiting = waiting
        .or_else(|| outlook.holders.is_empty().then(|| remote.shortage(outlook.plan.data.needed, 0).to_string()));
    let mut warnings = warnings(node, running, &outlook)?;
    warnings.extend(waiting.iter().map(|cause| format!("the backup is waiting: {cause}")));
    let suffix = peer_of(remote.keys.device).map(|peer| format!("/p2p/{peer}")).unwrap_or_default();
    let source = |source: crate::backup::sources::Source| Source {
        path: shown(path_in(&source.import.source)),
        destination: source.import.destination.to_string(),
        age_s: source.current_at.map(|at| SystemTime::from(at).elapsed().unwrap_or(Duration::ZERO).as_secs()),
    };
    Ok(Status {
        name: remote.keys.name.clone(),
        addresses: node.addresses().into_iter().map(|address| address + &suffix).collect(),
        mounted: running.mount.as_ref().is_some_and(|mount| mount.is_mounted()),
        folder: running.mount.as_ref().map(|mount| shown(&mount.path)),
        summary: summary(state, &totals, &health, snapshot.as_ref().map(|snapshot| snapshot.time)),
        state,
        pending_bytes: totals.pending_bytes,
        survives: health.survives,
        members: peers.len() + 1,
        online: peers.iter().filter(|peer| peer.connection.is_some()).count() + 1,
        files: snapshot.as_ref().map_or(0, |snapshot| snapshot.files()),
        bytes: snapshot.as_ref().map_or(0, |snapshot| snapshot.bytes()),
        stored_bytes: remote.store.stored_bytes(),
        offer_bytes: remote.settings().offer_bytes,
        cache_bytes: totals.cached_bytes,
        ignored_bytes: totals.ignored_bytes,
        traffic: Traffic {
            backup_sent: traffic.backup_sent.load(Ordering::Relaxed),
            restore_received: traffic.restore_received.load(Ordering::Relaxed),
            repair_sent: traffic.repair_sent.load(Ordering::Relaxed),
            repair_received: traffic.repair_received.load(Ordering::Relaxed),
            keepalive_sent: traffic.keepalive_sent.load(Ordering::Relaxed),
        },
        sources: running.sources.kept()?.into_iter().map(source).collect(),
        warnings,
    })
}

fn summary(state: State, totals: &Totals, health: &Health, taken: Option<Time>) -> String {
    let today = local(SystemTime::now().into()).date();
    let when =
        taken.map(local).map(|it| it.strftime(if it.date() == today { "%H:%M" } else { "%Y-%m-%d %H:%M" }).to_string());
    let (machines, losses) = (count(health.holders, "other machine"), health.survives);
    let margin = match losses {
        0 if health.holders == 1 => "that one must not fail together with this one".into(),
        0 => "none of them may fail together with this one".into(),
        _ => format!("any {losses} of them can fail"),
    };
    match (state, when) {
        (State::AtRisk, _) if health.missing_files > 0 => {
            format!(
                "At risk. The content of {} is neither here nor on holders; `kithfs verify` names them.",
                count(health.missing_files, "file")
            )
        }
        (State::AtRisk, _) if health.lost_packs > 0 => {
            "At risk. Holders have lost part of the backup; what is on this machine will be uploaded again.".into()
        }
        (State::AtRisk, _) => "At risk. Part of the backup is on no holder that has answered so far.".into(),
        (State::Pending, when) => {
            let what = if totals.pending_bytes > 0 {
                format!("{} is", size(totals.pending_bytes))
            } else {
                "The latest changes are".into()
            };
            match when.filter(|_| health.is_head_stored()) {
                Some(when) => format!("Pending. {what} not backed up yet; the last snapshot is from {when}."),
                None if totals.changed == 0 => "Pending. No other machine offers space for a backup yet.".into(),
                None => format!("Pending. {what} not backed up yet."),
            }
        }
        (_, None) => "Safe. Nothing has been saved in the folder yet.".into(),
        (State::Degraded, Some(when)) => format!(
            "Degraded. Everything up to {when} can be restored, but it has less redundancy than it should: it is on {machines}, and {margin}."
        ),
        (State::Safe, Some(when)) => format!("Safe. Everything up to {when} is on {machines}; {margin}."),
    }
}

fn warnings(node: &Node, running: &Running, outlook: &Outlook) -> Result<Vec<String>> {
    let (remote, settings, notes) = (&node.remote, node.remote.settings(), node.remote.ledger.notes());
    let mut all = running.workers.failures();
    all.extend(node.config_problem.lock().iter().map(|problem| format!("the settings were not reloaded: {problem}")));
    all.extend(remote.store.problem());
    let unmounted = running.mount.iter().filter(|mount| !mount.is_mounted());
    all.extend(unmounted.map(|mount| format!("{} was unmounted; restart the daemon to mount it", shown(&mount.path))));
    if running.uploader.folder.volume.space()?.is_tight() {
        all.push("the local disk is nearly full; content that is safe on holders is being evicted".into());
    }
    for peer in remote.net.peers() {
        let (name, standing) = (&peer.name, remote.standing(peer.device));
        let is_holder = peer.connection.is_some() && outlook.holders.iter().any(|holder| holder.device == peer.device);
        all.extend(peer.problem.as_ref().map(|problem| format!("{name} will not talk to this machine: {problem}")));
        all.extend(
            notes
                .damage
                .get(&peer.device)
                .map(|&damaged| format!("{name} had {}; run `kithfs verify`", count(damaged, "damaged fragment"))),
        );
        match () {
            () if is_holder && standing.has_no_store => all.push(format!("the store of {name} is not available")),
            () if is_holder && standing.free_bytes < 1 << 20 => all.push(format!("{name} is full, or cannot store")),
            () => {}
        }
    }
    let plan = outlook.plan;
    if outlook.holders.len() >= plan.data.total.into() && plan.availability.0 + 0.005 < settings.availability.0 {
        let [reached, wanted] = [plan.availability, settings.availability].map(|chance| chance.0 * 100.0);
        all.push(format!("with these holders a restore would find enough of them online about {reached:.0}% of the time; the target is {wanted:.0}%"));
    }
    let tips = remote.heads.tips(remote.keys.owner)?;
    for (_, head) in tips.iter().filter(|(signed, _)| Some(signed.id()) != notes.base) {
        let (name, id) = (remote.net.circle.roster().name_of(head.device), head.snapshot);
        all.push(format!("snapshot {id}, made on {name}, has changes that this folder lacks; they are in .snapshots, and are not merged"));
    }
    for source in running.sources.kept()? {
        all.extend(source.problem.map(|problem| {
            format!("the import of {} has a problem: {problem}", shown(path_in(&source.import.source)))
        }));
    }
    Ok(all)
}
