//! Checks the estimate that `status` gives against simulated circles of friends. Lives are shortened, so that
//! losses are frequent enough to count.

use serde_json::json;

use super::churn::Model;
use super::parallel::in_parallel;
use super::plot::Panel;
use super::repair::{self, Estimator, Policy};
use super::report::{Report, figure};
use super::watch::{Detector, TYPICAL_DOWNTIME};
use crate::policy::durability::{Exposure, LIFETIME};
use crate::policy::redundancy::Code;

const PACKS: usize = 8;

/// Returns the estimate, and the share of the circles that lost something in a year.
pub fn simulate(holders: usize, code: Code, hastening: u32, circles: u64, seed: u64) -> [f64; 2] {
    let policy = Policy { name: String::new(), detector: Detector::Learning, estimator: Estimator::Shipped };
    let seeds: Vec<_> = (0..circles).map(|circle| seed.wrapping_mul(circles).wrapping_add(circle)).collect();
    let outcomes = in_parallel(&seeds, |&seed| {
        let population = Model::Circle.population(holders, 365.0, hastening.into(), seed);
        repair::simulate(&population, &policy, code, PACKS, seed)
    });
    let circles_with_loss = outcomes.iter().filter(|outcome| outcome.lost > 0).count();
    let exposure = Exposure {
        holders,
        fragments: code.total.into(),
        survives: (code.total - code.needed).into(),
        packs: PACKS,
        typical_downtime: TYPICAL_DOWNTIME,
        lifetime: LIFETIME / hastening,
    };
    [exposure.loss_within_a_year().0, circles_with_loss as f64 / circles as f64]
}

pub fn run(circles: u64, seed: u64) -> Report {
    let mut rows = Vec::new();
    let mut panel = Panel::new("Loss within a year", "estimated", "simulated");
    for (holders, needed, total) in [(2, 1, 2), (5, 3, 5), (6, 3, 5), (8, 2, 4), (12, 4, 6)] {
        for hastening in [3, 8] {
            let [estimated, simulated] = simulate(holders, Code { needed, total }, hastening, circles, seed);
            let name = format!("{needed}-of-{total} on {holders}");
            panel.add(&name, estimated, simulated);
            rows.push(json!({
                "policy": name,
                "lifetime_days": (LIFETIME / hastening).as_secs() / 86_400,
                "estimated": figure(estimated),
                "simulated": figure(simulated),
            }));
        }
    }
    Report { rows, panels: vec![panel] }
}
