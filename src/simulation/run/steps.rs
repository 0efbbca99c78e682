//! Plays one step of a scenario. A step that makes no sense at its moment, such as a command on a machine that is off,
//! is left out, and is not counted.

use std::collections::BTreeMap;

use tokio::time::Instant;

use super::drill::drill;
use super::stage::Stage;
use crate::format::ids::DeviceId;
use crate::simulation::scenario::{Action, Command, Fault, Part, Routine, Step};
use crate::simulation::story::Checked;
use crate::simulation::truth::folders::{FolderRecord, KeptImport};
use crate::simulation::world::damage;
use crate::simulation::world::image::Image;

pub struct DiskCopy {
    image: Image,
    folder: FolderRecord,
    made_at: Instant,
}

pub type DiskCopies = BTreeMap<DeviceId, DiskCopy>;

pub async fn play(stage: &mut Stage, copies: &mut DiskCopies, step: &Step) -> Checked {
    let number = stage.number_of(&step.machine).unwrap();
    match &step.action {
        Action::User(command) => {
            match prepare_command(stage, number, command) {
                Some(prepared) => stage.begin(number, prepared),
                None => stage.story.skip(&step.machine, command),
            }
            return Ok(());
        }
        Action::Routine(routine) => play_routine(stage, copies, number, routine).await?,
        Action::Fault(fault) if is_possible(stage, copies, number, fault) => {
            stage.checker.orderly_departures.clear();
            // A power cut is counted when it comes.
            if !matches!(fault, Fault::PowerCut { .. }) {
                stage.story.counts.faults += 1;
            }
            stage.tell(number, &fault.to_string());
            inflict(stage, copies, number, fault, step.at_ms).await?;
        }
        Action::Fault(fault) => stage.story.skip(&step.machine, fault),
    }
    stage.check().await
}

/// Tells the checker what a command is about to do, and names devices in place of machines. None if it cannot be run now.
fn prepare_command(stage: &mut Stage, number: usize, command: &Command) -> Option<Command> {
    let device = stage.machines[number].awake()?.parts.base.keys.device;
    match command {
        Command::Remove { target } | Command::Revoke { target } => {
            let target = stage.number_of(target).filter(|&target| target != number)?;
            let keeper = &stage.keepers[target];
            let lost = keeper.lost_devices(&stage.machines[target], &stage.checker.truth.history.removed);
            let name = lost.first().or(keeper.devices.last().map(|(_, name)| name))?.clone();
            if matches!(command, Command::Revoke { .. }) {
                stage.checker.orderly_departures.clear();
                return Some(Command::Revoke { target: name });
            }
            if lost.is_empty() && is_in_touch(stage, number, target) {
                stage.checker.orderly_departures.extend(stage.machines[target].device());
            }
            return Some(Command::Remove { target: name });
        }
        Command::Leave => drop(stage.checker.orderly_departures.insert(device)),
        Command::KeepImport => {
            let folder = stage.checker.truth.folders.entry(device).or_default();
            let has_old_copy = folder.files.keys().any(|path| path.starts_with("source-of"));
            if folder.kept_import == KeptImport::None && !has_old_copy {
                folder.kept_import = KeptImport::Requested;
            }
        }
        _ => {}
    }
    Some(command.clone())
}

fn is_in_touch(stage: &Stage, number: usize, other: usize) -> bool {
    let (Some(daemon), Some(other)) = (stage.machines[number].awake(), stage.machines[other].awake()) else {
        return false;
    };
    let other = other.parts.base.keys.device;
    stage.surroundings.switchboard.can_reach(daemon.parts.base.keys.device, other)
        && daemon.parts.base.network.connections.get(other).is_some()
}

pub async fn play_routine(stage: &mut Stage, copies: &mut DiskCopies, number: usize, routine: &Routine) -> Checked {
    let machine = &stage.machines[number];
    let is_needed = match routine {
        Routine::SwitchOn => machine.awake().is_none() || !stage.is_member(number),
        Routine::ShutDown | Routine::Sleep => stage.keepers[number].wants_it_on,
        Routine::Reconnect => machine.is_unplugged || machine.is_separated,
        Routine::FreeDisk => machine.disk.free_bytes.get().is_some(),
        Routine::CorrectClock => machine.clock.is_wrong(),
        Routine::CopyDisk => machine.keys.is_some() && stage.keepers[number].has_joined,
        Routine::Drill { owner } => stage.is_online_member(number) && stage.is_admitted(*owner),
    };
    if !is_needed {
        return Ok(());
    }
    stage.tell(number, &routine.to_string());

    let machine = &mut stage.machines[number];
    match routine {
        Routine::SwitchOn => switch_on(stage, number).await?,
        Routine::ShutDown => shut_down(stage, number).await,
        Routine::Sleep => {
            machine.sleep();
            stage.keepers[number].wants_it_on = false;
            stage.checker.orderly_departures.clear();
        }
        Routine::Reconnect => machine.reconnect(),
        Routine::FreeDisk => machine.disk.free_bytes.set(None),
        Routine::CorrectClock => machine.clock.set_error(0),
        Routine::CopyDisk => {
            let device = machine.device().unwrap();
            let mut folder = stage.checker.truth.folders.get(&device).cloned().unwrap_or_default();
            folder.crash();
            copies.insert(device, DiskCopy { image: machine.disk.image(), folder, made_at: Instant::now() });
        }
        Routine::Drill { owner } => drill(stage, number, *owner).await?,
    }
    Ok(())
}

