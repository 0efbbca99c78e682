//! Proactive repair within a budget, against reactive repair alone.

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
use crate::policy::repair::{Fate, assess, assess_with_precaution, cap, spare_need};
use crate::policy::repair_plan::proactive::MINTED_PER_JOB;

const OBJECT_BYTES: f64 = 20e6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rules {
    /// Three whole copies grow towards 15, and a policy with a budget makes no reactive repairs.
    Paper,
    /// Spare fragments stop where the daemon stops, and reactive repair goes on beside them.
    Daemon(Code),
}

impl Rules {
    fn code(self) -> Code {
        match self {
            Self::Paper => Code { needed: 1, total: 3 },
            Self::Daemon(code) => code,
        }
    }

    /// The code whose cap is the most fragments of one object.
    fn widest(self) -> Code {
        match self {
            Self::Paper => Code { needed: 1, total: 15 },
            Self::Daemon(code) => code,
        }
    }

    fn fragment_bytes(self) -> f64 {
        OBJECT_BYTES / f64::from(self.code().needed)
    }
}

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
    pub rules: Rules,
    pub objects: usize,
    pub offer_bytes: u64,
    pub seed: u64,
}

impl Setup {
    fn places_per_host(&self) -> u32 {
        (self.offer_bytes as f64 / self.rules.fragment_bytes()) as u32
    }

    pub fn fits(&self, population: &Population) -> bool {
        let places = self.places_per_host() as usize * population.most_at_once();
        usize::from(self.rules.code().total) * self.objects <= places
    }
}

/// The lists have one value for each day.
#[derive(Default)]
pub struct Outcome {
    pub lost: Vec<f64>,
    /// The share of the objects that have fewer fragments than at first.
    pub under_target: f64,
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

    /// Returns what an object should get, if it needs anything.
    fn need(&self, rules: Rules, fates: &[Fate]) -> Option<Need> {
        let Code { needed, total } = rules.code();
        let lacking = match (rules, self.budget) {
            (Rules::Paper, Some(_)) => 0,
            (Rules::Paper, None) => assess(needed, total.into(), fates).shortfall,
            (Rules::Daemon(_), _) => assess_with_precaution(needed, total.into(), fates).shortfall,
        };
        if lacking > 0 {
            return Some(Need { pace: Pace::AtOnce, priority: 0, fragments: lacking });
        }
        let (priority, room) = self.budget.and_then(|_| spare_need(rules.widest(), fates))?;
        let fragments = if rules == Rules::Paper { 1 } else { room.min(MINTED_PER_JOB) };
        Some(Need { pace: Pace::WithinBudget, priority, fragments })
    }
}

/// What a host may still store, send and receive.
#[derive(Clone)]
struct Allowance {
    free_places: u32,
    send_bytes: f64,
    receive_bytes: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pace {
    AtOnce,
    WithinBudget,
}

impl Allowance {
    fn can_take(&self, pace: Pace) -> bool {
        self.free_places > 0 && (pace == Pace::AtOnce || self.receive_bytes >= OBJECT_BYTES)
    }
}

struct Need {
    pace: Pace,
    priority: isize,
    fragments: usize,
}

struct Repair {
    need: Need,
    tie_breaker: u32,
    object: usize,
}

/// What one hour's look at all objects found.
#[derive(Default)]
struct Survey {
    repairs: Vec<Repair>,
    lost: usize,
    under_target: usize,
}

struct Simulation<'a> {
    rules: Rules,
    policy: Policy,
    watch: Watch<'a>,
    random: Random,
    allowances: Vec<Allowance>,
    objects: Vec<Object>,
}

