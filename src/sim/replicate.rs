//! Full stores: the lottery against first-in-first-out and against central placement.

use std::collections::VecDeque;

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::plot::Panel;
use super::{Random, Report, figure, in_parallel};
use crate::policy::estimate::Distribution;
use crate::policy::{Probability, lottery};

const NEEDED: usize = 10;
const TARGET: Probability = Probability(0.999);
/// As many as a daemon rates before it evicts.
const SAMPLE: usize = 64;
/// Each place in every store is offered a fragment about this many times.
const ROUNDS: usize = 6;
/// Peers, the share of the time that each is online, and the spare storage to try, in multiples of the data.
pub const COMMUNITIES: [(&str, usize, f64, [f64; 6]); 3] = [
    ("office", 1000, 0.807, [1.0, 1.25, 1.5, 1.75, 2.0, 2.5]),
    ("file-sharing", 1000, 0.249, [4.0, 6.0, 7.0, 8.0, 9.0, 10.0]),
    ("workgroup", 100, 0.333, [3.0, 4.0, 5.0, 6.0, 7.0, 9.0]),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Eviction {
    Lottery,
    Fifo,
    Central,
}

/// Returns each file's availability, lowest first.
pub fn simulate(eviction: Eviction, (peers, online, spare): (usize, f64, f64), files: usize, seed: u64) -> Vec<f64> {
    let random = &mut Random::seed_from_u64(seed);
    let with: Vec<_> =
        (0..=peers.min(256)).map(|count| Distribution::of(vec![Probability(online); count]).at_least(NEEDED)).collect();
    let places = (spare * (files * NEEDED) as f64 / peers as f64) as usize;
    let (mut counts, mut stores) = (vec![0; files], vec![VecDeque::<u32>::new(); peers]);
    if eviction == Eviction::Central {
        counts
            .iter_mut()
            .enumerate()
            .for_each(|(at, count)| *count = ((places * peers + at) / files).min(with.len() - 1));
    }
    for _ in 0..if eviction == Eviction::Central { 0 } else { ROUNDS * places * peers } {
        // A peer knows only its own files, and favours the worse of two.
        let file =
            [(); 2].map(|()| random.random_range(0..files)).into_iter().min_by_key(|&file| counts[file]).unwrap_or(0);
        let (availability, store) = (with[counts[file]], &mut stores[random.random_range(0..peers)]);
        if availability >= TARGET || counts[file] + 1 == with.len() || store.contains(&(file as u32)) {
            continue;
        }
        if store.len() >= places {
            let mut victim = Some(0);
            if eviction == Eviction::Lottery {
                let sample: Vec<_> = (0..SAMPLE.min(places)).map(|_| random.random_range(0..places)).collect();
                let count = |at: &usize| counts[store[*at] as usize];
                let bar = lottery::bar(&sample.iter().map(|at| with[count(at)]).collect::<Vec<_>>());
                let spares: Vec<_> =
                    sample.iter().filter(|at| lottery::may_replace(bar, availability, with[count(at) - 1])).collect();
                let drawn = lottery::draw(bar, &spares.iter().map(|at| with[count(at)]).collect::<Vec<_>>(), random);
                victim = drawn.map(|winner| *spares[winner]);
            }
            let Some(evicted) = victim.and_then(|at| store.remove(at)) else { continue };
            counts[evicted as usize] -= 1;
        }
        store.push_back(file as u32);
        counts[file] += 1;
    }
    counts.sort_unstable();
    counts.into_iter().map(|count| with[count].0).collect()
}

pub fn run(files: usize, seed: u64) -> Report {
    let (mut rows, mut panels) = (Vec::new(), Vec::new());
    for (community, peers, online, spares) in COMMUNITIES {
        let mut panel = Panel::new(
            &format!("{community}: {peers} peers, {:.1}% online", online * 100.0),
            "spare storage ÷ data",
            "nines",
        );
        let policies = [("lottery", Eviction::Lottery), ("fifo", Eviction::Fifo), ("central", Eviction::Central)];
        let jobs: Vec<_> = spares.iter().flat_map(|&spare| policies.map(|policy| (spare, policy))).collect();
        let results =
            in_parallel(&jobs, |&(spare, (_, eviction))| simulate(eviction, (peers, online, spare), files, seed));
        for ((spare, (policy, _)), all) in jobs.into_iter().zip(results) {
            let mean = super::mean(&all);
            panel.add(policy, spare, -(1.0 - mean).max(1e-5).log10());
            rows.push(json!({
                "policy": policy,
                "community": community,
                "spare": spare,
                "availability": figure(mean),
                "worst_percent": figure(all[files / 100]),
            }));
        }
        panels.push(panel);
    }
    Report { rows, panels }
}
