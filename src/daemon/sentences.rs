//! The verdict in words: what is the matter, and what to do next.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::SystemTime;

use super::assessment::Assessment;
use crate::backup::history::local;
use crate::backup::records::{Obstacle, UnsavedPath};
use crate::backup::remote::Remote;
use crate::backup::sources::SourceReport;
use crate::disk::files::{path_in, shown};
use crate::format::ids::DeviceId;
use crate::format::text::{count, duration, names, size};
use crate::format::tree::MAX_DEPTH;
use crate::policy::verdict::{Cause, SourceTrouble, State};

/// A path that is past a limit would fill the screen.
const LONGEST_PATH_CHARS: usize = 300;

pub struct Wording<'a> {
    pub remote: &'a Remote,
    pub assessment: &'a Assessment,
    /// Why the upload does not go on, if it does not.
    pub waiting: Option<String>,
}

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

fn import_of(source: &SourceReport) -> String {
    let kind = if source.is_kept { "the kept import" } else { "the import" };
    format!("{kind} of {}", shown(path_in(&source.import.source)))
}

impl Wording<'_> {
    fn names_of(&self, devices: &BTreeSet<DeviceId>) -> String {
        let roster = self.remote.net.circle.roster();
        let mut all: Vec<_> = devices.iter().map(|&device| roster.name_of(device)).collect();
        all.sort();
        names(&all)
    }

    /// The time of the newest snapshot.
    fn when(&self) -> Option<String> {
        let taken = local(self.assessment.snapshot.as_ref()?.time);
        let is_today = taken.date() == local(SystemTime::now().into()).date();
        Some(taken.strftime(if is_today { "%H:%M" } else { "%Y-%m-%d %H:%M" }).to_string())
    }

    /// "3 other machines", and what may fail.
    fn margin(&self) -> (String, String) {
        let Assessment { facts, verdict, totals, .. } = self.assessment;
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

    /// The holders that are offline and may have what is not confirmed.
    fn unanswered(&self) -> BTreeSet<DeviceId> {
        let holders = self.assessment.outlook.holders.iter();
        holders.filter(|peer| peer.connection.is_none()).map(|peer| peer.device).collect()
    }

    /// By its path under the mount point.
    pub fn unsaved_path(&self, unsaved: &UnsavedPath) -> String {
        let mount = self.remote.settings().mount_path.unwrap_or_default();
        let whole = shown(&Path::new(&mount).join(path_in(&unsaved.path)));
        let mut path: String = whole.chars().take(LONGEST_PATH_CHARS).collect();
        if path.len() < whole.len() {
            path.push('…');
        }
        match unsaved.obstacle {
            Obstacle::LostContent => {
                format!("{path} is not backed up: this machine's disk has lost its latest changes")
            }
            Obstacle::TooDeep => {
                format!("{path} is not backed up: directories are nested more than {MAX_DEPTH} deep there")
            }
        }
    }

    /// What is the matter, as a clause.
    pub fn matter(&self, cause: Cause) -> String {
        let Assessment { facts, totals, sources, unsaved, .. } = self.assessment;
        let health = &facts.health;
        match cause {
            Cause::Excluded => self.remote.exclusion().unwrap_or("this machine is out of the circle").into(),
            Cause::Relearning => "the database was rebuilt, and the backup has not been checked since".into(),
            Cause::MissingFiles => format!(
                "the content of {} is neither here nor on holders; `kithfs verify` names them",
                count(health.missing_files, "file")
            ),
            Cause::Lost => {
                "holders have lost part of the backup; what is on this machine will be uploaded again".into()
            }
            Cause::Unconfirmed => "part of the backup is on no holder that has answered so far".into(),
            Cause::Unheard => {
                let silent = self.names_of(&health.silent_holders);
                match self.assessment.verdict.confirmed_age {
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
            Cause::UnsavedPaths => match &unsaved.listed[..] {
                [only] if unsaved.count == 1 => {
                    format!("everything else is being backed up, but {}", self.unsaved_path(only))
                }
                _ => format!("everything else is being backed up, but {} cannot be", count(unsaved.count, "path")),
            },
            Cause::Source(at, trouble) => {
                let source = &sources[at];
                let import = import_of(source);
                match (trouble, &source.problem, source.facts.age) {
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
            Cause::SetAside => match &self.assessment.abandoned {
                Some(writer) if self.assessment.set_aside.is_empty() => {
                    format!("the last snapshot of {writer} was lost, and the changes that only it had are gone")
                }
                _ => format!(
                    "the last snapshot of {} cannot be read and is set aside, so the folder lacks the changes that only it has",
                    names(&self.assessment.set_aside)
                ),
            },
            Cause::PruneBlocked => format!(
                "old snapshots have not been pruned for {}: {}",
                duration(facts.prune_blocked_for.unwrap_or_default().as_secs()),
                self.remote.ledger.pruning.get().obstacle.unwrap_or_default()
            ),
            Cause::LaterRecords => format!(
                "this release cannot read what {} has published, so the folder may lack newer changes",
                names(&self.assessment.later_writers)
            ),
        }
    }

    /// What to do about a cause, as a clause. None if it passes by itself, or the matter says it already.
    pub fn remedy(&self, cause: Cause) -> Option<String> {
        let Assessment { facts, outlook, totals, .. } = self.assessment;
        let switch_on = |devices: &BTreeSet<DeviceId>| {
            let machines = self.names_of(devices);
            format!("ask for {machines} to be switched on; if a machine is gone for good, run `kithfs remove` for it")
        };
        let unanswered = self.unanswered();
        let invite = "invite another friend with `kithfs invite`";
        Some(match cause {
            Cause::Excluded => return None,
            Cause::MissingFiles => "run `kithfs verify`, then put those files back from elsewhere or delete them".into(),
            Cause::Unheard => switch_on(&facts.health.silent_holders),
            Cause::Short if !facts.health.silent_holders.is_empty() => switch_on(&facts.health.silent_holders),
            Cause::Relearning | Cause::Unconfirmed | Cause::Short if !unanswered.is_empty() => switch_on(&unanswered),
            Cause::Lost | Cause::Changes | Cause::NoHolders if outlook.holders.is_empty() => {
                "run `kithfs invite` and give the token to a friend, or ask a member to raise store.offer".into()
            }
            Cause::Changes if self.remote.net.lanes.hold().is_some() => "run `kithfs resume`, or leave the metered connection".into(),
            Cause::Lost | Cause::Changes if self.waiting.is_some() && !unanswered.is_empty() => switch_on(&unanswered),
            Cause::Lost | Cause::Changes if self.waiting.is_some() => {
                "ask a friend to raise store.offer, or make room: delete files, then `kithfs forget` and `kithfs prune`".into()
            }
            Cause::Relearning | Cause::Lost | Cause::Unconfirmed => "leave this machine on".into(),
            Cause::Changes | Cause::NoHolders => return None,
            Cause::UnsavedPaths => "save those again or delete them; the last good version of a file is in .snapshots/latest".into(),
            Cause::Source(_, SourceTrouble::Problem) => "put that right, or import it again with --keep and an --exclude for that part; `kithfs import --forget SRC` gives the source up".into(),
            Cause::Source(..) => "leave this machine on until the import has finished".into(),
            Cause::Short if self.remote.is_out_of_room(outlook) => format!("ask a friend to raise store.offer, or {invite}"),
            Cause::Short if outlook.holders.len() < facts.health.largest_target => invite.into(),
            Cause::Short => return None,
            Cause::Weakened(0) if totals.absent_bytes > 0 => format!("run `kithfs pin /` to have a copy here, and {invite}"),
            Cause::Weakened(_) => format!("ask whether the machines that are away will return, or {invite}"),
            Cause::SetAside if self.assessment.set_aside.is_empty() => return None,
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

    /// The state that a cause gives, and the cause, as a notification has them.
    pub fn headline(&self, cause: Cause) -> String {
        match cause {
            Cause::Excluded => format!("At risk: {}.", self.matter(cause)),
            _ if cause.state() == State::Safe => sentence(&self.matter(cause)),
            _ => format!("{}. {}", heading(cause.state()), sentence(&self.matter(cause))),
        }
    }

    /// The state in a sentence, and in a second if the backup cannot be fetched.
    pub fn summary(&self) -> String {
        let verdict = &self.assessment.verdict;
        let first = match (verdict.causes.first().filter(|_| verdict.state != State::Safe), self.when()) {
            (Some(&cause), _) => self.headline(cause),
            (None, None) => "Safe. This machine has nothing of its own to back up yet.".into(),
            (None, Some(when)) => {
                let (machines, margin) = self.margin();
                format!("Safe. Everything up to {when} is on {machines}; {margin}.")
            }
        };
        let health = &self.assessment.facts.health;
        let mut can_help = health.helpers.clone();
        can_help.retain(|&device| self.remote.net.circle.roster().is_member(device));
        if health.lacking_online == 0 || can_help.is_empty() || verdict.state == State::AtRisk {
            return first;
        }
        let subject = if verdict.state == State::Pending { "The backup" } else { "It" };
        let helpers = self.names_of(&can_help);
        let takes = match health.lacking_online {
            lacking if lacking >= can_help.len() => helpers,
            1 => format!("one more of {helpers}"),
            lacking => format!("{lacking} more of {helpers}"),
        };
        format!("{first} {subject} cannot be fetched right now: that takes {takes} to be on.")
    }

    /// The one thing to do next.
    pub fn next_step(&self) -> Option<String> {
        let Assessment { verdict, facts, totals, .. } = self.assessment;
        let remedy = verdict.causes.iter().find_map(|&cause| self.remedy(cause));
        let is_fragile = verdict.survives == 0 && facts.health.packs > 0 && verdict.state == State::Safe;
        let advice = match totals.absent_bytes {
            _ if !is_fragile => None,
            0 => None,
            _ => Some("run `kithfs pin /` to have a copy here, or invite another friend with `kithfs invite`".into()),
        };
        remedy.or(advice).map(|clause| sentence(&clause))
    }
}