impl Simulation<'_> {
    /// Gives each online host an hour's budget. A host saves up no more than one object's worth.
    fn grant_budget(&mut self) {
        let budget_bytes = self.policy.budget.unwrap_or_default() * HOUR;
        for &host in &self.watch.online {
            let allowance = &mut self.allowances[host as usize];
            allowance.send_bytes = allowance.send_bytes.min(OBJECT_BYTES) + budget_bytes;
            allowance.receive_bytes = allowance.receive_bytes.min(OBJECT_BYTES) + budget_bytes;
        }
    }

    fn upload(&mut self, object: usize) {
        let Object { holders, uploaded } = &mut self.objects[object];
        while *uploaded < usize::from(self.rules.code().total) {
            let fits = |host: u32| self.allowances[host as usize].free_places > 0 && !holders.contains(&host);
            let Some(host) = self.watch.draw(&mut self.random, fits) else { return };
            self.allowances[host as usize].free_places -= 1;
            holders.push(host);
            *uploaded += 1;
        }
    }

    fn upload_and_survey(&mut self, hour: usize) -> Survey {
        let needed = usize::from(self.rules.code().needed);
        let mut survey = Survey::default();
        let mut fates = Vec::new();
        for object in 0..self.objects.len() {
            // The first copies are spread over the first day, so that they are not all on one hour's hosts.
            if hour > object % 24 {
                self.upload(object);
            }
            let Object { holders, uploaded } = &mut self.objects[object];
            let Census { online, remaining } = self.watch.assess(holders, &mut fates);
            if *uploaded >= needed && remaining < needed {
                survey.lost += 1;
            }
            if remaining < usize::from(self.rules.code().total) {
                survey.under_target += 1;
            }
            if online >= needed
                && let Some(need) = self.policy.need(self.rules, &fates)
            {
                survey.repairs.push(Repair { need, tie_breaker: self.random.random(), object });
            }
        }
        survey
    }

    /// Makes as many of the repairs as the hosts' allowances permit. Returns the bytes that were moved.
    fn repair(&mut self, mut repairs: Vec<Repair>) -> f64 {
        repairs.sort_unstable_by_key(|repair| (repair.need.priority, repair.tie_breaker, repair.object));
        let mut moved_bytes = 0.0;
        for pace in [Pace::AtOnce, Pace::WithinBudget] {
            let mut takers = self.watch.online.clone();
            takers.retain(|&host| self.allowances[host as usize].can_take(pace));
            for repair in repairs.iter().filter(|repair| repair.need.pace == pace) {
                moved_bytes += self.mint(repair, &mut takers);
            }
        }
        moved_bytes
    }

    /// The first taker downloads the object, and sends a fragment to each of the others. Returns the bytes that were
    /// moved. A taker that can take no more is removed.
    fn mint(&mut self, Repair { need, object, .. }: &Repair, takers: &mut Vec<u32>) -> f64 {
        let fragment_bytes = self.rules.fragment_bytes();
        let charge = if need.pace == Pace::WithinBudget { fragment_bytes } else { 0.0 };
        let needed = usize::from(self.rules.code().needed);
        let holders = &mut self.objects[*object].holders;
        let can_send = |host: &u32| {
            let has_budget = need.pace == Pace::AtOnce || self.allowances[*host as usize].send_bytes >= charge;
            self.watch.seen[*host as usize].is_online && has_budget
        };
        let mut senders: Vec<_> = holders.iter().copied().filter(can_send).take(needed).collect();
        if senders.len() < needed {
            return 0.0;
        }
        let mut moved_bytes = 0.0;
        for minted in 0..need.fragments {
            let mut draws = (0..8).filter(|_| !takers.is_empty()).map(|_| self.random.random_range(0..takers.len()));
            let Some(drawn) = draws.find(|&at| !holders.contains(&takers[at])) else { break };
            let taker = takers[drawn];
            holders.push(taker);
            for &sender in &senders {
                self.allowances[sender as usize].send_bytes -= charge;
                self.allowances[taker as usize].receive_bytes -= charge;
                moved_bytes += fragment_bytes;
            }
            self.allowances[taker as usize].free_places -= 1;
            if !self.allowances[taker as usize].can_take(need.pace) {
                takers.swap_remove(drawn);
            }
            if minted == 0 {
                senders = vec![taker];
            }
        }
        moved_bytes
    }
}

pub fn simulate(population: &Population, policy: Policy, setup: Setup) -> Outcome {
    let Setup { rules, objects, seed, .. } = setup;
    let allowance = Allowance { free_places: setup.places_per_host(), send_bytes: 0.0, receive_bytes: 0.0 };
    let mut simulation = Simulation {
        rules,
        policy,
        watch: Watch::new(population, policy.detector()),
        random: Random::seed_from_u64(!seed),
        allowances: vec![allowance; population.hosts.len()],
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
            outcome.under_target = survey.under_target as f64 / objects as f64;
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
            "under_three": figure(calm.under_target),
            "traffic": figure(mean(&calm.traffic)),
            "lost_with_disaster": last(&struck),
            "peak_traffic_with_disaster": figure(struck.traffic.iter().copied().fold(0.0, f64::max)),
            "code": format!("{}-of-{}", setup.rules.code().needed, setup.rules.code().total),
            "most_fragments": cap(setup.rules.widest()),
        }));
    }
    Report { rows, panels: vec![losses, traffic] }
}
