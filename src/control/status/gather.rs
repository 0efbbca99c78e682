//! Gathers the facts about the backup from the device, and asks the policy for its verdict.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tokio::time::Instant;

use super::assessment::{
    Assessment, Availability, Circumstances, Holders, Member, MountProblem, NewestSnapshot, SourceState, UnsavedPath,
    UnsavedReason,
};
use crate::circle::{Circle, Peer};
use crate::control::parts::{Parts, Running};
use crate::disk::files::{path_in, shown};
use crate::disk::salvage::set_aside_directory;
use crate::folder::snapshot::{self, Obstacle};
use crate::folder::sources::SourceReport;
use crate::format::envelope::Topic;
use crate::format::ids::DeviceId;
use crate::format::index::Snapshot;
use crate::net::p2p;
use crate::policy::verdict::{Cause, Facts, Verdict, judge};
use crate::repository::history::Health;
use crate::repository::history::naming::local;
use crate::repository::holders::Outlook;
use crate::repository::{Foundation, Repository};
use crate::runtime::Clock;
use crate::volume::inode::Generation;

/// The user is reminded for this long that a lost snapshot was given up.
const ABANDONED_TIP_MEMORY: Duration = Duration::from_secs(14 * 86_400);

/// What a verdict is about.
pub enum Scope {
    Everything,
    /// What was there when `sync` was called, with the health as it was when that had been published.
    Before {
        moment: Instant,
        generation: Generation,
        health: Box<Health>,
    },
}

pub fn assess(parts: &Parts, scope: Scope) -> Result<Assessment> {
    let (assessment, _) = assess_with_outlook(parts, scope)?;
    Ok(assessment)
}

/// Every verdict enters the track record, so that no later status denies a safety that the user was shown.
pub fn assess_with_outlook(parts: &Parts, scope: Scope) -> Result<(Assessment, Outlook)> {
    let Running { folder, track_record, .. } = parts.running()?;
    let Foundation { circle, peers, network, .. } = &parts.base;
    let repository = &parts.repository;
    let clock = parts.base.runtime.clock;
    let settings = parts.base.current_settings();
    let now_s = clock.time().seconds;

    // These are read in the order in which data moves: from a source into the folder, and from there to the holders.
    // So nothing that moves on meanwhile is missed by both looks.
    let since = match &scope {
        Scope::Everything => None,
        Scope::Before { moment, .. } => Some(*moment),
    };
    let sources = folder.sources.reports(since)?;
    let totals = folder.volume.totals();
    let outlook = repository.holders.outlook();
    let (health, has_changes) = match scope {
        Scope::Everything => (repository.health.under(&outlook)?, totals.is_pending()),
        Scope::Before { generation, health, .. } => (*health, totals.published < generation),
    };

    let unsaved = folder.unsaved.get();
    let mut set_aside = names_of(circle, repository.tips.for_folder()?.set_aside.iter().map(|(_, head)| head.device));
    // A tip is set aside for a moment whenever it has arrived and its index has not.
    if health.has_unread_index && health.lacking_online == 0 {
        set_aside.clear();
    }
    let abandoned =
        repository.records.losses.get().abandoned_tip.filter(|(at, _)| clock.age_of(*at) < ABANDONED_TIP_MEMORY);
    let later_writers = repository.history.later_machines();
    let pruning = repository.records.pruning.get();
    let exclusion = peers.exclusion();
    let code = outlook.plan.data;
    track_record.update(|record| record.age(settings.wish(), now_s));
    let facts = Facts {
        health,
        is_excluded: exclusion.is_some(),
        has_holders: !outlook.holders.is_empty(),
        planned_spare: outlook.holders.len().min(code.total.into()).saturating_sub(code.needed.into()),
        has_changes,
        unsaved_paths: unsaved.count,
        sources: sources.iter().map(|source| source.facts.trouble(settings.import_interval)).collect(),
        best_spare: track_record.get().best_spare,
        prune_blocked_for: pruning.obstacle.as_ref().and(pruning.pruned_at).map(|at| clock.age_of(at)),
        has_set_aside: !set_aside.is_empty() || abandoned.is_some(),
        has_later_records: !later_writers.is_empty(),
    };
    let verdict = judge(&facts);
    track_record.update(|record| record.observe(&facts.health, &verdict, now_s));

    let hold = network.lanes.hold().map(|hold| hold.to_string());
    let upload_problem = folder.schedule.rounds().problem;
    let shortage = || outlook.holders.is_empty().then(|| repository.placement.shortage(code.needed, 0).to_string());
    let mount_path = settings.mount_path.unwrap_or_default();
    let assessment = Assessment {
        holders: holders(parts, &outlook, &facts.health, &verdict),
        facts,
        verdict,
        totals,
        is_blank: folder.volume.is_blank()?,
        last_safe_s: track_record.get().last_safe_s,
        snapshot: repository.snapshots.newest().ok().flatten().map(|snapshot| newest_snapshot(&snapshot, clock)),
        sources: sources.into_iter().map(source_state).collect(),
        unsaved: unsaved.listed.iter().map(|unsaved| unsaved_path(unsaved, &mount_path)).collect(),
        set_aside,
        abandoned: abandoned.map(|(_, name)| name),
        later_writers: names_of(circle, later_writers),
        exclusion,
        prune_obstacle: pruning.obstacle,
        is_held: hold.is_some(),
        waiting: hold.or(upload_problem).or_else(shortage),
    };
    Ok((assessment, outlook))
}

