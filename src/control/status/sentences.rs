//! The verdict in words: what is the matter, and what to do next.

use super::assessment::{Assessment, SourceState, UnsavedPath, UnsavedReason};
use crate::cluster::Activity;
use crate::folder::sync::GaveUp;
use crate::format::text::{count, duration, names, size};
use crate::format::tree::MAX_DEPTH;
use crate::policy::verdict::{Cause, SourceTrouble, State};

/// A path that is past a limit would fill the screen.
const LONGEST_PATH_CHARS: usize = 300;

pub struct Wording<'a>(pub &'a Assessment);

/// Begins with a capital and ends with a full stop. A machine's name keeps its case, so no clause begins with one.
pub fn sentence(clause: &str) -> String {
    let mut letters = clause.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

fn heading(state: State) -> &'static str {
    match state {
        State::Safe => "Safe",
        State::Pending => "Pending",
        State::Degraded => "Degraded",
        State::AtRisk => "At risk",
    }
}

fn import_of(source: &SourceState) -> String {
    let kind = if source.is_kept { "the kept import" } else { "the import" };
    format!("{kind} of {}", source.path)
}

fn switch_on(machines: &[String]) -> String {
    let machines = names(machines);
    format!("ask for {machines} to be switched on; if a machine is gone for good, run `kithfs remove` for it")
}

pub fn unsaved_path(unsaved: &UnsavedPath) -> String {
    let mut path: String = unsaved.path.chars().take(LONGEST_PATH_CHARS).collect();
    if path.len() < unsaved.path.len() {
        path.push('…');
    }
    match unsaved.reason {
        UnsavedReason::LostContent => {
            format!("{path} is not backed up: this machine's disk has lost its latest changes")
        }
        UnsavedReason::TooDeep => {
            format!("{path} is not backed up: directories are nested more than {MAX_DEPTH} deep there")
        }
    }
}

/// Says what repair is doing.
pub fn repair(master: &str, own_short_packs: u64, activity: &Activity) -> String {
    let mut parts = vec![format!("{master} is the master")];
    let counts = [
        (own_short_packs, "of this folder's packs below target"),
        (activity.short_packs, "below target in the whole cluster"),
        (activity.waiting_packs, "with too few fragments online to rebuild them"),
        (activity.crowded_packs, "waiting for one more holder with room"),
        (activity.rebuilding, "being rebuilt here"),
    ];
    for (packs, what) in counts {
        if packs > 0 {
            parts.push(format!("{packs} {what}"));
        }
    }
    if parts.len() == 1 {
        parts.push("nothing needs repair".into());
    }
    parts.join("; ")
}

/// Explains a `sync` that failed. It names every cause, since each may need something else done about it.
pub fn why_not_backed_up(assessment: &Assessment, gave_up: Option<GaveUp>) -> String {
    let wording = Wording(assessment);
    let obstacle = assessment.waiting.clone().or(gave_up.map(|reason| reason.to_string()));
    let mut reasons: Vec<String> = Vec::new();
    for &cause in &assessment.verdict.causes {
        if !matches!(cause.state(), State::Pending | State::AtRisk) {
            continue;
        }
        let matter = wording.matter(cause);
        let reason = match (cause, obstacle.as_deref()) {
            (Cause::Changes | Cause::NoHolders, Some(obstacle)) => obstacle.to_owned(),
            (Cause::Lost, Some(obstacle)) => format!("{matter}, but {obstacle}"),
            (Cause::Unheard | Cause::Unconfirmed, _) => match wording.remedy(cause) {
                Some(remedy) => format!("{matter}; {remedy}"),
                None => matter,
            },
            _ => matter,
        };
        if !reasons.iter().any(|known| known.contains(&reason)) {
            reasons.push(reason);
        }
    }
    reasons.join("; and ")
}

