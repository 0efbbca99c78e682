//! What `status` says beside the verdict.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Running;
use super::node::Node;
use super::sentences::Wording;
use crate::backup::outlook::Health;
use crate::backup::remote::Remote;
use crate::cluster::Activity;
use crate::disk::files::{path_in, shown};
use crate::disk::salvage::attic;
use crate::format::envelope::Topic;
use crate::format::text::{count, duration, names, size};
use crate::policy::verdict::{Cause, SourceTrouble};

/// A machine whose release lacks something that this one uses.
#[derive(Debug, Serialize, Deserialize)]
pub struct Upgrade {
    pub name: String,
    pub version: String,
    /// Each completes "It must upgrade to …".
    pub needed_to: Vec<String>,
}

impl std::fmt::Display for Upgrade {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} runs kithfs {}, and must upgrade to {}", self.name, self.version, names(&self.needed_to))
    }
}

pub fn upgrades(remote: &Remote) -> Result<Vec<Upgrade>> {
    let mut upgrades = Vec::new();
    for peer in remote.net.peers() {
        let Some(release) = remote.net.circle.release_of(peer.device)? else { continue };
        let needed_to: Vec<_> = release.lacking().into_iter().map(|feature| feature.benefit().to_owned()).collect();
        if !needed_to.is_empty() {
            upgrades.push(Upgrade { name: peer.name, version: release.version, needed_to });
        }
    }
    upgrades.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(upgrades)
}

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
    if parts.len() == 1 {
        parts.push("nothing needs repair".into());
    }
    parts.join("; ")
}

pub fn warnings(node: &Node, running: &Running, wording: &Wording) -> Result<Vec<String>> {
    let mut all = of_machine(node, running)?;
    all.extend(of_backup(wording));
    all.extend(of_members(node, wording));
    all.extend(of_redundancy(wording));
    all.extend(wording.waiting.iter().map(|cause| format!("the backup is waiting: {cause}")));
    Ok(all)
}

fn of_machine(node: &Node, running: &Running) -> Result<Vec<String>> {
    let mut all = running.workers.failures();
    all.extend(node.config_problem.lock().iter().map(|problem| format!("the settings were not reloaded: {problem}")));
    all.extend(node.remote.store.problem());
    all.extend(crate::net::clock_problem());
    all.extend(Some(attic(&node.home.state)).filter(|attic| attic.exists()).map(|attic| {
        format!(
            "a damaged database was rebuilt. If {} has a directory called content, changes that were in no snapshot \
             are only there. Delete it once nothing is missing",
            shown(&attic)
        )
    }));
    match (running.mount.get(), &running.mount_path) {
        (Some(mount), _) if !mount.is_mounted() => {
            all.push(format!("{} was unmounted; restart the daemon to mount it", shown(&mount.path)));
        }
        (None, Some(path)) => {
            all.push(format!("{} would look empty, so it is mounted only once a snapshot can be read", shown(path)));
        }
        _ => {}
    }
    if running.uploader.folder.volume.space()?.is_tight() {
        all.push("the local disk is nearly full; content that holders prove to have is being evicted".into());
    }
    Ok(all)
}

/// The causes that the summary may not name.
fn of_backup(wording: &Wording) -> Vec<String> {
    let ledger = &wording.remote.ledger;
    let assessment = wording.assessment;
    let mut all: Vec<_> = assessment.unsaved.listed.iter().map(|unsaved| wording.unsaved_path(unsaved)).collect();
    let unlisted = assessment.unsaved.count - assessment.unsaved.listed.len();
    if unlisted > 0 {
        all.push(format!("{} cannot be backed up either", count(unlisted, "more path")));
    }
    for (at, &cause) in assessment.verdict.causes.iter().enumerate() {
        let is_worth_a_line = match cause {
            Cause::Source(_, trouble) => trouble != SourceTrouble::Unfinished,
            Cause::Weakened(_) | Cause::SetAside | Cause::PruneBlocked | Cause::LaterRecords => true,
            Cause::MissingFiles | Cause::Unheard => at > 0,
            _ => false,
        };
        if is_worth_a_line {
            all.push(wording.matter(cause));
        }
    }
    for source in &assessment.sources {
        let path = shown(path_in(&source.import.source));
        all.extend(
            source.notice.iter().map(|notice| format!("the kept import of {path} has replaced or deleted {notice}")),
        );
    }
    if ledger.losses.get().has_lost_history {
        all.push("holders have lost content that older snapshots need; `kithfs verify` lists them".into());
    }
    let sheltered_bytes = ledger.shelter.read(|shelter| shelter.bytes);
    if sheltered_bytes > 0 && assessment.totals.pin_requests > 0 {
        all.push(format!(
            "{} of ignored files is not on this machine. Holders keep it until it is fetched or deleted, but no new snapshot has it",
            size(sheltered_bytes)
        ));
    }
    all
}

