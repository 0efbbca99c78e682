//! Runs the checks that hold at every moment, and knows when a fault excuses a loss.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::control::status::{Status, status};
use crate::format::ids::DeviceId;
use crate::net::memory::Switchboard;
use crate::policy::verdict::State;
use crate::simulation::checks::calm::heads_have_causes;
use crate::simulation::checks::copies::{files_stay, grace_is_kept, last_copies_stay};
use crate::simulation::checks::spinning::SpinWatch;
use crate::simulation::checks::status::status_is_true;
use crate::simulation::measures::Measures;
use crate::simulation::story::{Checked, Story, broken};
use crate::simulation::truth::Truth;
use crate::simulation::truth::durability::Durability;
use crate::simulation::world::{Daemon, Machine};

/// An eviction may rest on proofs that were given just before a fault.
const EXCUSE_LASTS: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Checker {
    pub truth: Truth,
    /// These devices are being removed while all that they have can be handed over, so nothing may be lost with them.
    pub orderly_departures: BTreeSet<DeviceId>,
    excused_until: Option<Instant>,
    states: BTreeMap<DeviceId, (State, usize)>,
    spin_watch: SpinWatch,
    /// A study has these, with the time of the last look.
    durability: Option<(Durability, Instant)>,
}

pub fn status_of(daemon: &Daemon) -> Checked<Status> {
    match status(&daemon.parts) {
        Ok(status) => Ok(status),
        Err(error) => broken!(DaemonRuns, "`status` fails on {}: {error:#}", daemon.parts.base.keys.name),
    }
}

impl Checker {
    pub fn for_study() -> Self {
        Self { durability: Some((Durability::default(), Instant::now())), ..Self::default() }
    }

    pub fn measures(&self) -> Option<Measures> {
        self.durability.as_ref().map(|(durability, _)| durability.measures(&self.truth))
    }

    fn measure(&mut self) {
        let Some((durability, looked_at)) = &mut self.durability else { return };
        let hours = looked_at.elapsed().as_secs() / HOUR.as_secs();
        if hours > 0 {
            durability.observe(&self.truth, hours);
            *looked_at += HOUR * hours as u32;
        }
    }

    /// A fault has just destroyed something, which may have been a last copy.
    pub fn excuse_losses(&mut self) {
        self.excused_until = Some(Instant::now() + EXCUSE_LASTS);
    }

    pub fn check(&mut self, machines: &[Machine], switchboard: &Switchboard, story: &mut Story) -> Checked {
        story.counts.checks += 1;
        let removed_before = self.truth.history.removed.clone();
        let vanished = self.truth.observe(machines, switchboard)?;
        let mut just_removed = self.truth.history.removed.difference(&removed_before);
        if just_removed.any(|device| !self.orderly_departures.contains(device)) {
            self.excuse_losses();
        }

        self.measure();

        let truth = &self.truth;
        heads_have_causes(truth, story, machines.len())?;
        vanished.iter().try_for_each(|vanished| grace_is_kept(truth, machines, vanished))?;
        machines.iter().try_for_each(|machine| files_stay(truth, machine))?;
        last_copies_stay(truth, self.excused_until.is_some())?;
        // It ends only after a look, however late that comes.
        self.excused_until.take_if(|until| Instant::now() > *until);
        for machine in machines {
            let Some(daemon) = machine.awake() else { continue };
            let status = status_of(daemon)?;
            let state = (status.state, status.survives);
            if self.states.insert(daemon.parts.base.keys.device, state) != Some(state) {
                story.tell(&format!("{}: {}", machine.specification.name, status.summary));
            }
            status_is_true(truth, machine, daemon, &status)?;
            self.spin_watch.workers_rest(daemon)?;
        }
        Ok(())
    }
}