async fn switch_on(stage: &mut Stage, number: usize) -> Checked {
    let was_removed =
        stage.keepers[number].has_joined && stage.machines[number].keys.is_some() && !stage.is_member(number);
    if was_removed {
        stage.tell(number, "is out of the circle, and is set up afresh");
        stage.erase(number, false).await?;
        stage.keepers[number].replaces = false;
    }
    stage.machines[number].wake();
    stage.bring_up(number).await
}

async fn shut_down(stage: &mut Stage, number: usize) {
    stage.keepers[number].wants_it_on = false;
    stage.checker.orderly_departures.clear();
    let machine = &mut stage.machines[number];
    let Some(device) = machine.device().filter(|_| machine.daemon.is_some()) else { return };
    machine.wake();
    match machine.shut_down().await {
        Ok(()) => stage.checker.truth.folders.entry(device).or_default().unsynced.clear(),
        Err(error) => {
            stage.tell(number, &format!("does not stop cleanly: {error:#}"));
            stage.crash(number).await;
        }
    }
}

fn is_possible(stage: &Stage, copies: &DiskCopies, number: usize, fault: &Fault) -> bool {
    let machine = &stage.machines[number];
    let Some(device) = machine.device() else { return false };
    match fault {
        Fault::Kill | Fault::PowerCut { .. } | Fault::Freeze => machine.awake().is_some(),
        Fault::Unplug => machine.awake().is_some() && !machine.is_unplugged,
        Fault::Separate { from } => {
            let other = stage.number_of(from).and_then(|other| stage.machines[other].device());
            other.is_some_and(|other| other != device)
        }
        Fault::Rot { .. } | Fault::DeleteFragments { .. } | Fault::WipeStore => {
            !damage::fragment_files(&machine.home).is_empty()
        }
        Fault::RollBack => copies.contains_key(&device),
        Fault::FillDisk { .. } | Fault::SetClock { .. } | Fault::Lose { .. } => true,
        Fault::Reinstall { .. } | Fault::Die { .. } => true,
    }
}

async fn inflict(stage: &mut Stage, copies: &DiskCopies, number: usize, fault: &Fault, at_ms: u64) -> Checked {
    let mut random = stage.random_for(&format!("fault {at_ms}"));
    if matches!(fault, Fault::Kill | Fault::Lose { .. } | Fault::RollBack) {
        stage.crash(number).await;
        stage.check().await?;
    }
    let machine = &mut stage.machines[number];
    let device = machine.device().unwrap();
    let truth = &mut stage.checker.truth;
    match fault {
        Fault::Kill => {}
        Fault::PowerCut { after_syncs } => machine.plan_power_cut(*after_syncs, random),
        Fault::Freeze => machine.freeze(),
        Fault::Unplug => machine.unplug(),
        Fault::Separate { from } => {
            machine.is_separated = true;
            let other = stage.machines[stage.number_of(from).unwrap()].device().unwrap();
            stage.surroundings.switchboard.separate(device, other);
        }
        Fault::FillDisk { free_bytes } => machine.disk.free_bytes.set(Some(*free_bytes)),
        Fault::SetClock { error_s } => machine.clock.set_error(*error_s),
        Fault::Rot { percent } => damage::rot_fragments(&machine.home, *percent, &mut random),
        Fault::DeleteFragments { percent } => damage::delete_fragments(&machine.home, *percent, &mut random),
        Fault::WipeStore => damage::wipe_store(&machine.home),
        Fault::Lose { parts } => {
            let folder = truth.folders.entry(device).or_default();
            for &part in parts {
                damage::lose(&machine.home, part, &mut random);
                match part {
                    Part::FolderDatabase => *folder = FolderRecord::default(),
                    Part::DeviceDatabase => folder.kept_import = KeptImport::None,
                    Part::Content => folder.destroy_content(),
                    Part::Cache | Part::HeadLogs => {}
                }
            }
        }
        Fault::RollBack => {
            let copy = &copies[&device];
            machine.disk.restore(&copy.image);
            let mut folder = copy.folder.clone();
            folder.kept_import = KeptImport::None;
            truth.folders.insert(device, folder);
            truth.contacts.forget_since(device, copy.made_at);
        }
        Fault::Reinstall { replaces } | Fault::Die { replaces } => {
            stage.keepers[number].replaces = *replaces;
            return stage.erase(number, matches!(fault, Fault::Reinstall { .. })).await;
        }
    }
    if fault.damages_disk() {
        stage.machines[number].disk.settle();
        stage.checker.truth.rescan(&stage.machines[number])?;
        stage.checker.excuse_losses();
    }
    Ok(())
}