fn of_members(node: &Node, wording: &Wording) -> Vec<String> {
    let remote = wording.remote;
    let outlook = &wording.assessment.outlook;
    let name_of = |device| remote.net.circle.roster().name_of(device);
    let mut all = Vec::new();
    for peer in remote.net.peers() {
        let name = &peer.name;
        let standing = remote.standing(peer.device);
        let record = remote.ledger.holders.get(peer.device);
        let is_holder = peer.connection.is_some() && outlook.holders.iter().any(|holder| holder.device == peer.device);
        all.extend(peer.problem.as_ref().map(|problem| format!("{name} will not talk to this machine: {problem}")));
        if record.damaged_fragments > 0 {
            all.push(format!(
                "{name} had {}; run `kithfs verify`",
                count(record.damaged_fragments, "damaged fragment")
            ));
        }
        if is_holder && record.is_storeless {
            all.push(format!("the store of {name} is not available"));
        } else if is_holder && standing.free_bytes < 1 << 20 {
            all.push(format!("{name} is full, or cannot store"));
        }
        if standing.has_too_many_unnamed {
            all.push(format!(
                "{name} lists more of this backup than the index knows of; the rest counts once it is listed"
            ));
        }
    }
    for device in &wording.assessment.facts.health.silent_holders {
        let age = outlook.witnesses.counted.get(device).and_then(|holder| holder.confirmed_age);
        let since = age.map_or("ever".into(), |age| format!("for {}", duration(age.as_secs())));
        all.push(format!("{} has not confirmed what it holds {since}, so it does not count", name_of(*device)));
    }
    let accused = node.cluster.accused().into_iter().map(name_of);
    all.extend(accused.map(|name| format!("{name} offered a wrong fragment, and is given no more repairs")));
    let mut kinds: Vec<_> =
        remote.envelopes.labels().into_iter().filter(|it| it.topic == Topic::Roster).map(|it| it.kind).collect();
    kinds.sort();
    kinds.dedup();
    if !kinds.is_empty() {
        all.push(format!(
            "this machine passes on records that it cannot read, and must upgrade to use them: {}",
            names(&kinds)
        ));
    }
    all
}

fn of_redundancy(wording: &Wording) -> Vec<String> {
    let health = &wording.assessment.facts.health;
    let outlook = &wording.assessment.outlook;
    let mut all = Vec::new();
    if health.short_packs > 0 && outlook.holders.len() < health.largest_target {
        all.push(
            "there are too few holders for the redundancy that older packs had; `kithfs invite` another friend".into(),
        );
    }
    if health.short_packs > 0 && wording.remote.is_out_of_room(outlook) {
        all.push(
            "the circle is out of room for more fragments; ask a friend to raise store.offer, or invite another".into(),
        );
    }
    let plan = outlook.plan;
    let target = wording.remote.settings().availability;
    let is_below_target = plan.availability.0 + 0.005 < target.0;
    if health.packs > 0 && outlook.holders.len() >= plan.data.total.into() && is_below_target {
        let [reached, wanted] = [plan.availability, target].map(|chance| chance.0 * 100.0);
        all.push(format!(
            "with these holders a restore would find enough of them online about {reached:.0}% of the time; the target \
             is {wanted:.0}%, and more friends or a machine that stays on would reach it"
        ));
    }
    all
}
