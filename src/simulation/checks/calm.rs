//! Once the faults have stopped, every device becomes safe, agrees with its siblings, and goes quiet.

use std::collections::BTreeMap;

use crate::control::status::Status;
use crate::format::ids::DeviceId;
use crate::policy::verdict::State;
use crate::simulation::story::{Checked, Story, broken};
use crate::simulation::truth::Truth;
use crate::simulation::truth::versions::{Origin, Size};

/// A step may cause a snapshot, and a merge or an upload on each sibling.
const HEADS_PER_STEP: u64 = 4;

/// Devices do not answer each other's heads without end, even while the faults go on.
pub fn heads_have_causes(truth: &Truth, story: &Story, machines: usize) -> Checked {
    let steps = story.counts.commands + story.counts.faults + story.counts.recoveries;
    let heads = truth.history.heads.len() as u64;
    if heads > HEADS_PER_STEP * (steps + machines as u64) + story.hours() * machines as u64 {
        broken!(GoesQuiet, "{heads} heads were written for {steps} commands and faults");
    }
    Ok(())
}

/// Whether the owner has a pack that cannot get its target from so few holders.
fn has_too_wide_a_pack(truth: &Truth, owner: u8, holders: usize) -> bool {
    let newest = truth.catalog.snapshots.iter().filter(|snapshot| snapshot.owner == owner);
    let chunks = newest.flat_map(|snapshot| {
        let contents = snapshot.contents.iter();
        let listed = contents.flat_map(|contents| contents.trees.iter().chain(contents.versions.values().flatten()));
        listed.chain(&snapshot.index_files)
    });
    let mut codes =
        chunks.flat_map(|chunk| &truth.catalog.chunks[chunk].packs).map(|pack| truth.catalog.packs[pack].reference);
    codes.any(|code| code.needed > 1 && usize::from(code.total.min(code.needed + 2)) > holders)
}

pub fn has_tip_set_aside(status: &Status) -> bool {
    status.warnings.iter().any(|warning| warning.contains("is set aside"))
}

/// `holders` is the number of the other members, all of which are on and have room.
pub fn is_safe(truth: &Truth, owner: u8, status: &Status, holders: usize) -> Checked {
    let is_best_possible = match status.state {
        _ if holders == 0 => true,
        State::Safe => status.survives >= (holders - 1).min(2) || has_too_wide_a_pack(truth, owner, holders),
        State::Degraded => has_too_wide_a_pack(truth, owner, holders),
        State::Pending | State::AtRisk => false,
    };
    let stuck = status.workers.iter().filter_map(|worker| Some(format!("{}: {}", worker.name, worker.cause.as_ref()?)));
    let stuck: Vec<_> = stuck.collect();
    if !is_best_possible || (holders > 0 && (!stuck.is_empty() || has_tip_set_aside(status))) {
        let Status { name, summary, next_step, warnings, repair, .. } = status;
        let details: Vec<_> = next_step.iter().chain(warnings).chain([repair]).chain(&stuck).cloned().collect();
        broken!(BecomesSafe, "{name} still says {summary:?} ({})", details.join("; "));
    }
    Ok(())
}

/// The owner's devices show the same files, and among them every version that is wanted and that the holders have.
pub fn siblings_agree(truth: &Truth, owner: u8, siblings: &[(DeviceId, String)]) -> Checked {
    let versions = truth.versions.lock();
    let listing_of = |device: &DeviceId| -> BTreeMap<&String, Size> {
        let files = truth.folders[device].files.iter().map(|(path, file)| (path, file.size));
        files.filter(|(_, size)| !versions.all[size].is_ignored).collect()
    };
    let Some(((first, first_name), others)) = siblings.split_first() else { return Ok(()) };
    if let Some((_, name)) = siblings.iter().find(|(device, _)| !truth.folders[device].is_complete) {
        broken!(SiblingsAgree, "{name} still cannot list all of its folder");
    }
    let listing = listing_of(first);
    for (other, name) in others {
        let other_listing = listing_of(other);
        let mut paths = listing.keys().chain(other_listing.keys());
        if let Some(path) = paths.find(|&&path| listing.get(path) != other_listing.get(path)) {
            let sizes = (listing.get(path), other_listing.get(path));
            broken!(SiblingsAgree, "{first_name} and {name} differ on {path}, with sizes {sizes:?}");
        }
    }
    let margins = truth.real_margins();
    for (&size, version) in versions.all.iter().filter(|(_, version)| version.owner == owner) {
        let is_wanted = !version.is_superseded && !version.is_ignored && version.origin != Origin::Card;
        if is_wanted && !listing.values().any(|&shown| shown == size) && margins.allow_merging(size, &truth.cut_off) {
            broken!(SiblingsAgree, "the holders have {}, and {first_name} does not show it", versions.describe(size));
        }
    }
    Ok(())
}
