//! Proactive repair within a budget, against reactive repair alone. Objects are whole copies.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::churn::Population;
use super::parallel::in_parallel;
use super::plot::Panel;
use super::random::Random;
use super::report::{Report, figure};
use super::statistics::mean;
use super::units::HOUR;
use super::watch::{Census, Detector, Object, Watch};
use crate::policy::redundancy::Code;
use crate::policy::repair::{Fate, assess, spare_need};

const OBJECT_BYTES: f64 = 20e6;
const COPIES: usize = 3;
/// The most copies of one object.
const CAP: Code = Code { needed: 1, total: 15 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Protector,
    OnlineCount,
    Oracle,
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub order: Order,
    /// The budget is in bytes a second. Without one, repair is reactive and as fast as it likes.
    pub budget: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub objects: usize,
    pub offer_bytes: u64,
    pub seed: u64,
}

impl Setup {
    pub fn fits(&self, population: &Population) -> bool {
        let places_per_host = (self.offer_bytes as f64 / OBJECT_BYTES).floor();
        (COPIES * self.objects) as f64 <= places_per_host * population.most_at_once() as f64
    }
}

/// The lists have one value for each day.
#[derive(Default)]
pub struct Outcome {
    pub lost: Vec<f64>,
    pub under_three: f64,
    /// The traffic is in bytes a second for each host that is online.
    pub traffic: Vec<f64>,
}

impl Policy {
    fn name(&self) -> &'static str {
        match (self.order, self.budget) {
            (Order::OnlineCount, None) => "reactive-online",
            (_, None) => "reactive-protector",
            (Order::Protector, _) => "protector",
            (Order::OnlineCount, _) => "online-count",
            (Order::Oracle, _) => "oracle",
        }
    }

    fn detector(&self) -> Detector {
        match self.order {
            Order::Protector => Detector::Learning,
            // With a timeout below zero, every host that is offline counts as gone.
            Order::OnlineCount => Detector::Timeout(-1.0),
            Order::Oracle => Detector::Oracle,
        }
    }

    /// Returns an object's priority and the copies that it should get, if it needs any.
    fn need(&self, fates: &[Fate]) -> Option<(isize, usize)> {
        if self.budget.is_some() {
            let (priority, _) = spare_need(CAP, fates)?;
            return Some((priority, 1));
        }
        let shortfall = assess(1, COPIES, fates).shortfall;
        (shortfall > 0).then_some((0, shortfall))
    }
}

/// What a host may still store, send and receive.
#[derive(Clone)]
struct Allowance {
    free_places: u32,
    send_bytes: f64,
    receive_bytes: f64,
}

impl Allowance {
    fn can_send(&self) -> bool {
        self.send_bytes >= OBJECT_BYTES
    }

    fn can_take(&self) -> bool {
        self.free_places > 0 && self.receive_bytes >= OBJECT_BYTES
    }
}

/// Repairs are made in ascending order of these fields.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Repair {
    priority: isize,
    tie_breaker: u32,
    object: usize,
    copies: usize,
}

/// What one hour's look at all objects found.
#[derive(Default)]
struct Survey {
    repairs: Vec<Repair>,
    lost: usize,
    under_three: usize,
}

struct Simulation<'a> {
    policy: Policy,
    watch: Watch<'a>,
    random: Random,
    allowances: Vec<Allowance>,
    objects: Vec<Object>,
}

impl Simulation<'_> {
    /// Gives each online host an hour's budget. A host saves up no more than one object's worth.
    fn grant_budget(&mut self) {
        let budget_bytes = self.policy.budget.unwrap_or(f64::INFINITY) * HOUR;
        for &host in &self.watch.online {
            let allowance = &mut self.allowances[host as usize];
            allowance.send_bytes = allowance.send_bytes.min(OBJECT_BYTES) + budget_bytes;
            allowance.receive_bytes = allowance.receive_bytes.min(OBJECT_BYTES) + budget_bytes;
        }
    }

    fn upload(&mut self, object: usize) {
        let Object { holders, uploaded } = &mut self.objects[object];
        while *uploaded < COPIES {
            let fits = |host: u32| self.allowances[host as usize].free_places > 0 && !holders.contains(&host);
            let Some(host) = self.watch.draw(&mut self.random, fits) else { return };
            self.allowances[host as usize].free_places -= 1;
            holders.push(host);
            *uploaded += 1;
        }
    }

    fn upload_and_survey(&mut self, hour: usize) -> Survey {
        let mut survey = Survey::default();
        let mut fates = Vec::new();
        for object in 0..self.objects.len() {
            // The first copies are spread over the first day, so that they are not all on one hour's hosts.
            if hour > object % 24 {
                self.upload(object);
            }
            let Object { holders, uploaded } = &mut self.objects[object];
            let Census { online, remaining } = self.watch.assess(holders, &mut fates);
            if *uploaded > 0 && remaining == 0 {
                survey.lost += 1;
            }
            if remaining < COPIES {
                survey.under_three += 1;
            }
            if online > 0
                && let Some((priority, copies)) = self.policy.need(&fates)
            {
                survey.repairs.push(Repair { priority, tie_breaker: self.random.random(), object, copies });
            }
        }
        survey
    }

    /// Makes as many of the repairs as the hosts' allowances permit. Returns the bytes that were moved.
    fn repair(&mut self, mut repairs: Vec<Repair>) -> f64 {
        repairs.sort_unstable();
        let mut takers = self.watch.online.clone();
        takers.retain(|&host| self.allowances[host as usize].can_take());
        let mut moved_bytes = 0.0;
        for repair in repairs {
            for _ in 0..repair.copies {
                if self.copy(repair.object, &mut takers) {
                    moved_bytes += OBJECT_BYTES;
                }
            }
        }
        moved_bytes
    }

    /// Copies an object to one of the takers, and returns whether it could. A taker that can take no more is removed.
    fn copy(&mut self, object: usize, takers: &mut Vec<u32>) -> bool {
        if takers.is_empty() {
            return false;
        }
        let holders = &mut self.objects[object].holders;
        let can_send =
            |host: u32| self.watch.seen[host as usize].is_online && self.allowances[host as usize].can_send();
        let Some(source) = holders.iter().copied().find(|&host| can_send(host)) else { return false };
        let mut draws = (0..8).map(|_| self.random.random_range(0..takers.len()));
        let Some(drawn) = draws.find(|&at| !holders.contains(&takers[at])) else { return false };
        holders.push(takers[drawn]);
        self.allowances[source as usize].send_bytes -= OBJECT_BYTES;
        let taker = &mut self.allowances[takers[drawn] as usize];
        taker.receive_bytes -= OBJECT_BYTES;
        taker.free_places -= 1;
        if !taker.can_take() {
            takers.swap_remove(drawn);
        }
        true
    }
}

