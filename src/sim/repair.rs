//! Reactive repair: Protector against timeouts and an oracle.

use rand::SeedableRng;
use serde_json::json;

use super::churn::Population;
use super::plot::Panel;
use super::watch::{Detector, Watch};
use super::{DAY, HOUR, Random, Report, figure, in_parallel, mean};
use crate::policy::estimate::approximate;
use crate::policy::redundancy::Code;
use crate::policy::repair::{Verdict, assess};

const TIMEOUTS_H: [u32; 9] = [5, 12, 24, 36, 48, 60, 72, 96, 120];

#[derive(Clone, Debug)]
pub struct Policy {
    pub name: String,
    pub(super) detector: Detector,
    pub(super) is_approximate: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub availability: f64,
    pub repairs_per_object_day: f64,
    /// How often the estimate of what remains is exactly right.
    pub accuracy: f64,
    pub lost: usize,
}

pub fn policies(population: &Population) -> Vec<Policy> {
    let policy = |name: &str, detector, is_approximate| Policy { name: name.into(), detector, is_approximate };
    let protector = if population.truth.is_some() { Detector::Told } else { Detector::Learning };
    let mut all = vec![
        policy("oracle", Detector::Oracle, false),
        policy("protector", protector, false),
        policy("approximate", protector, true),
    ];
    all.extend(population.truth.map(|_| policy("protector-learning", Detector::Learning, false)));
    all.extend(
        TIMEOUTS_H.map(|hours| policy(&format!("timeout-{hours}h"), Detector::Timeout(f64::from(hours) * HOUR), false)),
    );
    all
}

pub fn simulate(population: &Population, policy: &Policy, code: Code, objects: usize, seed: u64) -> Outcome {
    let (mut watch, random) = (Watch::new(population, policy.detector), &mut Random::seed_from_u64(!seed));
    let (needed, total) = (usize::from(code.needed), usize::from(code.total));
    let mut add = |watch: &Watch, holders: &mut Vec<u32>, count: usize| {
        (0..count)
            .map_while(|_| watch.draw(random, |host| !holders.contains(&host)).map(|host| holders.push(host)))
            .count()
    };
    // In a small circle, the first upload takes until each holder has been online once.
    let mut all = vec![(Vec::new(), 0); objects];
    let (mut fates, mut looks, mut readable, mut right, mut repairs) = (Vec::new(), 0u64, 0u64, 0u64, 0);
    let lost = loop {
        let mut lost = 0;
        for (holders, placed) in &mut all {
            if *placed < total {
                *placed += add(&watch, holders, total - *placed);
                continue;
            }
            let (online, remaining) = watch.assess(holders, &mut fates);
            let Verdict { estimate, shortfall } = if policy.is_approximate {
                let estimate = approximate(fates.iter().map(|fate| fate.gone));
                Verdict { estimate, shortfall: total.saturating_sub(estimate) }
            } else {
                assess(code.needed, total, &fates)
            };
            (looks, readable, right) =
                (looks + 1, readable + u64::from(online >= needed), right + u64::from(estimate == remaining));
            repairs += if online >= needed { add(&watch, holders, shortfall) } else { 0 };
            lost += usize::from(remaining < needed);
        }
        if !watch.step() {
            break lost;
        }
    };
    let share = |count: u64| count as f64 / looks.max(1) as f64;
    Outcome {
        availability: share(readable),
        repairs_per_object_day: share(repairs as u64) * DAY / HOUR,
        accuracy: share(right),
        lost,
    }
}

/// The mean over some populations.
pub fn compare(populations: &[Population], policies: &[Policy], code: Code, objects: usize, seed: u64) -> Vec<Outcome> {
    let jobs: Vec<_> =
        policies.iter().flat_map(|policy| populations.iter().map(move |population| (population, policy))).collect();
    let outcomes = in_parallel(&jobs, |(population, policy)| simulate(population, policy, code, objects, seed));
    let combine = |runs: &[Outcome]| {
        let average = |of: fn(&Outcome) -> f64| mean(&runs.iter().map(of).collect::<Vec<_>>());
        Outcome {
            availability: average(|it| it.availability),
            repairs_per_object_day: average(|it| it.repairs_per_object_day),
            accuracy: average(|it| it.accuracy),
            lost: runs.iter().map(|it| it.lost).sum(),
        }
    };
    outcomes.chunks(populations.len()).map(combine).collect()
}

pub fn run(populations: &[Population], policies: &[Policy], code: Code, objects: usize, seed: u64) -> Report {
    let outcomes = compare(populations, policies, code, objects, seed);
    let oracle =
        policies.iter().position(|it| it.detector == Detector::Oracle).map(|at| outcomes[at].repairs_per_object_day);
    let mut panel = Panel::new(
        &format!("Reactive repair, {} of {}", code.needed, code.total),
        "repairs per object and day",
        "availability",
    );
    let mut rows = Vec::new();
    for (Policy { name, detector, .. }, outcome) in policies.iter().zip(outcomes) {
        let series = if matches!(detector, Detector::Timeout(_)) { "timeouts, 5 to 120 h" } else { name };
        panel.add(series, outcome.repairs_per_object_day, outcome.availability);
        rows.push(json!({
            "policy": name,
            "availability": figure(outcome.availability),
            "repairs_per_object_day": figure(outcome.repairs_per_object_day),
            "cost_ratio": oracle.map(|oracle| figure(outcome.repairs_per_object_day / oracle)),
            "accuracy": figure(outcome.accuracy),
            "lost": outcome.lost,
        }));
    }
    Report { rows, panels: vec![panel.with_log_x()] }
}
