//! What it costs to keep a connection open through two routers.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::plot::Panel;
use super::{DAY, Random, Report, figure, in_parallel, mean};
use crate::policy::Probability;
use crate::policy::keepalive::Weibull;
use crate::policy::nat::Search;

const FIXED_S: f64 = 120.0;
const LONGEST_S: u32 = 1800;
const WEEK: f64 = 7.0 * DAY;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Search,
    /// The search, begun again for every connection.
    Forgetful,
    Fixed,
    /// Doubles on its test connection while that lives, and halves when it dies.
    IGlance,
    Oracle,
}

#[derive(Default)]
pub struct Outcome {
    /// As a share of those of the fixed interval.
    pub messages: f64,
    pub mean_interval_s: f64,
    pub broken: u64,
}

/// By the bands that Guha and Francis found for TCP.
fn timeout(random: &mut Random) -> f64 {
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
    /// iGlance's.
    safe_s: f64,
    test_s: f64,
}

impl Pair {
    fn interval(&self) -> f64 {
        match self.method {
            Method::Search | Method::Forgetful => self.search.interval(),
            Method::Fixed => FIXED_S,
            Method::IGlance => self.safe_s,
            Method::Oracle => self.timeout,
        }
        .min(LONGEST_S.into())
    }

    /// The wait before the next trial, and its silence.
    fn trial(&self) -> (f64, f64) {
        match self.method {
            Method::Search | Method::Forgetful => {
                let (wait, silence) =
                    self.search.trial(LONGEST_S).map_or(self.search.recheck(), |silence| (0.0, silence));
                (wait, silence.into())
            }
            Method::IGlance if self.safe_s < LONGEST_S.into() => (0.0, self.test_s),
            _ => (f64::INFINITY, 0.0),
        }
    }

    /// Returns the messages, and how often the connection broke.
    fn connect(&mut self, mut left: f64) -> (f64, u64) {
        let (mut messages, mut broken) = (0.0, 0);
        while left > 0.0 {
            let (wait, silence) = self.trial();
            messages += (wait + silence).min(left) / self.interval();
            broken += u64::from(self.interval() > self.timeout);
            left -= wait + silence;
            if left > 0.0 {
                let has_survived = silence <= self.timeout;
                // After a failure the live connection is probed as well.
                messages += if has_survived { 1.0 } else { 2.0 };
                self.search.record(silence as u32, has_survived);
                (self.safe_s, self.test_s) =
                    if has_survived { (silence, 2.0 * silence) } else { (self.safe_s, silence / 2.0) };
            }
        }
        (messages, broken)
    }
}

/// Each pair is connected for a week in all: at once, or in stretches as long as the peers' uptimes.
pub fn simulate(method: Method, is_weibull: bool, pairs: usize, seed: u64) -> Outcome {
    let (random, mut outcome, mut intervals) = (&mut Random::seed_from_u64(seed), Outcome::default(), Vec::new());
    for _ in 0..pairs {
        let timeout = timeout(random).min(timeout(random));
        let (mut pair, mut left) =
            (Pair { method, timeout, search: Search::default(), safe_s: FIXED_S, test_s: 2.0 * FIXED_S }, WEEK);
        while left > 0.0 {
            let length = if is_weibull {
                Weibull::PUBLISHED.span_until(0.0, Probability(random.random())).min(left)
            } else {
                left
            };
            pair.search = if method == Method::Forgetful { Search::default() } else { pair.search.remembered() };
            let (messages, broken) = pair.connect(length);
            outcome.messages += messages * FIXED_S / WEEK / pairs as f64;
            outcome.broken += broken;
            left -= length;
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
    let (mut rows, mut panels) = (Vec::new(), Vec::new());
    for (connections, is_weibull) in [("week", false), ("weibull", true)] {
        let mut panel =
            Panel::new(&format!("Connections: {connections}"), "mean interval, seconds", "messages ÷ those of 120 s");
        for ((name, _), outcome) in
            methods.iter().zip(in_parallel(&methods, |&(_, it)| simulate(it, is_weibull, pairs, seed)))
        {
            panel.add(name, outcome.mean_interval_s, outcome.messages);
            rows.push(json!({
                "policy": name,
                "connections": connections,
                "message_ratio": figure(outcome.messages),
                "mean_interval_s": figure(outcome.mean_interval_s),
                "broken": outcome.broken,
            }));
        }
        panels.push(panel);
    }
    Report { rows, panels }
}
