//! The status in words.

use std::time::SystemTime;

use anyhow::Result;

use super::Running;
use super::node::Node;
use super::status::{Source, State};
use crate::backup::history::local;
use crate::backup::outlook::{Health, Outlook};
use crate::backup::sources::complaint;
use crate::cluster::Activity;
use crate::disk::files::shown;
use crate::disk::salvage::attic;
use crate::format::text::{count, size};
use crate::format::tree::Time;
use crate::volume::Totals;

pub fn repair(master: &str, is_master: bool, activity: &Activity, health: &Health) -> String {
    let mut parts =
        vec![format!("{} the master", if is_master { "this machine is".into() } else { format!("{master} is") })];
    let counts = [
        (health.short_packs as u64, "of this folder's packs below target"),
        (activity.short_packs, "below target in the whole cluster"),
        (activity.waiting_packs, "with too few fragments online to rebuild them"),
        (activity.crowded_packs, "waiting for one more holder with room"),
        (activity.rebuilding, "being rebuilt here"),
    ];
    parts.extend(counts.iter().filter(|(packs, _)| *packs > 0).map(|(packs, what)| format!("{packs} {what}")));
    parts.extend((parts.len() == 1).then(|| "nothing needs repair".into()));
    parts.join("; ")
}

pub fn summary(state: State, totals: &Totals, health: &Health, taken: Option<Time>) -> String {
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
        (State::AtRisk, _) if health.is_relearning => {
            "At risk. The database was rebuilt, and the backup has not been checked since.".into()
        }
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
        (_, None) => "Safe. This machine has nothing of its own to back up yet.".into(),
        (State::Degraded, Some(when)) => format!(
            "Degraded. Everything up to {when} can be restored, but it has less redundancy than it should: it is on {machines}, and {margin}."
        ),
        (State::Safe, Some(when)) => format!("Safe. Everything up to {when} is on {machines}; {margin}."),
    }
}

pub fn failing_import(source: &Source) -> String {
    format!("The kept import of {} has a problem, so some of it may not be backed up.", source.path)
}

pub fn warnings(node: &Node, running: &Running, outlook: &Outlook, health: &Health) -> Result<Vec<String>> {
    let remote = &node.remote;
    let settings = remote.settings();
    let mut all = running.workers.failures();
    all.extend(node.config_problem.lock().iter().map(|problem| format!("the settings were not reloaded: {problem}")));
    all.extend(remote.store.problem());
    all.extend(crate::net::clock_problem());
    all.extend(Some(attic(&node.home.state)).filter(|attic| attic.exists()).map(|attic| {
        format!(
            "a damaged database was rebuilt. If {} has a directory called content, changes that were in no snapshot \
             are only there. Delete it once nothing is missing",
            shown(&attic)
        )
    }));
    all.extend(
        remote
            .ledger
            .losses
            .get()
            .has_lost_history
            .then(|| "holders have lost content that older snapshots need; `kithfs verify` lists them".into()),
    );
    let unmounted = running.mount.iter().filter(|mount| !mount.is_mounted());
    all.extend(unmounted.map(|mount| format!("{} was unmounted; restart the daemon to mount it", shown(&mount.path))));
    if running.uploader.folder.volume.space()?.is_tight() {
        all.push("the local disk is nearly full; content that is safe on holders is being evicted".into());
    }
    for peer in remote.net.peers() {
        let (name, standing) = (&peer.name, remote.standing(peer.device));
        let is_holder = peer.connection.is_some() && outlook.holders.iter().any(|holder| holder.device == peer.device);
        all.extend(peer.problem.as_ref().map(|problem| format!("{name} will not talk to this machine: {problem}")));
        let record = remote.ledger.holders.get(peer.device);
        if record.damaged_fragments > 0 {
            all.push(format!(
                "{name} had {}; run `kithfs verify`",
                count(record.damaged_fragments, "damaged fragment")
            ));
        }
        match () {
            () if is_holder && record.is_storeless => all.push(format!("the store of {name} is not available")),
            () if is_holder && standing.free_bytes < 1 << 20 => all.push(format!("{name} is full, or cannot store")),
            () => {}
        }
    }
    if health.short_packs > 0 && outlook.holders.len() < health.largest_target {
        all.push(
            "there are too few holders for the redundancy that older packs had; `kithfs invite` another friend".into(),
        );
    }
    let accused = node.cluster.accused().into_iter().map(|device| remote.net.circle.roster().name_of(device));
    all.extend(accused.map(|name| format!("{name} offered a wrong fragment, and is given no more repairs")));
    if health.short_packs > 0 && remote.is_out_of_room(outlook) {
        all.push(
            "the circle is out of room for more fragments; ask a friend to raise store.offer, or invite another".into(),
        );
    }
    let plan = outlook.plan;
    let is_below_target = plan.availability.0 + 0.005 < settings.availability.0;
    if health.packs > 0 && outlook.holders.len() >= plan.data.total.into() && is_below_target {
        let [reached, wanted] = [plan.availability, settings.availability].map(|chance| chance.0 * 100.0);
        all.push(format!("with these holders a restore would find enough of them online about {reached:.0}% of the time; the target is {wanted:.0}%, and more friends or a machine that stays on would reach it"));
    }
    for source in running.sources.kept()? {
        all.extend(source.problem.map(|problem| complaint(&source.import, &problem)));
    }
    Ok(all)
}