impl Wording<'_> {
    /// Returns the time of the newest snapshot.
    fn when(&self) -> Option<&str> {
        self.0.snapshot.as_ref().map(|snapshot| snapshot.taken.as_str())
    }

    /// Returns "3 other machines", and what may fail.
    fn margin(&self) -> (String, String) {
        let Assessment { facts, verdict, totals, .. } = self.0;
        let holders = facts.health.holders.len();
        let only_there = size(totals.absent_bytes);
        let margin = match (verdict.survives, holders, totals.absent_bytes) {
            (0, 1, 0) => "that one must not fail together with this one".into(),
            (0, _, 0) => "none of them may fail together with this one".into(),
            (0, 1, _) => format!("{only_there} is only there, so that one must not fail"),
            (0, ..) => format!("{only_there} is only there, so none of them may fail"),
            (losses, ..) => format!("any {losses} of them can fail"),
        };
        (count(holders, "other machine"), margin)
    }

    /// Returns what is the matter, as a clause.
    pub fn matter(&self, cause: Cause) -> String {
        let Assessment { facts, totals, sources, unsaved, .. } = self.0;
        let health = &facts.health;
        match cause {
            Cause::Excluded => match self.0.exclusion {
                Some(exclusion) => exclusion.to_string(),
                None => "this machine is out of the circle".into(),
            },
            Cause::Relearning => "the database was rebuilt, and the backup has not been checked since".into(),
            Cause::MissingFiles => format!(
                "the content of {} is neither here nor on holders; `kithfs verify` names them",
                count(health.missing_files, "file")
            ),
            Cause::Lost if self.0.is_blank => {
                "holders have lost so much of the backup that no snapshot can be read".into()
            }
            Cause::Lost => {
                "holders have lost part of the backup; what is on this machine will be uploaded again".into()
            }
            Cause::Unconfirmed => "part of the backup is on no holder that has answered so far".into(),
            Cause::Unheard => {
                let silent = names(&self.0.holders.silent);
                match self.0.verdict.confirmed_age {
                    Some(age) => format!(
                        "the backup depends on {silent}, and was last confirmed {} ago",
                        duration(age.as_secs())
                    ),
                    None => format!("the backup depends on {silent}, and has not been confirmed"),
                }
            }
            Cause::Changes => {
                let bytes = totals.pending_bytes;
                let what = if bytes > 0 { format!("{} is", size(bytes)) } else { "the latest changes are".into() };
                match self.when().filter(|_| health.is_head_stored()) {
                    Some(when) => format!("{what} not backed up yet; the last snapshot is from {when}"),
                    None => format!("{what} not backed up yet"),
                }
            }
            Cause::NoHolders => "no other machine offers space for a backup yet".into(),
            Cause::UnsavedPaths => match &unsaved[..] {
                [only] if facts.unsaved_paths == 1 => {
                    format!("everything else is being backed up, but {}", unsaved_path(only))
                }
                _ => {
                    format!("everything else is being backed up, but {} cannot be", count(facts.unsaved_paths, "path"))
                }
            },
            Cause::Source(at, trouble) => {
                let source = &sources[at];
                let import = import_of(source);
                match (trouble, &source.problem, source.age) {
                    (SourceTrouble::Problem, Some(problem), _) => format!("{import} has a problem: {problem}"),
                    (SourceTrouble::Overdue, _, Some(age)) => {
                        format!("{import} is overdue: it was last current {} ago", duration(age.as_secs()))
                    }
                    _ => format!("{import} has not finished, so some of it is not backed up yet"),
                }
            }
            Cause::Short => {
                let (machines, margin) = self.margin();
                let what = self.when().map_or("everything".into(), |when| format!("everything up to {when}"));
                format!(
                    "{what} can be restored, but it has less redundancy than it should: it is on {machines}, and {margin}"
                )
            }
            Cause::Weakened(spare) => {
                let losses = if spare == 0 { "no other machine".into() } else { count(spare, "other machine") };
                format!("the backup now survives the loss of {losses}; it used to survive that of {}", facts.best_spare)
            }
            Cause::SetAside => match &self.0.abandoned {
                Some(writer) if self.0.set_aside.is_empty() => {
                    format!("the last snapshot of {writer} was lost, and the changes that only it had are gone")
                }
                _ => format!(
                    "the last snapshot of {} cannot be read and is set aside, so the folder lacks the changes that only it has",
                    names(&self.0.set_aside)
                ),
            },
            Cause::PruneBlocked => format!(
                "old snapshots have not been pruned for {}: {}",
                duration(facts.prune_blocked_for.unwrap_or_default().as_secs()),
                self.0.prune_obstacle.as_deref().unwrap_or_default()
            ),
            Cause::LaterRecords => format!(
                "this release cannot read what {} has published, so the folder may lack newer changes",
                names(&self.0.later_writers)
            ),
        }
    }

    /// Returns what to do about a cause, as a clause. There is none if it passes by itself, or the matter says it.
    pub fn remedy(&self, cause: Cause) -> Option<String> {
        let Assessment { facts, holders, totals, waiting, .. } = self.0;
        let unanswered = &holders.offline;
        let invite = "invite another friend with `kithfs invite`";
        Some(match cause {
            Cause::Excluded => return None,
            Cause::MissingFiles => "run `kithfs verify`, then put those files back from elsewhere or delete them".into(),
            Cause::Unheard => switch_on(&holders.silent),
            Cause::Short if !holders.silent.is_empty() => switch_on(&holders.silent),
            Cause::Relearning | Cause::Unconfirmed | Cause::Short if !unanswered.is_empty() => switch_on(unanswered),
            Cause::Lost if self.0.is_blank => {
                "switch on any machine that may still have some of it; to begin a new backup, save your files in the folder".into()
            }
            Cause::Lost | Cause::Changes | Cause::NoHolders if holders.count == 0 => {
                "run `kithfs invite` and give the token to a friend, or ask a member to raise store.offer".into()
            }
            Cause::Changes if self.0.is_held => "run `kithfs resume`, or leave the metered connection".into(),
            Cause::Lost | Cause::Changes if waiting.is_some() && !unanswered.is_empty() => switch_on(unanswered),
            Cause::Lost | Cause::Changes if waiting.is_some() => {
                "ask a friend to raise store.offer, or make room: delete files, then `kithfs forget` and `kithfs prune`".into()
            }
            Cause::Relearning | Cause::Lost | Cause::Unconfirmed => "leave this machine on".into(),
            Cause::Changes | Cause::NoHolders => return None,
            Cause::UnsavedPaths => "save those again or delete them; the last good version of a file is in .snapshots/latest".into(),
            Cause::Source(_, SourceTrouble::Problem) => "put that right, or import it again with --keep and an --exclude for that part; `kithfs import --forget SRC` gives the source up".into(),
            Cause::Source(..) => "leave this machine on until the import has finished".into(),
            Cause::Short if holders.are_out_of_room => format!("ask a friend to raise store.offer, or {invite}"),
            Cause::Short if holders.count < facts.health.largest_target => invite.into(),
            Cause::Short => return None,
            Cause::Weakened(0) if totals.absent_bytes > 0 => format!("run `kithfs pin /` to have a copy here, and {invite}"),
            Cause::Weakened(_) => format!("ask whether the machines that are away will return, or {invite}"),
            Cause::SetAside if self.0.set_aside.is_empty() => return None,
            Cause::SetAside if unanswered.is_empty() => {
                "if that machine is gone for good and removed, `kithfs prune` gives its snapshot up; until then holders free no space".into()
            }
            Cause::SetAside => {
                "switch on the machines that are away, or run `kithfs remove` for those that are gone; until then holders free no space".into()
            }
            Cause::PruneBlocked => "run `kithfs prune` once that is put right".into(),
            Cause::LaterRecords => "upgrade kithfs on this machine".into(),
        })
    }

    /// Returns the state that a cause gives, and the cause, as a notification has them.
    pub fn headline(&self, cause: Cause) -> String {
        match cause {
            Cause::Excluded => format!("At risk: {}.", self.matter(cause)),
            _ if cause.state() == State::Safe => sentence(&self.matter(cause)),
            _ => format!("{}. {}", heading(cause.state()), sentence(&self.matter(cause))),
        }
    }

    /// Returns the state in a sentence, and in a second if the backup cannot be fetched.
    pub fn summary(&self) -> String {
        let verdict = &self.0.verdict;
        let first = match (verdict.causes.first().filter(|_| verdict.state != State::Safe), self.when()) {
            (Some(&cause), _) => self.headline(cause),
            (None, None) => "Safe. This machine has nothing of its own to back up yet.".into(),
            (None, Some(when)) => {
                let (machines, margin) = self.margin();
                format!("Safe. Everything up to {when} is on {machines}; {margin}.")
            }
        };
        let health = &self.0.facts.health;
        let can_help = &self.0.holders.helpers;
        if health.lacking_online == 0 || can_help.is_empty() || verdict.state == State::AtRisk {
            return first;
        }
        let subject = if verdict.state == State::Pending { "The backup" } else { "It" };
        let helpers = names(can_help);
        let takes = match health.lacking_online {
            lacking if lacking >= can_help.len() => helpers,
            1 => format!("one more of {helpers}"),
            lacking => format!("{lacking} more of {helpers}"),
        };
        format!("{first} {subject} cannot be fetched right now: that takes {takes} to be on.")
    }

    /// Returns the one thing to do next.
    pub fn next_step(&self) -> Option<String> {
        let Assessment { verdict, facts, totals, .. } = self.0;
        let remedy = verdict.causes.iter().find_map(|&cause| self.remedy(cause));
        let is_fragile = verdict.survives == 0 && facts.health.packs > 0 && verdict.state == State::Safe;
        if let Some(remedy) = remedy {
            Some(sentence(&remedy))
        } else if is_fragile && totals.absent_bytes > 0 {
            Some(sentence("run `kithfs pin /` to have a copy here, or invite another friend with `kithfs invite`"))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_safe_backup_says_how_many_holders_can_fail() {
        let assessment = Assessment::example(|_| {});
        let wording = Wording(&assessment);
        assert_eq!(wording.summary(), "Safe. Everything up to 14:02 is on 3 other machines; any 1 of them can fail.");
        assert_eq!(wording.next_step(), None);
    }

    #[test]
    fn a_backup_that_cannot_be_fetched_names_the_machines_that_it_takes() {
        let mut assessment = Assessment::example(|facts| facts.health.lacking_online = 1);
        assessment.holders.helpers = vec!["ben".into(), "nas".into()];
        let summary = Wording(&assessment).summary();
        assert!(summary.ends_with("It cannot be fetched right now: that takes one more of ben and nas to be on."));
    }

    #[test]
    fn a_paused_upload_is_the_reason_that_changes_are_not_backed_up() {
        let mut assessment = Assessment::example(|facts| facts.has_changes = true);
        assessment.is_held = true;
        assessment.waiting = Some("it is paused".into());
        let wording = Wording(&assessment);
        let summary = "Pending. The latest changes are not backed up yet; the last snapshot is from 14:02.";
        assert_eq!(wording.summary(), summary);
        assert_eq!(wording.next_step().unwrap(), "Run `kithfs resume`, or leave the metered connection.");
        assert_eq!(why_not_backed_up(&assessment, Some(GaveUp::TimedOut)), "it is paused");
    }
}
