//! Draws the ordinary life of a circle, in which the only fault is that machines die. It is for measuring repair.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::circle::{Kind, draw_machine, draw_sessions};
use super::steps::{Action, Command, DAY_MS, Fault, HOUR_MS, MINUTE_MS, Routine, Scenario, Step};
use crate::runtime::Baseline;

/// Lives are a third as long as `status` assumes, so that a year has something to repair.
const MEAN_LIFE_MS: u64 = 365 * DAY_MS;
const MEAN_REPLACEMENT_MS: u64 = 30 * DAY_MS;
const MEAN_SAVE_INTERVAL_MS: u64 = 30 * DAY_MS;
const PHOTO_BYTES: usize = 200_000;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Study {
    /// A NAS, a desktop and four laptops
    Family,
    /// Five machines that are always on, and two desktops
    Lab,
}

impl Study {
    fn kinds(self) -> Vec<Kind> {
        match self {
            Self::Family => [&[Kind::Nas, Kind::Desktop][..], &[Kind::Laptop; 4]].concat(),
            Self::Lab => [&[Kind::Nas; 5][..], &[Kind::Desktop; 2]].concat(),
        }
    }

    /// The same seed gives the same machines and the same steps under every baseline and setting.
    pub fn draw(self, seed: u64, days: u64, baseline: Baseline) -> Scenario {
        let random = &mut StdRng::seed_from_u64(seed);
        let length_ms = days * DAY_MS;
        let mut scenario = Scenario { seed, study: Some(baseline), machines: Vec::new(), steps: Vec::new() };
        for (number, kind) in self.kinds().into_iter().enumerate() {
            let mut machine = draw_machine(random, kind, number, number as u8);
            machine.settings = vec![("store.offer".into(), "50GB".into())];
            let mut born_ms = number as u64 * MINUTE_MS;
            while born_ms < length_ms {
                let dies_ms = born_ms + DAY_MS + exponential(random, MEAN_LIFE_MS);
                let life = draw_life(random, kind, born_ms, dies_ms.min(length_ms));
                let life =
                    life.into_iter().map(|(at_ms, action)| Step { at_ms, machine: machine.name.clone(), action });
                scenario.steps.extend(life);
                born_ms = dies_ms + HOUR_MS + exponential(random, MEAN_REPLACEMENT_MS);
            }
            scenario.machines.push(machine);
        }
        scenario.steps.sort_by_key(|step| step.at_ms);
        scenario.steps.retain(|step| step.at_ms < length_ms);
        // This step does nothing but make the run last to its end.
        let action = Action::Routine(Routine::Reconnect);
        scenario.steps.push(Step { at_ms: length_ms, machine: scenario.machines[0].name.clone(), action });
        scenario
    }
}

fn exponential(random: &mut StdRng, mean_ms: u64) -> u64 {
    (-(1.0 - random.random::<f64>()).ln() * mean_ms as f64) as u64
}

/// Nobody says that a machine has died: its owner recovers on the next one, without `--replaces`.
fn draw_life(random: &mut StdRng, kind: Kind, born_ms: u64, dies_ms: u64) -> Vec<(u64, Action)> {
    let mut life = Vec::new();
    let mut saves_ms = born_ms + HOUR_MS;
    for session in draw_sessions(random, kind, born_ms, dies_ms) {
        life.push((session.start, Action::Routine(Routine::SwitchOn)));
        while saves_ms < session.end.min(dies_ms) {
            saves_ms = saves_ms.max(session.start + 10 * MINUTE_MS);
            let path = format!("pictures/photo{saves_ms}");
            life.push((saves_ms, Action::User(Command::Save { path, bytes: PHOTO_BYTES, fsync: true })));
            saves_ms += exponential(random, MEAN_SAVE_INTERVAL_MS);
        }
        life.push((session.end, Action::Routine(Routine::Sleep)));
    }
    life.retain(|(at_ms, _)| *at_ms < dies_ms);
    life.push((dies_ms, Action::Fault(Fault::Die { replaces: false })));
    life
}
