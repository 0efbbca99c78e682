//! No worker keeps itself or another device's busy, whatever is wrong with the circle.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::format::ids::DeviceId;
use crate::simulation::story::{Checked, broken};
use crate::simulation::world::Daemon;

/// The checker leaves this long between two looks only when no step has been played for a while.
const SHORTEST_LULL: Duration = Duration::from_secs(10 * 60);
const MOST_ROUNDS_PER_MINUTE: u64 = 10;

struct Look {
    at: Instant,
    rounds: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
pub struct SpinWatch {
    /// How often each device's workers had run at the last look.
    looks: BTreeMap<DeviceId, Look>,
    /// These were busy in the last lull. One is allowed, since a repair of hundreds of fragments may fall into it.
    busy: BTreeSet<(DeviceId, &'static str)>,
}

impl SpinWatch {
    pub fn workers_rest(&mut self, daemon: &Daemon) -> Checked {
        let keys = &daemon.parts.base.keys;
        let states = daemon.device.workers.states();
        let rounds: BTreeMap<_, _> = states.into_iter().map(|(worker, state)| (worker, state.rounds)).collect();
        let before = self.looks.insert(keys.device, Look { at: Instant::now(), rounds: rounds.clone() });
        let is_before_lull = |look: &Look| look.at >= daemon.awake_since && look.at.elapsed() >= SHORTEST_LULL;
        let Some(before) = before.filter(is_before_lull) else { return Ok(()) };
        let minutes = before.at.elapsed().as_secs() / 60;
        for (worker, now) in rounds {
            let since = now - before.rounds[worker];
            if since <= MOST_ROUNDS_PER_MINUTE * minutes {
                self.busy.remove(&(keys.device, worker));
            } else if !self.busy.insert((keys.device, worker)) {
                broken!(GoesQuiet, "{} has been {worker} {since} times in {minutes} minutes without a step", keys.name);
            }
        }
        Ok(())
    }
}