pub fn names_of(circle: &Circle, devices: impl IntoIterator<Item = DeviceId>) -> Vec<String> {
    let roster = circle.roster();
    devices.into_iter().map(|device| roster.name_of(device)).collect()
}

fn holders(parts: &Parts, outlook: &Outlook, health: &Health, verdict: &Verdict) -> Holders {
    let circle = &parts.base.circle;
    let sorted_names = |devices: &BTreeSet<DeviceId>| {
        let mut names = names_of(circle, devices.iter().copied());
        names.sort();
        names
    };
    let offline = outlook.holders.iter().filter(|peer| !peer.is_online).map(|peer| peer.device).collect();
    let mut helpers = health.helpers.clone();
    helpers.retain(|&device| circle.roster().is_member(device));
    // Finding out about the room takes a pass over all packs.
    let is_short = health.short_packs > 0 || verdict.causes.contains(&Cause::Short);
    Holders {
        count: outlook.holders.len(),
        offline: sorted_names(&offline),
        silent: sorted_names(&health.silent_holders),
        helpers: sorted_names(&helpers),
        are_out_of_room: is_short && parts.repository.placement.is_out_of_room(outlook),
    }
}

fn newest_snapshot(snapshot: &Snapshot, clock: Clock) -> NewestSnapshot {
    let taken = local(snapshot.time);
    let is_today = taken.date() == local(clock.time()).date();
    let pattern = if is_today { "%H:%M" } else { "%Y-%m-%d %H:%M" };
    NewestSnapshot { taken: taken.strftime(pattern).to_string(), files: snapshot.files(), bytes: snapshot.bytes() }
}

fn source_state(report: SourceReport) -> SourceState {
    SourceState {
        path: shown(path_in(&report.import.source)),
        destination: report.import.destination.to_string(),
        destination_bytes: report.import.destination.to_bytes(),
        is_kept: report.is_kept,
        problem: report.problem,
        notice: report.notice,
        age: report.facts.age,
    }
}

fn unsaved_path(unsaved: &snapshot::UnsavedPath, mount_path: &Path) -> UnsavedPath {
    let reason = match unsaved.obstacle {
        Obstacle::LostContent => UnsavedReason::LostContent,
        Obstacle::TooDeep => UnsavedReason::TooDeep,
    };
    UnsavedPath { path: shown(&mount_path.join(path_in(&unsaved.path))), reason }
}

pub fn circumstances(parts: &Parts, outlook: &Outlook, health: &Health) -> Result<Circumstances> {
    let running = parts.running()?;
    let Foundation { circle, peers, store, envelopes, runtime, .. } = &parts.base;
    let records = &parts.repository.records;
    let salvage_directory = set_aside_directory(&parts.home.state);
    let mount_problem = match (running.mount.get(), &running.mount_path) {
        (Some(mount), _) if !mount.is_mounted() => Some(MountProblem::Unmounted(shown(&mount.path))),
        (None, Some(path)) => Some(MountProblem::WouldLookEmpty(shown(path))),
        _ => None,
    };
    let silence = |&device| {
        let age = outlook.witnesses.counted.get(&device).and_then(|holder| holder.confirmed_age);
        (circle.roster().name_of(device), age)
    };
    let about_roster = envelopes.labels().into_iter().filter(|label| label.topic == Topic::Roster);
    let unreadable_kinds: BTreeSet<_> = about_roster.map(|label| label.kind).collect();
    Ok(Circumstances {
        settings_problem: parts.host.settings_problem(),
        store_problem: store.problem(),
        clock_problem: p2p::clock_problem(runtime.clock),
        salvage_directory: salvage_directory.exists().then(|| shown(&salvage_directory)),
        mount_problem,
        is_disk_tight: running.folder.volume.space()?.is_tight(),
        has_lost_history: records.losses.get().has_lost_history,
        sheltered_bytes: records.shelter.read(|shelter| shelter.bytes),
        members: peers.own_holders().into_iter().map(|peer| member(&parts.repository, outlook, peer)).collect(),
        silences: health.silent_holders.iter().map(silence).collect(),
        accused: names_of(circle, parts.cluster.map.assessor.accused()),
        unreadable_kinds: unreadable_kinds.into_iter().collect(),
        availability: Some(Availability {
            planned: outlook.plan.availability,
            target: parts.base.current_settings().availability,
            planned_holders: outlook.plan.data.total.into(),
        }),
    })
}

fn member(repository: &Repository, outlook: &Outlook, peer: Peer) -> Member {
    let standing = repository.holders.standing(peer.device);
    let record = repository.holder_records.get(peer.device);
    let is_holder = outlook.holders.iter().any(|holder| holder.device == peer.device);
    Member {
        name: peer.name,
        refusal: peer.problem.map(|problem| problem.to_string()),
        damaged_fragments: record.damaged_fragments,
        is_online_holder: is_holder && peer.is_online,
        is_storeless: record.is_storeless,
        free_bytes: standing.free_bytes,
        has_too_many_unnamed: standing.has_too_many_unnamed,
    }
}
