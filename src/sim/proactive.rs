//! Proactive repair within a budget, against reactive repair alone. Objects are whole copies.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::churn::Population;
use super::plot::Panel;
use super::watch::{Detector, Watch};
use super::{DAY, HOUR, Random, Report, figure, in_parallel, mean};
use crate::policy::redundancy::Code;
use crate::policy::repair::{assess, spare_need};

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
    /// In bytes a second. Without one, repair is reactive and as fast as it likes.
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
        (COPIES * self.objects) as f64
            <= (self.offer_bytes as f64 / OBJECT_BYTES).floor() * population.most_at_once() as f64
    }
}

/// For each day.
#[derive(Default)]
pub struct Outcome {
    pub lost: Vec<f64>,
    pub under_three: f64,
    /// For each host that is online, in bytes a second.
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
}

pub fn simulate(population: &Population, policy: Policy, Setup { objects, offer_bytes, seed }: Setup) -> Outcome {
    let detector = match policy.order {
        Order::Protector => Detector::Learning,
        Order::OnlineCount => Detector::Timeout(-1.0),
        Order::Oracle => Detector::Oracle,
    };
    let (mut watch, random) = (Watch::new(population, detector), &mut Random::seed_from_u64(!seed));
    let hosts = population.hosts.len();
    // For each host: its free places, and the bytes that it may still send and receive.
    let (mut room, mut credit) = (vec![(offer_bytes as f64 / OBJECT_BYTES) as u32; hosts], vec![[0.0f64; 2]; hosts]);
    let (mut all, mut fates, mut outcome) = (vec![(Vec::new(), 0); objects], Vec::new(), Outcome::default());
    let (mut moved, mut online_hours) = (0.0, 0.0);
    for hour in 1.. {
        let budget = policy.budget.unwrap_or(f64::INFINITY) * HOUR;
        for &host in &watch.online {
            credit[host as usize] = credit[host as usize].map(|left| left.min(OBJECT_BYTES) + budget);
        }
        let (mut queue, mut lost, mut few) = (Vec::new(), 0, 0);
        for (at, (holders, placed)) in all.iter_mut().enumerate() {
            // The first copies are spread over the first day, so that they are not all on one hour's hosts.
            while *placed < COPIES
                && hour > at % 24
                && let Some(host) = watch.draw(random, |host| room[host as usize] > 0 && !holders.contains(&host))
            {
                room[host as usize] -= 1;
                holders.push(host);
                *placed += 1;
            }
            let (online, remaining) = watch.assess(holders, &mut fates);
            (lost, few) = (lost + usize::from(*placed > 0 && remaining == 0), few + usize::from(remaining < COPIES));
            let need = match policy.budget {
                _ if online == 0 => None,
                Some(_) => spare_need(CAP, &fates).map(|(place, _)| (place, 1)),
                None => Some((0, assess(1, COPIES, &fates).shortfall)).filter(|(_, count)| *count > 0),
            };
            queue.extend(need.map(|(place, count)| (place, random.random::<u32>(), at, count)));
        }
        queue.sort_unstable();
        let can_take = |host: u32, room: &[u32], credit: &[[f64; 2]]| {
            room[host as usize] > 0 && credit[host as usize][1] >= OBJECT_BYTES
        };
        let mut takers: Vec<_> = watch.online.iter().copied().filter(|&host| can_take(host, &room, &credit)).collect();
        for at in queue.into_iter().flat_map(|(_, _, at, count)| std::iter::repeat_n(at, count)) {
            let (holders, can_send) = (&mut all[at].0, |host: &u32| credit[*host as usize][0] >= OBJECT_BYTES);
            let source = holders.iter().copied().filter(|&host| watch.seen[host as usize].is_online).find(can_send);
            let Some(source) = source.filter(|_| !takers.is_empty()) else { continue };
            let drawn = (0..8).map(|_| random.random_range(0..takers.len())).find(|&at| !holders.contains(&takers[at]));
            let Some(drawn) = drawn else { continue };
            let taker = takers[drawn];
            credit[source as usize][0] -= OBJECT_BYTES;
            credit[taker as usize][1] -= OBJECT_BYTES;
            room[taker as usize] -= 1;
            holders.push(taker);
            moved += OBJECT_BYTES;
            (!can_take(taker, &room, &credit)).then(|| takers.swap_remove(drawn));
        }
        online_hours += watch.online.len() as f64;
        let has_more = watch.step();
        if hour % (DAY / HOUR) as usize == 0 || (!has_more && outcome.lost.is_empty()) {
            outcome.lost.push(lost as f64 / objects as f64);
            outcome.traffic.push(std::mem::take(&mut moved) / HOUR / std::mem::take(&mut online_hours).max(1.0));
            outcome.under_three = few as f64 / objects as f64;
        }
        if !has_more {
            break;
        }
    }
    outcome
}

pub fn run(population: &Population, budgets: &[u64], setup: Setup) -> Report {
    let mut policies = [Order::OnlineCount, Order::Protector].map(|order| Policy { order, budget: None }).to_vec();
    for &budget in budgets {
        policies.extend(
            [Order::Protector, Order::OnlineCount, Order::Oracle]
                .map(|order| Policy { order, budget: Some(budget as f64) }),
        );
    }
    let struck = population.struck(population.start.midpoint(population.end));
    let outcomes = in_parallel(&policies, |&policy| [population, &struck].map(|it| simulate(it, policy, setup)));
    let mut panels = vec![
        Panel::new("Objects lost", "day", "share"),
        Panel::new(
            "Repair traffic, when a third of the peers fail halfway",
            "day",
            "bytes a second for each host online",
        ),
    ];
    let mut rows = Vec::new();
    for (policy, [calm, struck]) in policies.iter().zip(outcomes) {
        let label = policy.budget.map_or(policy.name().into(), |budget| format!("{}, {budget} B/s", policy.name()));
        for (panel, days) in
            panels.iter_mut().zip([&calm.lost, &struck.traffic]).filter(|_| policy.order != Order::Oracle)
        {
            days.iter().zip(1..).for_each(|(&value, day)| panel.add(&label, day.into(), value));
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
    Report { rows, panels }
}
