//! Finding the current head among ten replicas: with a timestamp service (Akbarinia et al.), or by reading them all,
//! which is what kithfs does.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::plot::Panel;
use super::random::{Random, exponential};
use super::report::{Report, figure};
use super::units::HOUR;

const REPLICAS: usize = 10;
/// This many peers of the whole network crash each second. One that leaves in order hands over what it has.
const CRASHES_PER_SECOND: f64 = 0.05;

#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub reads: f64,
    /// The share of the answers that are the newest record.
    pub current: f64,
    /// The share that are older, and are not said to be doubtful.
    pub stale_unawares: f64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Replica {
    stamp: u64,
    /// The number of the update that the replica has.
    update: usize,
}

/// One key, with the counter that its timestamp service keeps.
#[derive(Default)]
struct Key {
    replicas: [Replica; REPLICAS],
    counter: u64,
}

struct Answer {
    reads: usize,
    update: usize,
    is_sure: bool,
}

impl Key {
    fn write(&mut self, update: usize, reach: f64, random: &mut Random) {
        self.counter += 1;
        for replica in &mut self.replicas {
            if random.random_bool(reach) && replica.stamp < self.counter {
                *replica = Replica { stamp: self.counter, update };
            }
        }
    }

    /// Lets about half an hour pass, in which any replica and the service may crash.
    fn pass_time(&mut self, peers: usize, random: &mut Random) {
        let elapsed = exponential(HOUR / 2.0, random);
        let crash_chance = -(-elapsed * CRASHES_PER_SECOND / peers as f64).exp_m1();
        for replica in &mut self.replicas {
            if random.random_bool(crash_chance) {
                *replica = Replica::default();
            }
        }
        if random.random_bool(crash_chance) {
            self.counter = self.replicas.iter().map(|replica| replica.stamp).max().unwrap_or_default();
        }
    }

    fn read_all(&self) -> Answer {
        let update = self.replicas.iter().max().map_or(0, |newest| newest.update);
        Answer { reads: REPLICAS, update, is_sure: true }
    }

    /// Stops at the first replica that has the service's stamp.
    fn read_with_service(&self) -> Answer {
        match self.replicas.iter().position(|replica| replica.stamp == self.counter) {
            Some(at) => Answer { reads: at + 1, update: self.replicas[at].update, is_sure: true },
            None => Answer { is_sure: false, ..self.read_all() },
        }
    }
}

impl Outcome {
    fn add(&mut self, answer: Answer, newest_update: usize, lookups: usize) {
        self.reads += answer.reads as f64 / lookups as f64;
        if answer.update == newest_update {
            self.current += 1.0 / lookups as f64;
        } else if answer.is_sure {
            self.stale_unawares += 1.0 / lookups as f64;
        }
    }
}

/// One key is updated about hourly and read once in between. Each update reaches a replica with the chance `reach`.
/// Returns the outcome with the service, and without.
pub fn simulate(peers: usize, reach: f64, lookups: usize, seed: u64) -> [Outcome; 2] {
    let random = &mut Random::seed_from_u64(seed);
    let mut key = Key::default();
    let mut with_service = Outcome::default();
    let mut without_service = Outcome::default();
    for update in 1..=lookups {
        key.write(update, reach, random);
        key.pass_time(peers, random);
        with_service.add(key.read_with_service(), update, lookups);
        without_service.add(key.read_all(), update, lookups);
        key.pass_time(peers, random);
    }
    [with_service, without_service]
}

pub fn run(lookups: usize, seed: u64) -> Report {
    let mut rows = Vec::new();
    let mut panel = Panel::new("Reads for each lookup", "share of replicas that an update reaches", "reads");
    for peers in [100, 1000, 10_000] {
        for reach in [0.2, 0.35, 0.6, 1.0] {
            let [with_service, without_service] = simulate(peers, reach, lookups, seed);
            for (name, outcome) in [("timestamps", with_service), ("read-all", without_service)] {
                panel.add(&format!("{name}, {peers} peers"), reach, outcome.reads);
                rows.push(json!({
                    "policy": name,
                    "peers": peers,
                    "reached": reach,
                    "reads": figure(outcome.reads),
                    "current": figure(outcome.current),
                    "stale_unawares": figure(outcome.stale_unawares),
                }));
            }
        }
    }
    Report { rows, panels: vec![panel] }
}
