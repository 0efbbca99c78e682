//! One run, from the first step to the report.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::FutureExt;

use super::stage::Stage;
use super::{calm, steps};
use crate::simulation::scenario::Scenario;
use crate::simulation::story::{Checked, Finding, Promise, Report, log};
use crate::simulation::truth::listing::listing;
use crate::simulation::world::{entropy, panics};

const STACK_BYTES: usize = 64 << 20;

/// The report is the same each time only if this is the first tokio runtime of its process, since tokio numbers them,
/// and seeds each from its number.
pub fn play(scenario: &Scenario, directory: &Path) -> Result<Report> {
    let on_new_thread = || {
        entropy::seed_this_thread(scenario.seed);
        panics::watch_this_thread();
        scenario.study.unwrap_or_default().install();
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build_local(Default::default())?;
        Ok(runtime.block_on(play_on_stage(scenario, directory)))
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, on_new_thread)?;
        thread.join().map_err(|_| anyhow!("the simulation itself panicked"))?
    })
}

async fn play_on_stage(scenario: &Scenario, directory: &Path) -> Report {
    let mut stage = Stage::new(scenario, directory);
    for machine in &scenario.machines {
        stage.story.tell(&machine.to_string());
    }
    let played = std::panic::AssertUnwindSafe(play_steps(&mut stage, scenario)).catch_unwind().await;
    let finding = match played {
        Ok(checked) => checked.err(),
        Err(_) => Some(Finding { promise: Promise::DaemonRuns, detail: panics::take().unwrap_or_default() }),
    };
    if stage.story.is_logged {
        log_the_truth(&stage);
    }
    for pack in stage.checker.truth.catalog.packs.keys() {
        stage.story.witness(&pack.0);
    }
    for machine in &stage.machines {
        stage.story.witness(&machine.line.sent_bytes().to_le_bytes());
    }
    let measures = stage.checker.measures();
    Report { measures, ..stage.story.end(finding) }
}

fn log_the_truth(stage: &Stage) {
    for (device, name) in stage.keepers.iter().flat_map(|keeper| &keeper.devices) {
        log(&format!("device {device} is {name}"));
    }
    for line in listing(&stage.checker.truth) {
        log(&line);
    }
}

async fn play_steps(stage: &mut Stage, scenario: &Scenario) -> Checked {
    let mut copies = steps::DiskCopies::new();
    for step in &scenario.steps {
        let moment = stage.surroundings.started + Duration::from_millis(step.at_ms);
        stage.wait_until(moment).await?;
        steps::play(stage, &mut copies, step).await?;
    }
    if scenario.study.is_some() {
        return Ok(());
    }
    calm::settle(stage).await
}
