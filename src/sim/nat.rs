//! What it costs to keep a connection open through two routers.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::parallel::in_parallel;
use super::plot::Panel;
use super::random::Random;
use super::report::{Report, figure};
use super::statistics::mean;
use super::units::WEEK;
use crate::policy::Probability;
use crate::policy::keepalive::Weibull;
use crate::policy::nat::Search;

const FIXED_S: f64 = 120.0;
const LONGEST_S: u32 = 1800;

/// How a pair spends its week of being connected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Connections {
    /// One connection lasts all of it.
    Week,
    /// Each connection is as long as a peer's uptime.
    Weibull,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Search,
    /// The search begins again for every connection.
    Forgetful,
    Fixed,
    /// iGlance doubles the silence on its test connection while that lives, and halves it when it dies.
    IGlance,
    Oracle,
}

#[derive(Default)]
pub struct Outcome {
    /// The messages, as a share of those of the fixed interval.
    pub messages: f64,
    pub mean_interval_s: f64,
    pub broken: u64,
}

/// Draws a router's timeout from the bands that Guha and Francis found for TCP.
fn draw_timeout(random: &mut Random) -> f64 {
    match random.random::<f64>() {
        ..0.218 => random.random_range(120.0..900.0),
        ..0.644 => random.random_range(900.0..7200.0),
        _ => f64::INFINITY,
    }
}

/// One pair of peers.
struct Pair {
    method: Method,
    timeout: f64,
    search: Search,
    /// The longest silence that iGlance has seen a connection survive.
    safe_s: f64,
    /// The silence that iGlance tries next.
    test_s: f64,
}

struct Trial {
    wait_s: f64,
    silence_s: f64,
}

struct Cost {
    messages: f64,
    broken: u64,
}

impl Pair {
    fn new(method: Method, timeout: f64) -> Self {
        Self { method, timeout, search: Search::default(), safe_s: FIXED_S, test_s: 2.0 * FIXED_S }
    }

    fn interval(&self) -> f64 {
        let wanted = match self.method {
            Method::Search | Method::Forgetful => self.search.interval(),
            Method::Fixed => FIXED_S,
            Method::IGlance => self.safe_s,
            Method::Oracle => self.timeout,
        };
        wanted.min(LONGEST_S.into())
    }

    fn next_trial(&self) -> Trial {
        match self.method {
            Method::Search | Method::Forgetful => {
                let (wait_s, silence_s) = match self.search.trial(LONGEST_S) {
                    Some(silence_s) => (0.0, silence_s),
                    None => self.search.recheck(),
                };
                Trial { wait_s, silence_s: silence_s.into() }
            }
            Method::IGlance if self.safe_s < LONGEST_S.into() => Trial { wait_s: 0.0, silence_s: self.test_s },
            _ => Trial { wait_s: f64::INFINITY, silence_s: 0.0 },
        }
    }

    /// Learns from a trial that has run to its end. Returns the messages that ended it.
    fn conclude(&mut self, silence_s: f64) -> f64 {
        let has_survived = silence_s <= self.timeout;
        self.search.record(silence_s as u32, has_survived);
        if has_survived {
            self.safe_s = silence_s;
            self.test_s = 2.0 * silence_s;
            1.0
        } else {
            self.test_s = silence_s / 2.0;
            // After a failure the live connection is probed as well.
            2.0
        }
    }

    fn connect(&mut self, length_s: f64) -> Cost {
        self.search = if self.method == Method::Forgetful { Search::default() } else { self.search.remembered() };
        let mut cost = Cost { messages: 0.0, broken: 0 };
        let mut left_s = length_s;
        while left_s > 0.0 {
            let Trial { wait_s, silence_s } = self.next_trial();
            cost.messages += (wait_s + silence_s).min(left_s) / self.interval();
            if self.interval() > self.timeout {
                cost.broken += 1;
            }
            left_s -= wait_s + silence_s;
            if left_s > 0.0 {
                cost.messages += self.conclude(silence_s);
            }
        }
        cost
    }
}

/// Each pair is connected for a week in all.
pub fn simulate(method: Method, connections: Connections, pairs: usize, seed: u64) -> Outcome {
    let random = &mut Random::seed_from_u64(seed);
    let mut outcome = Outcome::default();
    let mut intervals = Vec::new();
    for _ in 0..pairs {
        // The less patient of the two routers decides.
        let timeout = draw_timeout(random).min(draw_timeout(random));
        let mut pair = Pair::new(method, timeout);
        let mut left_s = WEEK;
        while left_s > 0.0 {
            let length_s = match connections {
                Connections::Week => left_s,
                Connections::Weibull => Weibull::PUBLISHED.span_until(0.0, Probability(random.random())).min(left_s),
            };
            let cost = pair.connect(length_s);
            outcome.messages += cost.messages * FIXED_S / WEEK / pairs as f64;
            outcome.broken += cost.broken;
            left_s -= length_s;
        }
        intervals.push(pair.interval());
    }
    Outcome { mean_interval_s: mean(&intervals), ..outcome }
}

pub fn run(pairs: usize, seed: u64) -> Report {
    let methods = [
        ("search", Method::Search),
        ("search-unremembered", Method::Forgetful),
        ("fixed-120s", Method::Fixed),
        ("iglance", Method::IGlance),
        ("oracle", Method::Oracle),
    ];
    let mut rows = Vec::new();
    let mut panels = Vec::new();
    for (label, connections) in [("week", Connections::Week), ("weibull", Connections::Weibull)] {
        let title = format!("Connections: {label}");
        let mut panel = Panel::new(&title, "mean interval, seconds", "messages ÷ those of 120 s");
        let outcomes = in_parallel(&methods, |&(_, method)| simulate(method, connections, pairs, seed));
        for ((name, _), outcome) in methods.iter().zip(outcomes) {
            panel.add(name, outcome.mean_interval_s, outcome.messages);
            rows.push(json!({
                "policy": name,
                "connections": label,
                "message_ratio": figure(outcome.messages),
                "mean_interval_s": figure(outcome.mean_interval_s),
                "broken": outcome.broken,
            }));
        }
        panels.push(panel);
    }
    Report { rows, panels }
}
