//! Recovers an owner's backup on a new machine, which is then thrown away.

use std::collections::BTreeSet;

use super::checker::status_of;
use super::people::addresses_of;
use super::stage::Stage;
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::simulation::checks::recovery::{found_the_best, rehearse};
use crate::simulation::scenario::Specification;
use crate::simulation::story::Checked;
use crate::simulation::world::Machine;

/// The members that a recovery which begins at `entry` can find, and that would answer it.
fn serving(stage: &Stage, entry: usize, keys: &Keys) -> Checked<BTreeSet<DeviceId>> {
    let mut serving = BTreeSet::new();
    let entry = stage.machines[entry].awake().filter(|entry| entry.parts.base.circle.roster().admits(keys.owner));
    let Some(entry) = entry else { return Ok(serving) };
    for number in (0..stage.machines.len()).filter(|&number| stage.is_online_member(number)) {
        let daemon = stage.machines[number].awake().unwrap();
        let base = &daemon.parts.base;
        let is_known = entry.parts.base.circle.addresses_of(base.keys.device).is_some();
        if is_known && base.circle.roster().admits(keys.owner) && !status_of(daemon)?.network.paused {
            serving.insert(base.keys.device);
        }
    }
    Ok(serving)
}

pub async fn drill(stage: &mut Stage, entry: usize, owner: u8) -> Checked {
    stage.story.counts.recoveries += 1;
    let name = format!("drill{}", stage.story.counts.recoveries);
    let keys = Keys::repeatable_sample(owner, &name);
    let specification =
        Specification { name, owner, settings: Vec::new(), ..stage.machines[entry].specification.clone() };
    let mut machine = Machine::new(&specification, &stage.surroundings);
    machine.install(keys.clone());

    let serving_before = serving(stage, entry, &keys)?;
    let published = stage.checker.truth.history.published.clone();
    let peers = addresses_of(stage.machines[entry].awake().unwrap());
    let catalog = &stage.checker.truth.catalog;
    let began = tokio::time::Instant::now();
    let outcome = machine.run_command(async |node| rehearse(node, owner, &peers, catalog).await).await;
    machine.erase(|_| false);

    stage.check().await?;
    stage.checker.truth.find_cut_off_snapshots(&stage.machines);
    let serving = &serving_before & &serving(stage, entry, &keys)?;
    let truth = &stage.checker.truth;
    let margins =
        truth.margins(|found| found.loss.is_none() && found.since <= began && serving.contains(&found.holder));
    found_the_best(truth, &margins, owner, &published, &outcome)
}
