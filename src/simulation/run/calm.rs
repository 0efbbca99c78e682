//! The end of every run: all faults are mended, people do what `status` tells them to, and the circle must settle.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use super::checker::status_of;
use super::stage::Stage;
use super::steps::{DiskCopies, play_routine};
use crate::simulation::checks::calm::{has_tip_set_aside, is_safe, siblings_agree};
use crate::simulation::checks::copies::can_be_read;
use crate::simulation::scenario::{Command, Routine};
use crate::simulation::story::{Checked, broken};

const HOUR: Duration = Duration::from_secs(3600);
/// This is long enough for a daily prune.
const HOURS_TO_SETTLE: u32 = 30;
const HOURS_BEFORE_GIVING_UP: u32 = 2;
const QUIET_HOURS: u32 = 2;
/// What a quiet machine may send in an hour. Keep-alives and audits take a part of it.
const QUIET_BYTES_PER_MEMBER: u64 = 300 << 10;

pub async fn settle(stage: &mut Stage) -> Checked {
    stage.story.tell("The faults stop.");
    mend_machines(stage).await?;
    let mut activity = None;
    let mut quiet_hours = 0;
    let mut problem = Ok(());
    for hour in 0..HOURS_TO_SETTLE {
        follow_advice(stage, hour).await?;
        stage.wait_until(Instant::now() + HOUR).await?;
        stage.checker.truth.find_cut_off_snapshots(&stage.machines);
        let before = activity.replace(Activity::now(stage));
        problem = is_settled(stage).and_then(|()| activity.as_ref().unwrap().is_quiet_since(before.as_ref()));
        quiet_hours = if problem.is_ok() { quiet_hours + 1 } else { 0 };
        if quiet_hours == QUIET_HOURS {
            return recover_everyone(stage).await;
        }
    }
    problem?;
    broken!(GoesQuiet, "the circle was never settled for {QUIET_HOURS} hours on end")
}

async fn mend_machines(stage: &mut Stage) -> Checked {
    for number in 0..stage.machines.len() {
        stage.machines[number].disk.plan_power_cut(None);
        for routine in [Routine::Reconnect, Routine::FreeDisk, Routine::CorrectClock] {
            play_routine(stage, &mut DiskCopies::new(), number, &routine).await?;
        }
    }
    for number in 0..stage.machines.len() {
        play_routine(stage, &mut DiskCopies::new(), number, &Routine::SwitchOn).await?;
    }
    Ok(())
}

fn members(stage: &Stage) -> Vec<usize> {
    (0..stage.machines.len()).filter(|&number| stage.is_online_member(number)).collect()
}

/// The members that know nothing of the first one's part of the circle, nor it of them. That happens when all who
/// knew both parts have died.
fn strays(stage: &Stage) -> Vec<usize> {
    let base_of = |number: usize| &stage.machines[number].awake().unwrap().parts.base;
    let knows = |one, other| base_of(one).circle.addresses_of(base_of(other).keys.device).is_some();
    let mut strays = members(stage);
    let mut reached: Vec<_> = strays.drain(..strays.len().min(1)).collect();
    while let Some(one) = reached.pop() {
        reached.extend(strays.extract_if(.., |&mut other| knows(one, other) || knows(other, one)));
    }
    strays
}

async fn follow_advice(stage: &mut Stage, hour: u32) -> Checked {
    if hour == HOURS_BEFORE_GIVING_UP {
        for stray in strays(stage) {
            stage.tell(stray, "has lost touch with the circle for good, and is set up afresh");
            stage.erase(stray, false).await?;
            stage.keepers[stray].replaces = false;
            stage.keepers[stray].wants_it_on = true;
        }
        stage.forget_unknown_owners();
    }
    for number in 0..stage.machines.len() {
        if stage.machines[number].keys.is_some() && stage.keepers[number].has_joined {
            play_routine(stage, &mut DiskCopies::new(), number, &Routine::SwitchOn).await?;
        }
    }
    for number in members(stage) {
        let daemon = stage.machines[number].awake().unwrap();
        let base = &daemon.parts.base;
        let mut commands = Vec::new();
        if base.current_settings().offer_bytes < 1 << 30 {
            commands.push(Command::Set { key: "store.offer".into(), value: "50GB".into() });
        }
        let status = status_of(daemon)?;
        if status.network.paused {
            commands.push(Command::Pause { minutes: 0 });
        }
        // The daily prune would do the same, a day later.
        if hour == 1 || has_tip_set_aside(&status) {
            commands.push(Command::Prune);
        }
        let existing: BTreeSet<_> = stage.machines.iter().filter_map(|machine| machine.device()).collect();
        let roster = base.circle.roster();
        let lost = roster.members().filter(|member| !existing.contains(&member.device));
        commands.extend(lost.map(|member| Command::Remove { target: member.name.clone() }));
        if status.warnings.iter().any(|warning| warning.contains("lacks its owner's newest key")) {
            let revoked =
                roster.devices().find(|known| known.owner == base.keys.owner && roster.is_removed(known.device));
            commands.extend(revoked.map(|known| Command::Revoke { target: known.name.clone() }));
        }
        drop(roster);
        if hour >= HOURS_BEFORE_GIVING_UP {
            commands.extend(lost_files(stage, number).into_iter().map(|path| Command::Delete { path }));
        }
        let told = status.warnings.join("\n") + &status.summary;
        let spoiled = told.split("/Kith/").skip(1).filter_map(|rest| Some(rest.split_once(" is not backed up")?.0));
        let spoiled: BTreeSet<_> = spoiled.collect();
        commands.extend(spoiled.into_iter().map(|path| Command::Delete { path: path.into() }));
        // The truth has no record of the rules of what to ignore, which may be lost like any file.
        let may_lack_rules =
            ["neither here nor on holders", ".kithignore"].iter().any(|it| status.summary.contains(it));
        if hour > HOURS_BEFORE_GIVING_UP && may_lack_rules {
            commands.push(Command::Delete { path: ".kithignore".into() });
        }
        if hour >= HOURS_BEFORE_GIVING_UP && status.summary.contains("no snapshot can be read") {
            commands.push(Command::Save { path: "anew".into(), bytes: 100, fsync: false });
        }
        for command in commands {
            stage.begin(number, command);
        }
    }
    Ok(())
}

