//! Finding the current head among ten replicas: with a timestamp service (Akbarinia et al.), or by reading them all,
//! which is what kithfs does.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::plot::Panel;
use super::{HOUR, Random, Report, exponential, figure};

const REPLICAS: usize = 10;
/// In the whole network, each second. A peer that leaves in order hands over what it has.
const CRASHES: f64 = 0.05;

#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub reads: f64,
    /// The share of the answers that are the newest record.
    pub current: f64,
    /// The share that are older, and are not said to be doubtful.
    pub stale_unawares: f64,
}

/// One key, updated about hourly and read once in between. Each update reaches a replica with the chance `reach`.
/// Returns the outcome with the service, and without.
pub fn simulate(peers: usize, reach: f64, lookups: usize, seed: u64) -> [Outcome; 2] {
    let (random, mut outcomes) = (&mut Random::seed_from_u64(seed), [Outcome::default(); 2]);
    // Each replica's stamp, and the number of the update that it has.
    let (mut replicas, mut counter) = ([(0u64, 0); REPLICAS], 0);
    let pass_time = |replicas: &mut [(u64, usize); REPLICAS], counter: &mut u64, random: &mut Random| {
        let chance = -(-exponential(HOUR / 2.0, random) * CRASHES / peers as f64).exp_m1();
        replicas.iter_mut().filter(|_| random.random_bool(chance)).for_each(|replica| *replica = (0, 0));
        if random.random_bool(chance) {
            *counter = replicas.iter().map(|(stamp, _)| *stamp).max().unwrap_or_default();
        }
    };
    for update in 1..=lookups {
        counter += 1;
        replicas
            .iter_mut()
            .filter(|it| random.random_bool(reach) && it.0 < counter)
            .for_each(|it| *it = (counter, update));
        pass_time(&mut replicas, &mut counter, random);
        let proven = replicas.iter().position(|(stamp, _)| *stamp == counter);
        let newest = replicas.iter().max().map_or(0, |(_, update)| *update);
        let with_service =
            (proven.map_or(REPLICAS, |at| at + 1), proven.map_or(newest, |at| replicas[at].1), proven.is_some());
        for (outcome, (reads, found, is_sure)) in outcomes.iter_mut().zip([with_service, (REPLICAS, newest, true)]) {
            outcome.reads += reads as f64 / lookups as f64;
            outcome.current += f64::from(found == update) / lookups as f64;
            outcome.stale_unawares += f64::from(found != update && is_sure) / lookups as f64;
        }
        pass_time(&mut replicas, &mut counter, random);
    }
    outcomes
}

pub fn run(lookups: usize, seed: u64) -> Report {
    let (mut rows, mut panel) =
        (Vec::new(), Panel::new("Reads for each lookup", "share of replicas that an update reaches", "reads"));
    for (peers, reach) in
        [100, 1000, 10_000].into_iter().flat_map(|peers| [0.2, 0.35, 0.6, 1.0].map(|reach| (peers, reach)))
    {
        for (name, outcome) in ["timestamps", "read-all"].into_iter().zip(simulate(peers, reach, lookups, seed)) {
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
    Report { rows, panels: vec![panel] }
}
