//! Full stores: the lottery against first-in-first-out and against central placement.

use std::collections::VecDeque;

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::parallel::in_parallel;
use super::plot::Panel;
use super::random::Random;
use super::report::{Report, figure};
use super::statistics::mean;
use crate::policy::estimate::Distribution;
use crate::policy::{Probability, lottery};

const NEEDED: usize = 10;
const TARGET: Probability = Probability(0.999);
/// A daemon rates this many fragments before it evicts.
const SAMPLE: usize = 64;
/// Each place in every store is offered a fragment about this many times.
const ROUNDS: usize = 6;

#[derive(Clone, Copy)]
pub struct Community {
    pub peers: usize,
    /// The share of the time that each peer is online.
    pub online: f64,
}

/// Each has a name, and the amounts of spare storage to try, in multiples of the data.
const COMMUNITIES: [(&str, Community, [f64; 6]); 3] = [
    ("office", Community { peers: 1000, online: 0.807 }, [1.0, 1.25, 1.5, 1.75, 2.0, 2.5]),
    ("file-sharing", Community { peers: 1000, online: 0.249 }, [4.0, 6.0, 7.0, 8.0, 9.0, 10.0]),
    ("workgroup", Community { peers: 100, online: 0.333 }, [3.0, 4.0, 5.0, 6.0, 7.0, 9.0]),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Eviction {
    Lottery,
    Fifo,
    Central,
}

/// How many fragments each file has.
struct Files {
    counts: Vec<usize>,
    /// This is indexed by a count of fragments, up to the most that a file can have.
    availability_with: Vec<Probability>,
}

impl Files {
    fn availability(&self, file: usize) -> Probability {
        self.availability_with[self.counts[file]]
    }

    fn availability_after_eviction(&self, file: usize) -> Probability {
        self.availability_with[self.counts[file] - 1]
    }

    fn most_fragments(&self) -> usize {
        self.availability_with.len() - 1
    }

    fn place_centrally(&mut self, all_places: usize) {
        let files = self.counts.len();
        for file in 0..files {
            self.counts[file] = ((all_places + file) / files).min(self.most_fragments());
        }
    }

    fn place_by_offers(&mut self, eviction: Eviction, peers: usize, places: usize, random: &mut Random) {
        let mut stores = vec![VecDeque::<u32>::new(); peers];
        for _ in 0..ROUNDS * places * peers {
            // A peer knows only its own files, and favours the worse of two.
            let first = random.random_range(0..self.counts.len());
            let second = random.random_range(0..self.counts.len());
            let file = if self.counts[second] < self.counts[first] { second } else { first };
            let store = &mut stores[random.random_range(0..peers)];
            let has_enough = self.availability(file) >= TARGET || self.counts[file] == self.most_fragments();
            if has_enough || store.contains(&(file as u32)) {
                continue;
            }
            if store.len() >= places {
                let victim =
                    if eviction == Eviction::Lottery { self.draw_victim(store, file, random) } else { Some(0) };
                let Some(evicted) = victim.and_then(|place| store.remove(place)) else { continue };
                self.counts[evicted as usize] -= 1;
            }
            store.push_back(file as u32);
            self.counts[file] += 1;
        }
    }

    /// Returns the place in a full store that the newcomer may take.
    fn draw_victim(&self, store: &VecDeque<u32>, newcomer: usize, random: &mut Random) -> Option<usize> {
        let file_at = |place: usize| store[place] as usize;
        let rate = |places: &[usize]| places.iter().map(|&place| self.availability(file_at(place))).collect::<Vec<_>>();
        let mut sample: Vec<_> = (0..SAMPLE.min(store.len())).map(|_| random.random_range(0..store.len())).collect();
        let bar = lottery::bar(&rate(&sample));
        sample.retain(|&place| {
            lottery::may_replace(bar, self.availability(newcomer), self.availability_after_eviction(file_at(place)))
        });
        let winner = lottery::draw(bar, &rate(&sample), random)?;
        Some(sample[winner])
    }
}

/// Returns each file's availability, lowest first. `spare` is the spare storage, in multiples of the data.
pub fn simulate(eviction: Eviction, community: Community, spare: f64, file_count: usize, seed: u64) -> Vec<f64> {
    let Community { peers, online } = community;
    let availability_of = |fragments| Distribution::of(vec![Probability(online); fragments]).at_least(NEEDED);
    let availability_with = (0..=peers.min(256)).map(availability_of).collect();
    let mut files = Files { counts: vec![0; file_count], availability_with };
    let places = (spare * (file_count * NEEDED) as f64 / peers as f64) as usize;
    if eviction == Eviction::Central {
        files.place_centrally(places * peers);
    } else {
        files.place_by_offers(eviction, peers, places, &mut Random::seed_from_u64(seed));
    }
    files.counts.sort_unstable();
    (0..file_count).map(|file| files.availability(file).0).collect()
}

pub fn run(files: usize, seed: u64) -> Report {
    let policies = [("lottery", Eviction::Lottery), ("fifo", Eviction::Fifo), ("central", Eviction::Central)];
    let mut rows = Vec::new();
    let mut panels = Vec::new();
    for (name, community, spares) in COMMUNITIES {
        let title = format!("{name}: {} peers, {:.1}% online", community.peers, community.online * 100.0);
        let mut panel = Panel::new(&title, "spare storage ÷ data", "nines");
        let jobs: Vec<_> = spares.iter().flat_map(|&spare| policies.map(|policy| (spare, policy))).collect();
        let results = in_parallel(&jobs, |&(spare, (_, eviction))| simulate(eviction, community, spare, files, seed));
        for ((spare, (policy, _)), availabilities) in jobs.into_iter().zip(results) {
            let availability = mean(&availabilities);
            let nines = -(1.0 - availability).max(1e-5).log10();
            panel.add(policy, spare, nines);
            rows.push(json!({
                "policy": policy,
                "community": name,
                "spare": spare,
                "availability": figure(availability),
                "worst_percent": figure(availabilities[files / 100]),
            }));
        }
        panels.push(panel);
    }
    Report { rows, panels }
}