/// The files and directories in a folder whose content exists nowhere. Their user gives them up.
fn lost_files(stage: &Stage, number: usize) -> Vec<String> {
    let truth = &stage.checker.truth;
    let margins = truth.real_margins();
    let members: Vec<_> = members(stage).into_iter().filter_map(|member| stage.machines[member].device()).collect();
    let all_files = members.iter().flat_map(|device| truth.folders[device].files.iter());
    // A conflict copy has the same bytes as its original, but may be made of other chunks.
    let readable: BTreeSet<_> = all_files
        .filter(|(_, file)| can_be_read(truth, &margins, file))
        .map(|(path, file)| (path, file.size))
        .collect();
    let folder = &truth.folders[&stage.machines[number].device().unwrap()];
    let lost_files =
        folder.files.iter().filter(|&(path, file)| !readable.contains(&(path, file.size))).map(|(path, _)| path);
    lost_files.chain(folder.unlisted_directories.iter().filter(|path| !path.is_empty())).cloned().collect()
}

fn is_settled(stage: &Stage) -> Checked {
    let members = members(stage);
    let mut siblings: BTreeMap<u8, Vec<_>> = BTreeMap::new();
    for (number, machine) in stage.machines.iter().enumerate() {
        let name = &machine.specification.name;
        let Some(daemon) = machine.awake().filter(|_| members.contains(&number)) else {
            // With no member left, there is no circle to get into.
            if members.is_empty() {
                continue;
            }
            broken!(BecomesSafe, "{name} has not got back into the circle");
        };
        let owner = machine.specification.owner;
        is_safe(&stage.checker.truth, owner, &status_of(daemon)?, members.len() - 1)?;
        siblings.entry(owner).or_default().push((daemon.parts.base.keys.device, name.clone()));
    }
    siblings.iter().try_for_each(|(&owner, devices)| siblings_agree(&stage.checker.truth, owner, devices))
}

struct Activity {
    heads: usize,
    sent_bytes: Vec<(String, u64)>,
}

impl Activity {
    fn now(stage: &Stage) -> Self {
        let sent = stage.machines.iter().map(|machine| (machine.specification.name.clone(), machine.line.sent_bytes()));
        Self { heads: stage.checker.truth.history.heads.len(), sent_bytes: sent.collect() }
    }

    fn is_quiet_since(&self, before: Option<&Self>) -> Checked {
        let Some(before) = before else { broken!(GoesQuiet, "the faults have only just stopped") };
        if self.heads > before.heads {
            broken!(GoesQuiet, "{} heads were written in an hour without changes", self.heads - before.heads);
        }
        for ((name, now), (_, then)) in self.sent_bytes.iter().zip(&before.sent_bytes) {
            if now - then > QUIET_BYTES_PER_MEMBER * self.sent_bytes.len() as u64 {
                broken!(GoesQuiet, "{name} sent {} bytes in an hour without changes", now - then);
            }
        }
        Ok(())
    }
}

/// Each owner recovers once, and each member is the way in at least once.
async fn recover_everyone(stage: &mut Stage) -> Checked {
    let members = members(stage);
    for (position, &member) in members.iter().enumerate() {
        let next = members[(position + 1) % members.len()];
        let drill = Routine::Drill { owner: stage.machines[next].specification.owner };
        play_routine(stage, &mut DiskCopies::new(), member, &drill).await?;
    }
    Ok(())
}
