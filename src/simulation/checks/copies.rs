//! Nothing that a user still wants is dropped: not from a folder, not from its last place, and not by a holder.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use crate::simulation::story::{Checked, broken};
use crate::simulation::truth::Truth;
use crate::simulation::truth::folders::{Lack, ShownFile};
use crate::simulation::truth::history::Uptimes;
use crate::simulation::truth::margins::Margins;
use crate::simulation::truth::stores::{Fragment, Vanished};
use crate::simulation::truth::versions::{Origin, Size};
use crate::simulation::world::Machine;

/// A merge that moves a file may take it out before it puts it in.
const LONGEST_MERGE: Duration = Duration::from_secs(20 * 60);
/// A holder that hands a fragment over cannot know of what was lost a moment ago.
const RECENT: Duration = Duration::from_secs(5 * 60);

/// A folder goes on showing each version that it has shown, until a user deletes or overwrites that somewhere.
pub fn files_stay(truth: &Truth, machine: &Machine) -> Checked {
    let Some(folder) = machine.device().and_then(|device| truth.folders.get(&device)) else { return Ok(()) };
    let name = &machine.specification.name;
    let mut versions = truth.versions.lock();
    if let Some((path, file)) = folder.files.iter().find(|(_, file)| !versions.all.contains_key(&file.size)) {
        broken!(RightBytes, "{name} shows {path} with {} bytes, which nobody wrote", file.size);
    }
    for (&size, missing_since) in &folder.owed {
        let Some(missing_since) = missing_since else { continue };
        let version = versions.all.get_mut(&size).unwrap();
        if version.is_superseded || version.is_ignored {
            continue;
        }
        // The next card's photo takes its place, but only once a snapshot has it.
        if version.origin == Origin::Card && (truth.catalog.chunks_of.contains_key(&size) || !version.was_obtainable) {
            version.is_superseded = true;
        } else if machine.awake().is_some_and(|daemon| daemon.awake_since.max(*missing_since).elapsed() > LONGEST_MERGE)
        {
            broken!(FilesStay, "{} is gone from the folder of {name}, and nobody deleted it", versions.describe(size));
        }
    }
    Ok(())
}

pub fn can_be_read(truth: &Truth, margins: &Margins, file: &ShownFile) -> bool {
    match &file.lack {
        Lack::Nothing => true,
        Lack::Chunks(chunks) => margins.of_chunks(chunks) >= 0,
        Lack::Everything => truth.catalog.chunks_of.get(&file.size).is_some_and(|all| margins.of_chunks(all) >= 0),
    }
}

/// Only a fault may take the last way to get a version that is still wanted.
pub fn last_copies_stay(truth: &Truth, is_excused: bool) -> Checked {
    // A holder may evict a spare fragment at any moment, so nothing may rest on one.
    let margins = truth.margins(|fragment| truth.exists(fragment) && fragment.core_since.is_some());
    let for_the_living =
        truth.margins(|fragment| truth.exists_for_the_living(fragment) && fragment.core_since.is_some());
    let files = || truth.folders.values().flat_map(|folder| folder.files.values());
    let shown: BTreeSet<Size> = files().map(|file| file.size).collect();
    let readable: BTreeSet<Size> =
        files().filter(|file| can_be_read(truth, &margins, file)).map(|file| file.size).collect();
    let mut versions = truth.versions.lock();
    let mut dropped = None;
    for (&size, version) in versions.all.iter_mut().filter(|(_, version)| !version.is_superseded) {
        let is_in_source = matches!(version.origin, Origin::Source(..));
        let is_obtainable = is_in_source || readable.contains(&size) || margins.protect(size, 0);
        let is_wanted = !version.is_ignored || shown.contains(&size);
        if version.was_obtainable && !is_obtainable && is_wanted && !is_excused && !for_the_living.protect(size, 0) {
            dropped = Some(size);
        }
        version.was_obtainable = is_obtainable;
    }
    match dropped {
        Some(size) => broken!(LastCopyStays, "the last copy of {} was dropped", versions.describe(size)),
        None => Ok(()),
    }
}

/// A holder drops a core fragment only after handing it over, or after its grace has followed a release.
pub fn grace_is_kept(truth: &Truth, machines: &[Machine], vanished: &Vanished) -> Checked {
    let Vanished { holder, pack, index } = *vanished;
    let machine = machines.iter().find(|machine| machine.device() == Some(holder)).unwrap();
    let uptime_in = |uptimes: &Uptimes| uptimes.get(&holder).copied().unwrap_or_default();
    let watched = truth.history.released.get(&pack).map(|then| uptime_in(&truth.uptimes) - uptime_in(then));
    if watched.is_some_and(|watched| watched + RECENT >= machine.settings().grace) {
        return Ok(());
    }

    let is_recent = |moment: Instant| truth.look_before_last.is_none_or(|before| moment + RECENT >= before);
    let is_elsewhere = |found: &Fragment| found.holder != holder && found.loss.is_none_or(|loss| is_recent(loss.at));
    let code = truth.catalog.packs[&pack].reference.code();
    let fragments = &truth.stores.fragments[&pack];
    let cores = || fragments.iter().filter(|found| found.core_since.is_some());
    let was_handed_over = cores().any(|core| is_elsewhere(core) && core.core_since.is_some_and(is_recent));
    // Of two holders with the same fragment, one makes its own spare, and may be given another in its place.
    let had_twin = code.needed > 1 && cores().any(|core| is_elsewhere(core) && core.index == index);
    let margin = truth.margins(is_elsewhere).of_pack(pack);
    if was_handed_over || had_twin || margin >= isize::from(code.total - code.needed) {
        return Ok(());
    }
    let when = match watched {
        Some(watched) => format!("after {} minutes of its grace", watched.as_secs() / 60),
        None => "although it was never released".into(),
    };
    let name = &machine.specification.name;
    broken!(GraceIsKept, "{name} dropped its fragment of pack {pack} {when}, which leaves a margin of {margin}")
}
