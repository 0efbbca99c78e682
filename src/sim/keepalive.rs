//! How soon each schedule notices that a neighbour has gone, against what it costs.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::plot::Panel;
use super::{Random, Report, exponential, figure, in_parallel, mean, median};
use crate::policy::Probability;
use crate::policy::keepalive::{PERIOD_S, Pacing, Schedule, Weibull};

const NEIGHBOURS: usize = 30;
/// A probe and its answer.
const PROBE_BYTES: u64 = 80;
/// The default settings.
const SHORTEST_S: f64 = 15.0;
const LONGEST_S: f64 = 1800.0;

pub struct Outcome {
    /// In bytes a second.
    pub cost: f64,
    /// The mean and the median, without gossip and with it.
    pub delays: [[f64; 2]; 2],
}

struct Neighbour {
    born: f64,
    dies: f64,
    heard: f64,
}

/// One of the peers that are online at `now`. A long uptime is more likely to cover any given moment.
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
    Neighbour { born, dies: born + length, heard: now }
}

pub fn pacing(schedule: Schedule, model: Weibull, budget: u64) -> Pacing {
    let even = Pacing::even_interval(NEIGHBOURS, PROBE_BYTES, budget);
    // The schedules without a budget have their target to turn; the default is near 20 bytes a second.
    let target = Probability(1.0 - Pacing::TARGET.opposite().0 * 5.0 / budget as f64);
    Pacing { schedule, model, shortest: SHORTEST_S, longest: LONGEST_S, even, target }
}

pub fn simulate(pacing: Pacing, failures: usize, seed: u64) -> Outcome {
    let (random, meeting) = (&mut Random::seed_from_u64(seed), &mut Random::seed_from_u64(!seed));
    let mut all: Vec<_> = (0..NEIGHBOURS).map(|_| (meet(pacing.model, 0.0, meeting), None)).collect();
    let (mut now, mut probes, mut delays) = (0.0, 0u64, [Vec::new(), Vec::new()]);
    while delays[0].len() < failures {
        let mean_weight = all.iter().map(|(it, _)| pacing.weight(now - it.born)).sum::<f64>() / NEIGHBOURS as f64;
        for (neighbour, drawn) in &mut all {
            // The probabilistic schedule draws once for each silence.
            drawn.take_if(|_| pacing.schedule != Schedule::Probabilistic);
            loop {
                let interval = *drawn
                    .get_or_insert_with(|| pacing.interval(neighbour.heard - neighbour.born, mean_weight, random));
                let due = (neighbour.heard + interval).max(now);
                if due >= now + PERIOD_S {
                    break;
                }
                (probes, neighbour.heard, *drawn) = (probes + 1, due, None);
                if due >= neighbour.dies {
                    // Its other neighbours probe it as often, at other moments.
                    let first =
                        (1..NEIGHBOURS).map(|_| interval * random.random::<f64>()).fold(due - neighbour.dies, f64::min);
                    delays[0].push(due - neighbour.dies);
                    delays[1].push(first);
                    *neighbour = meet(pacing.model, due, meeting);
                }
            }
        }
        now += PERIOD_S;
    }
    Outcome { cost: (probes * PROBE_BYTES) as f64 / now, delays: delays.map(|mut all| [mean(&all), median(&mut all)]) }
}

/// The mean and median delay, as shares of those of a fixed interval at the same cost.
pub fn against_fixed(outcome: &Outcome) -> [f64; 2] {
    outcome.delays[0].map(|delay| delay / (NEIGHBOURS as f64 * PROBE_BYTES as f64 / outcome.cost / 2.0))
}

pub fn run(model: Weibull, failures: usize, seed: u64) -> Report {
    let jobs: Vec<_> =
        Schedule::NAMED.iter().flat_map(|&named| [5, 10, 20, 40].map(|budget| (named, budget))).collect();
    let outcomes =
        in_parallel(&jobs, |&((_, schedule), budget)| simulate(pacing(schedule, model, budget), failures, seed));
    let mut panels =
        ["Mean delay", "Median delay"].map(|title| Panel::new(title, "bytes a second", "seconds").with_log_x());
    let mut rows = Vec::new();
    for (((name, _), _), outcome) in jobs.into_iter().zip(outcomes) {
        panels.iter_mut().zip(outcome.delays[0]).for_each(|(panel, delay)| panel.add(name, outcome.cost, delay));
        let ([[mean, median], [gossip_mean, gossip_median]], ratios) = (outcome.delays, against_fixed(&outcome));
        rows.push(json!({
            "policy": name,
            "bytes_per_second": figure(outcome.cost),
            "mean_s": figure(mean),
            "median_s": figure(median),
            "mean_ratio": figure(ratios[0]),
            "median_ratio": figure(ratios[1]),
            "gossip_mean_s": figure(gossip_mean),
            "gossip_median_s": figure(gossip_median),
        }));
    }
    Report { rows, panels: panels.into() }
}
