//! How soon each schedule notices that a neighbour has gone, against what it costs.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::parallel::in_parallel;
use super::plot::Panel;
use super::random::{Random, exponential};
use super::report::{Report, figure};
use super::statistics::{mean, median};
use crate::policy::Probability;
use crate::policy::keepalive::{PERIOD_S, Pacing, Schedule, Weibull};

/// This covers a probe and its answer.
const PROBE_BYTES: u64 = 80;
/// These bounds are the default settings.
const SHORTEST_S: f64 = 15.0;
const LONGEST_S: f64 = 1800.0;

pub struct Outcome {
    neighbours: usize,
    pub bytes_per_second: f64,
    /// How long one neighbour takes to notice by itself.
    pub alone: Delay,
    /// How long the first of all neighbours takes, which then tells the others.
    pub with_gossip: Delay,
}

#[derive(Clone, Copy)]
pub struct Delay {
    pub mean: f64,
    pub median: f64,
}

impl Delay {
    fn of(mut delays: Vec<f64>) -> Self {
        Self { mean: mean(&delays), median: median(&mut delays) }
    }
}

struct Neighbour {
    born: f64,
    dies: f64,
    heard: f64,
    /// The interval that was chosen for the present silence.
    interval: Option<f64>,
}

/// Draws one of the peers that are online at `now`. A long uptime is more likely to cover any given moment.
fn meet(model: Weibull, now: f64, random: &mut Random) -> Neighbour {
    // Its hazard is gamma-distributed, and is drawn by rejection from an exponential of the same mean.
    let power = 1.0 / model.shape;
    let length = loop {
        let ratio = exponential(1.0, random);
        if random.random::<f64>() < (ratio * (1.0 - ratio).exp()).powf(power) {
            break model.scale * (ratio * (power + 1.0)).powf(power);
        }
    };
    let born = now - length * random.random::<f64>();
    Neighbour { born, dies: born + length, heard: now, interval: None }
}

pub fn pacing(schedule: Schedule, model: Weibull, neighbours: usize, budget: u64) -> Pacing {
    let even = Pacing::even_interval(neighbours, PROBE_BYTES, budget);
    // The schedules without a budget have their target to turn; the default is near 20 bytes a second.
    let target = Probability(1.0 - Pacing::TARGET.opposite().0 * 5.0 / budget as f64);
    Pacing { schedule, model, shortest: SHORTEST_S, longest: LONGEST_S, even, target }
}

pub fn simulate(pacing: Pacing, count: usize, failures: usize, seed: u64) -> Outcome {
    let random = &mut Random::seed_from_u64(seed);
    // Neighbours come from a generator of their own, so that every schedule meets the same ones.
    let meeting = &mut Random::seed_from_u64(!seed);
    let mut neighbours: Vec<_> = (0..count).map(|_| meet(pacing.model, 0.0, meeting)).collect();
    let mut now = 0.0;
    let mut probes = 0u64;
    let mut delays = Vec::new();
    let mut gossip_delays = Vec::new();
    while delays.len() < failures {
        let total_weight: f64 = neighbours.iter().map(|neighbour| pacing.weight(now - neighbour.born)).sum();
        let mean_weight = total_weight / count as f64;
        for neighbour in &mut neighbours {
            // The probabilistic schedule draws once for each silence. The others choose again in each period.
            if pacing.schedule != Schedule::Probabilistic {
                neighbour.interval = None;
            }
            loop {
                let uptime = neighbour.heard - neighbour.born;
                let interval = *neighbour.interval.get_or_insert_with(|| pacing.interval(uptime, mean_weight, random));
                let due = (neighbour.heard + interval).max(now);
                if due >= now + PERIOD_S {
                    break;
                }
                probes += 1;
                neighbour.heard = due;
                neighbour.interval = None;
                if due >= neighbour.dies {
                    let delay = due - neighbour.dies;
                    // The dead peer's other neighbours probe it as often, at other moments.
                    let delays_of_others = (1..count).map(|_| interval * random.random::<f64>());
                    gossip_delays.push(delays_of_others.fold(delay, f64::min));
                    delays.push(delay);
                    *neighbour = meet(pacing.model, due, meeting);
                }
            }
        }
        now += PERIOD_S;
    }
    Outcome {
        neighbours: count,
        bytes_per_second: (probes * PROBE_BYTES) as f64 / now,
        alone: Delay::of(delays),
        with_gossip: Delay::of(gossip_delays),
    }
}

/// Returns the delay as a share of that of a fixed interval at the same cost.
pub fn against_fixed(outcome: &Outcome) -> Delay {
    let fixed_interval = outcome.neighbours as f64 * PROBE_BYTES as f64 / outcome.bytes_per_second;
    let fixed_delay = fixed_interval / 2.0;
    Delay { mean: outcome.alone.mean / fixed_delay, median: outcome.alone.median / fixed_delay }
}

pub fn run(model: Weibull, neighbours: usize, failures: usize, seed: u64) -> Report {
    let mut jobs = Vec::new();
    for (name, schedule) in Schedule::NAMED {
        for budget in [5, 10, 20, 40] {
            jobs.push((name, pacing(schedule, model, neighbours, budget)));
        }
    }
    let outcomes = in_parallel(&jobs, |&(_, pacing)| simulate(pacing, neighbours, failures, seed));
    let mut means = Panel::new("Mean delay", "bytes a second", "seconds").with_log_x();
    let mut medians = Panel::new("Median delay", "bytes a second", "seconds").with_log_x();
    let mut rows = Vec::new();
    for ((name, _), outcome) in jobs.into_iter().zip(outcomes) {
        means.add(name, outcome.bytes_per_second, outcome.alone.mean);
        medians.add(name, outcome.bytes_per_second, outcome.alone.median);
        let ratio = against_fixed(&outcome);
        rows.push(json!({
            "policy": name,
            "bytes_per_second": figure(outcome.bytes_per_second),
            "mean_s": figure(outcome.alone.mean),
            "median_s": figure(outcome.alone.median),
            "mean_ratio": figure(ratio.mean),
            "median_ratio": figure(ratio.median),
            "gossip_mean_s": figure(outcome.with_gossip.mean),
            "gossip_median_s": figure(outcome.with_gossip.median),
            "neighbours": neighbours,
        }));
    }
    Report { rows, panels: vec![means, medians] }
}
