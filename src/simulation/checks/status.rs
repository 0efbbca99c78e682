//! What `status` says is true, as far as the device can know.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::control::status::Status;
use crate::policy::verdict::State;
use crate::simulation::story::{Checked, broken};
use crate::simulation::truth::Truth;
use crate::simulation::truth::folders::KeptImport;
use crate::simulation::truth::stores::Fragment;
use crate::simulation::truth::versions::Size;
use crate::simulation::world::{Daemon, Machine};

/// A kept import may be this far behind its source while the state is safe.
const SOURCE_LAG: Duration = Duration::from_secs(75 * 60);
/// A machine that has just woken has yet to find out that its connections are dead.
const WAKING_TAKES: Duration = Duration::from_secs(5 * 60);
/// A snapshot that is taken in may have files that were lost before any index listed them. Only reading its trees tells.
const ARRIVAL_CHECK_TAKES: Duration = Duration::from_secs(30);

/// The versions that a safe backup must have: those in the folder, and those in the source that it has had time for.
fn to_back_up(truth: &Truth, machine: &Machine, daemon: &Daemon) -> BTreeSet<Size> {
    let device = daemon.parts.base.keys.device;
    let folder = &truth.folders[&device];
    let versions = truth.versions.lock();
    let checked = folder.files.values().filter(|file| !folder.has_just_arrived(file, ARRIVAL_CHECK_TAKES));
    let mut sizes: BTreeSet<_> = checked.map(|file| file.size).filter(|size| !versions.all[size].is_ignored).collect();
    if folder.kept_import == KeptImport::Begun {
        for (size, _, since) in versions.in_source(device) {
            let is_overdue = since.elapsed() > SOURCE_LAG && !machine.clock.was_ever_wrong();
            if is_overdue || folder.synced_at.is_some_and(|synced| since < synced) {
                sizes.insert(size);
            }
        }
    }
    sizes
}

pub fn status_is_true(truth: &Truth, machine: &Machine, daemon: &Daemon, status: &Status) -> Checked {
    if !matches!(status.state, State::Safe | State::Degraded) {
        return Ok(());
    }
    let base = &daemon.parts.base;
    let device = base.keys.device;
    let may_count = |fragment: &Fragment| {
        let is_stale = truth.contacts.is_word_stale(device, fragment.holder) && !machine.clock.was_ever_wrong();
        base.circle.is_member(fragment.holder)
            && truth.contacts.may_believe(device, fragment)
            && (fragment.loss.is_none() || !is_stale)
    };
    // A degraded backup that survives nothing may need what another device has put in this one's store.
    let counts_itself = status.state == State::Degraded && status.survives == 0;
    let elsewhere = truth.margins(|fragment| may_count(fragment) && (fragment.holder != device || counts_itself));
    let online =
        truth.margins(|fragment| may_count(fragment) && truth.contacts.may_seem_online(device, fragment.holder));
    let promises_reading = status.readable_now && daemon.awake_since.elapsed() > WAKING_TAKES;

    for size in to_back_up(truth, machine, daemon) {
        let fault = if !elsewhere.protect(size, 0) {
            "is in no snapshot that the holders can give back"
        } else if !elsewhere.protect(size, status.survives as isize) {
            "would not survive that"
        } else if promises_reading && !online.protect(size, 0) {
            "cannot be fetched from those that are online"
        } else {
            continue;
        };
        let version = truth.versions.lock().describe(size);
        broken!(StatusIsTrue, "{} says {:?}, but {version} {fault}", status.name, status.summary);
    }
    Ok(())
}
