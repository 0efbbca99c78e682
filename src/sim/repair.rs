//! Reactive repair: Protector against timeouts and an oracle.

use rand::SeedableRng;
use serde_json::json;

use super::churn::Population;
use super::parallel::in_parallel;
use super::plot::Panel;
use super::random::Random;
use super::report::{Report, figure};
use super::statistics::mean;
use super::units::{DAY, HOUR};
use super::watch::{Census, Detector, Object, Watch};
use crate::policy::estimate::approximate;
use crate::policy::redundancy::Code;
use crate::policy::repair::{Fate, Verdict, assess, assess_with_precaution};

const TIMEOUTS_H: [u32; 9] = [5, 12, 24, 36, 48, 60, 72, 96, 120];
/// The search for a timeout of equal cost goes no further.
const LONGEST_TIMEOUT_H: u32 = 512;

#[derive(Clone, Debug)]
pub struct Policy {
    pub name: String,
    pub(super) detector: Detector,
    pub(super) estimator: Estimator,
}

/// How the holders' chances of being gone become a count of the fragments that remain.
#[derive(Clone, Copy, Debug)]
pub(super) enum Estimator {
    /// The daemon's rules: the exact estimate, and its precautions.
    Shipped,
    Exact,
    Approximate,
}

impl Estimator {
    fn assess(self, code: Code, fates: &[Fate]) -> Verdict {
        let total = usize::from(code.total);
        match self {
            Self::Shipped => assess_with_precaution(code.needed, total, fates),
            Self::Exact => assess(code.needed, total, fates),
            Self::Approximate => {
                let estimate = approximate(fates.iter().map(|fate| fate.gone));
                Verdict { estimate, shortfall: total.saturating_sub(estimate) }
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub availability: f64,
    /// This includes the repairs that were still due when the run ended.
    pub repairs_per_object_day: f64,
    /// The share of the repairs that were still due.
    pub still_due: f64,
    /// How often the estimate of what remains is exactly right.
    pub accuracy: f64,
    pub lost: usize,
}

fn timeout(hours: u32) -> Policy {
    let detector = Detector::Timeout(f64::from(hours) * HOUR);
    Policy { name: format!("timeout-{hours}h"), detector, estimator: Estimator::Exact }
}

pub fn policies(population: &Population) -> Vec<Policy> {
    let policy = |name: &str, detector, estimator| Policy { name: name.into(), detector, estimator };
    let protector = if population.truth.is_some() { Detector::Told } else { Detector::Learning };
    let mut all = vec![
        policy("oracle", Detector::Oracle, Estimator::Exact),
        policy("protector", protector, Estimator::Shipped),
        policy("approximate", protector, Estimator::Approximate),
    ];
    if population.truth.is_some() {
        all.push(policy("protector-learning", Detector::Learning, Estimator::Shipped));
    }
    all.extend(TIMEOUTS_H.map(timeout));
    all.push(policy("protector-without-precaution", protector, Estimator::Exact));
    all
}

/// Gives an object up to `wanted` more holders among those online. Returns how many it got.
fn add_holders(watch: &Watch, holders: &mut Vec<u32>, wanted: usize, random: &mut Random) -> usize {
    for added in 0..wanted {
        let Some(host) = watch.draw(random, |host| !holders.contains(&host)) else { return added };
        holders.push(host);
    }
    wanted
}

/// Each object is looked at once an hour, and these are counts of such looks.
#[derive(Default)]
struct Tally {
    looks: u64,
    readable: u64,
    exactly_estimated: u64,
    repairs: u64,
}

pub fn simulate(population: &Population, policy: &Policy, code: Code, objects: usize, seed: u64) -> Outcome {
    let mut watch = Watch::new(population, policy.detector);
    let random = &mut Random::seed_from_u64(!seed);
    let needed = usize::from(code.needed);
    let total = usize::from(code.total);
    let mut objects = vec![Object::default(); objects];
    let mut fates = Vec::new();
    let mut tally = Tally::default();
    let (lost, due) = loop {
        let mut lost = 0;
        let mut due = 0;
        for Object { holders, uploaded } in &mut objects {
            // In a small circle, the first upload takes until each holder has been online once.
            if *uploaded < total {
                *uploaded += add_holders(&watch, holders, total - *uploaded, random);
                continue;
            }
            let Census { online, remaining } = watch.assess(holders, &mut fates);
            let Verdict { estimate, shortfall } = policy.estimator.assess(code, &fates);
            tally.looks += 1;
            if estimate == remaining {
                tally.exactly_estimated += 1;
            }
            let mut added = 0;
            if online >= needed {
                tally.readable += 1;
                added = add_holders(&watch, holders, shortfall, random);
            }
            tally.repairs += added as u64;
            due += total.saturating_sub(remaining + added) as u64;
            if remaining < needed {
                lost += 1;
            }
        }
        if !watch.step() {
            break (lost, due);
        }
    };
    // A policy would otherwise look cheap for putting its repairs off until the run is over.
    tally.repairs += due;
    let per_look = |count: u64| count as f64 / tally.looks.max(1) as f64;
    Outcome {
        availability: per_look(tally.readable),
        repairs_per_object_day: per_look(tally.repairs) * DAY / HOUR,
        still_due: due as f64 / tally.repairs.max(1) as f64,
        accuracy: per_look(tally.exactly_estimated),
        lost,
    }
}

/// Returns each policy's mean outcome over the populations.
pub fn compare(populations: &[Population], policies: &[Policy], code: Code, objects: usize, seed: u64) -> Vec<Outcome> {
    let jobs: Vec<_> =
        policies.iter().flat_map(|policy| populations.iter().map(move |population| (population, policy))).collect();
    let outcomes = in_parallel(&jobs, |(population, policy)| simulate(population, policy, code, objects, seed));
    let combine = |runs: &[Outcome]| {
        let average = |of: fn(&Outcome) -> f64| mean(&runs.iter().map(of).collect::<Vec<_>>());
        Outcome {
            availability: average(|run| run.availability),
            repairs_per_object_day: average(|run| run.repairs_per_object_day),
            still_due: average(|run| run.still_due),
            accuracy: average(|run| run.accuracy),
            lost: runs.iter().map(|run| run.lost).sum(),
        }
    };
    outcomes.chunks(populations.len()).map(combine).collect()
}

/// Returns the longest timeout, in whole hours, that costs at least as much as `rival`.
pub fn timeout_of_equal_cost(rival: &Outcome, outcome_of: impl Fn(&Policy) -> Outcome) -> Policy {
    let hours: Vec<_> = (1..=LONGEST_TIMEOUT_H).collect();
    let costs_as_much =
        |&hours: &u32| outcome_of(&timeout(hours)).repairs_per_object_day >= rival.repairs_per_object_day;
    let hours = hours.partition_point(costs_as_much) as u32;
    Policy { name: format!("equal-cost-timeout-{hours}h"), ..timeout(hours) }
}

/// Whether a last row has the timeout that costs as much as Protector.
#[derive(Clone, Copy, PartialEq)]
pub enum EqualCost {
    Search,
    Skip,
}

pub fn run(
    populations: &[Population],
    policies: &[Policy],
    equal_cost: EqualCost,
    code: Code,
    objects: usize,
    seed: u64,
) -> Report {
    let mut policies = policies.to_vec();
    let mut outcomes = compare(populations, &policies, code, objects, seed);
    let protector = policies.iter().position(|policy| policy.name == "protector");
    if let Some(protector) = protector.filter(|_| equal_cost == EqualCost::Search) {
        let outcome_of = |policy: &Policy| compare(populations, std::slice::from_ref(policy), code, objects, seed)[0];
        let rival = timeout_of_equal_cost(&outcomes[protector], outcome_of);
        outcomes.push(outcome_of(&rival));
        policies.push(rival);
    }
    let oracle = policies.iter().position(|policy| policy.detector == Detector::Oracle);
    let oracle_repairs = oracle.map(|at| outcomes[at].repairs_per_object_day);
    let title = format!("Reactive repair, {} of {}", code.needed, code.total);
    let mut panel = Panel::new(&title, "repairs per object and day", "availability");
    let mut rows = Vec::new();
    for (Policy { name, detector, .. }, outcome) in policies.iter().zip(outcomes) {
        let series = if matches!(detector, Detector::Timeout(_)) { "timeouts, 5 to 120 h" } else { name };
        if !name.starts_with("equal-cost") {
            panel.add(series, outcome.repairs_per_object_day, outcome.availability);
        }
        rows.push(json!({
            "policy": name,
            "availability": figure(outcome.availability),
            "repairs_per_object_day": figure(outcome.repairs_per_object_day),
            "cost_ratio": oracle_repairs.map(|oracle| figure(outcome.repairs_per_object_day / oracle)),
            "accuracy": figure(outcome.accuracy),
            "lost": outcome.lost,
            "still_due": figure(outcome.still_due),
        }));
    }
    Report { rows, panels: vec![panel.with_log_x()] }
}