pub fn simulate(population: &Population, policy: Policy, Setup { objects, offer_bytes, seed }: Setup) -> Outcome {
    let free_places = (offer_bytes as f64 / OBJECT_BYTES) as u32;
    let mut simulation = Simulation {
        policy,
        watch: Watch::new(population, policy.detector()),
        random: Random::seed_from_u64(!seed),
        allowances: vec![Allowance { free_places, send_bytes: 0.0, receive_bytes: 0.0 }; population.hosts.len()],
        objects: vec![Object::default(); objects],
    };
    let mut outcome = Outcome::default();
    let mut moved_bytes = 0.0;
    let mut online_hours = 0.0_f64;
    for hour in 1.. {
        simulation.grant_budget();
        let survey = simulation.upload_and_survey(hour);
        moved_bytes += simulation.repair(survey.repairs);
        online_hours += simulation.watch.online.len() as f64;
        let has_more = simulation.watch.step();
        // A run that is shorter than a day still reports one.
        if hour % 24 == 0 || (!has_more && outcome.lost.is_empty()) {
            outcome.lost.push(survey.lost as f64 / objects as f64);
            outcome.traffic.push(moved_bytes / HOUR / online_hours.max(1.0));
            outcome.under_three = survey.under_three as f64 / objects as f64;
            moved_bytes = 0.0;
            online_hours = 0.0;
        }
        if !has_more {
            break;
        }
    }
    outcome
}

fn plot_days(panel: &mut Panel, policy: &Policy, values: &[f64]) {
    let label = match policy.budget {
        Some(budget) => format!("{}, {budget} B/s", policy.name()),
        None => policy.name().into(),
    };
    for (&value, day) in values.iter().zip(1..) {
        panel.add(&label, day.into(), value);
    }
}

pub fn run(population: &Population, budgets: &[u64], setup: Setup) -> Report {
    let mut policies = [Order::OnlineCount, Order::Protector].map(|order| Policy { order, budget: None }).to_vec();
    for &budget in budgets {
        for order in [Order::Protector, Order::OnlineCount, Order::Oracle] {
            policies.push(Policy { order, budget: Some(budget as f64) });
        }
    }
    let struck = population.struck(population.start.midpoint(population.end));
    let outcomes =
        in_parallel(&policies, |&policy| (simulate(population, policy, setup), simulate(&struck, policy, setup)));
    let mut losses = Panel::new("Objects lost", "day", "share");
    let mut traffic = Panel::new(
        "Repair traffic, when a third of the peers fail halfway",
        "day",
        "bytes a second for each host online",
    );
    let mut rows = Vec::new();
    for (policy, (calm, struck)) in policies.iter().zip(outcomes) {
        if policy.order != Order::Oracle {
            plot_days(&mut losses, policy, &calm.lost);
            plot_days(&mut traffic, policy, &struck.traffic);
        }
        let last = |outcome: &Outcome| figure(outcome.lost.last().copied().unwrap_or_default());
        rows.push(json!({
            "policy": policy.name(),
            "budget": policy.budget,
            "lost": last(&calm),
            "under_three": figure(calm.under_three),
            "traffic": figure(mean(&calm.traffic)),
            "lost_with_disaster": last(&struck),
            "peak_traffic_with_disaster": figure(struck.traffic.iter().copied().fold(0.0, f64::max)),
        }));
    }
    Report { rows, panels: vec![losses, traffic] }
}
