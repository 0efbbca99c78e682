//! What `status` says beside the verdict.

use super::assessment::{Assessment, Availability, Circumstances, Member, MountProblem};
use super::report::{WorkerCondition, WorkerReport};
use super::sentences::{Wording, unsaved_path};
use crate::format::text::{count, duration, names, size};
use crate::policy::verdict::{Cause, SourceTrouble};

/// A holder with less room than this counts as full.
const FULL_BELOW_BYTES: u64 = 1 << 20;
/// A smaller shortfall would not show in whole percents.
const AVAILABILITY_SLACK: f64 = 0.005;

pub fn warnings(assessment: &Assessment, circumstances: &Circumstances, workers: &[WorkerReport]) -> Vec<String> {
    let mut all = Vec::new();
    for WorkerReport { name, state, cause } in workers {
        if let (WorkerCondition::Failing, Some(cause)) = (state, cause) {
            all.push(format!("{name} is failing: {cause}"));
        }
    }
    all.extend(of_machine(circumstances));
    all.extend(of_backup(assessment, circumstances));
    all.extend(circumstances.members.iter().flat_map(of_member));
    all.extend(of_circle(circumstances));
    all.extend(of_redundancy(assessment, circumstances));
    if let Some(cause) = &assessment.waiting {
        all.push(format!("the backup is waiting: {cause}"));
    }
    all
}

fn of_machine(circumstances: &Circumstances) -> Vec<String> {
    let mut all = Vec::new();
    if let Some(problem) = &circumstances.settings_problem {
        all.push(format!("the settings were not reloaded: {problem}"));
    }
    all.extend(circumstances.store_problem.clone());
    all.extend(circumstances.clock_problem.clone());
    if let Some(directory) = &circumstances.salvage_directory {
        all.push(format!(
            "a damaged database was rebuilt. If {directory} has a directory called content, changes that were in no \
             snapshot are only there. Delete it once nothing is missing"
        ));
    }
    match &circumstances.mount_problem {
        Some(MountProblem::Unmounted(path)) => {
            all.push(format!("{path} was unmounted; restart the daemon to mount it"))
        }
        Some(MountProblem::WouldLookEmpty(path)) => {
            all.push(format!("{path} would look empty, so it is mounted only once a snapshot can be read"));
        }
        None => {}
    }
    if circumstances.is_disk_tight {
        all.push("the local disk is nearly full; content that holders prove to have is being evicted".into());
    }
    all
}

/// Names the causes that the summary may not.
fn of_backup(assessment: &Assessment, circumstances: &Circumstances) -> Vec<String> {
    let mut all: Vec<_> = assessment.unsaved.iter().map(unsaved_path).collect();
    let unlisted = assessment.facts.unsaved_paths - assessment.unsaved.len();
    if unlisted > 0 {
        all.push(format!("{} cannot be backed up either", count(unlisted, "more path")));
    }
    for (position, &cause) in assessment.verdict.causes.iter().enumerate() {
        let is_worth_a_line = match cause {
            Cause::Source(_, trouble) => trouble != SourceTrouble::Unfinished,
            Cause::Weakened(_) | Cause::SetAside | Cause::PruneBlocked | Cause::LaterRecords => true,
            Cause::MissingFiles | Cause::Unheard => position > 0,
            _ => false,
        };
        if is_worth_a_line {
            all.push(Wording(assessment).matter(cause));
        }
    }
    for source in &assessment.sources {
        if let Some(notice) = &source.notice {
            all.push(format!("the kept import of {} has replaced or deleted {notice}", source.path));
        }
    }
    if circumstances.has_lost_history {
        all.push("holders have lost content that older snapshots need; `kithfs verify` lists them".into());
    }
    if circumstances.sheltered_bytes > 0 && assessment.totals.pin_requests > 0 {
        all.push(format!(
            "{} of ignored files is not on this machine. Holders keep it until it is fetched or deleted, but no new \
             snapshot has it",
            size(circumstances.sheltered_bytes)
        ));
    }
    all
}

fn of_member(member: &Member) -> Vec<String> {
    let name = &member.name;
    let mut all = Vec::new();
    if let Some(refusal) = &member.refusal {
        all.push(format!("{name} will not talk to this machine: {refusal}"));
    }
    if member.damaged_fragments > 0 {
        all.push(format!("{name} had {}; run `kithfs verify`", count(member.damaged_fragments, "damaged fragment")));
    }
    if member.is_online_holder && member.is_storeless {
        all.push(format!("the store of {name} is not available"));
    } else if member.is_online_holder && member.free_bytes < FULL_BELOW_BYTES {
        all.push(format!("{name} is full, or cannot store"));
    }
    if member.has_too_many_unnamed {
        all.push(format!(
            "{name} lists more of this backup than the index knows of; the rest counts once it is listed"
        ));
    }
    all
}

fn of_circle(circumstances: &Circumstances) -> Vec<String> {
    let mut all = Vec::new();
    for (name, age) in &circumstances.silences {
        let since = age.map_or("ever".into(), |age| format!("for {}", duration(age.as_secs())));
        all.push(format!("{name} has not confirmed what it holds {since}, so it does not count"));
    }
    for name in &circumstances.accused {
        all.push(format!("{name} offered a wrong fragment, and is given no more repairs"));
    }
    if !circumstances.unreadable_kinds.is_empty() {
        all.push(format!(
            "this machine passes on records that it cannot read, and must upgrade to use them: {}",
            names(&circumstances.unreadable_kinds)
        ));
    }
    all
}

fn of_redundancy(assessment: &Assessment, circumstances: &Circumstances) -> Vec<String> {
    let health = &assessment.facts.health;
    let holders = &assessment.holders;
    let mut all = Vec::new();
    if health.short_packs > 0 && holders.count < health.largest_target {
        all.push(
            "there are too few holders for the redundancy that older packs had; `kithfs invite` another friend".into(),
        );
    }
    if health.short_packs > 0 && holders.are_out_of_room {
        all.push(
            "the circle is out of room for more fragments; ask a friend to raise store.offer, or invite another".into(),
        );
    }
    if let Some(Availability { planned, target, planned_holders }) = circumstances.availability
        && health.packs > 0
        && holders.count >= planned_holders
        && planned.0 + AVAILABILITY_SLACK < target.0
    {
        all.push(format!(
            "with these holders a restore would find enough of them online about {:.0}% of the time; the target is \
             {:.0}%, and more friends or a machine that stays on would reach it",
            planned.0 * 100.0,
            target.0 * 100.0
        ));
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_worker_that_fails_is_a_warning() {
        let worker = |name: &str, state| WorkerReport { name: name.into(), state, cause: Some("no disk".into()) };
        let workers = [worker("pruning", WorkerCondition::Waiting), worker("uploading", WorkerCondition::Failing)];
        let all = warnings(&Assessment::example(|_| {}), &Circumstances::default(), &workers);
        assert_eq!(all, ["uploading is failing: no disk"]);
    }

    #[test]
    fn a_holder_without_its_store_is_not_also_called_full() {
        let member = Member { name: "nas".into(), is_online_holder: true, is_storeless: true, ..Member::default() };
        assert_eq!(of_member(&member), ["the store of nas is not available"]);
    }
}
