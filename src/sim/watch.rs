//! What an observer sees of a population, hour by hour, and what it makes of it.

use std::time::Duration;

use rand::seq::IndexedRandom;

use super::churn::{Population, Session};
use super::random::Random;
use super::units::HOUR;
use crate::policy::Probability;
use crate::policy::failure::{HORIZON, Model, gone_probability};
use crate::policy::presence::Presence;
use crate::policy::repair::Fate;

/// A holder that is this surely gone is left out of the sums, which saves half of the time.
const CERTAIN: Probability = Probability(0.9999);
pub const TYPICAL_DOWNTIME: Duration = Duration::from_secs(12 * 3600);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detector {
    Oracle,
    /// Protector is given the model's parameters.
    Told,
    /// Protector learns them, as in the daemon.
    Learning,
    /// A host counts as gone once it has been silent for this many seconds.
    Timeout(f64),
}

#[derive(Clone, Copy)]
pub struct Seen {
    pub is_online: bool,
    /// This is the truth, which only the oracle may use.
    pub is_gone: bool,
    /// The host is gone, and has been silent for so long that no detector counts it.
    pub is_forgotten: bool,
    pub fate: Fate,
}

/// Something that is stored on some hosts.
#[derive(Clone, Default)]
pub struct Object {
    pub holders: Vec<u32>,
    /// How many holders its first upload has reached so far.
    pub uploaded: usize,
}

/// How many of an object's holders are online, and how many truly remain.
#[derive(Default)]
pub struct Census {
    pub online: usize,
    pub remaining: usize,
}

pub struct Watch<'a> {
    population: &'a Population,
    detector: Detector,
    now: f64,
    /// Each host has a cursor at its first session that has not ended.
    cursors: Vec<usize>,
    presences: Vec<Presence>,
    pub seen: Vec<Seen>,
    pub online: Vec<u32>,
}

impl<'a> Watch<'a> {
    pub fn new(population: &'a Population, detector: Detector) -> Self {
        let count = population.hosts.len();
        let fate = Fate::present(Probability(0.0));
        let seen = vec![Seen { is_online: false, is_gone: false, is_forgotten: false, fate }; count];
        let presences = vec![Presence::default(); count];
        let mut watch =
            Self { population, detector, now: 0.0, cursors: vec![0; count], presences, seen, online: Vec::new() };
        watch.advance_to(population.start);
        watch
    }

    /// Lets an hour pass. Returns whether there was one left.
    pub fn step(&mut self) -> bool {
        let next = self.now + HOUR;
        if next > self.population.end {
            return false;
        }
        self.advance_to(next);
        true
    }

    fn advance_to(&mut self, now: f64) {
        for host in 0..self.population.hosts.len() {
            self.observe(host, now);
        }
        self.now = now;
        let model = (self.detector == Detector::Learning).then(|| Model::fit(&self.presences, TYPICAL_DOWNTIME));
        self.online.clear();
        for host in 0..self.seen.len() {
            if self.seen[host].is_forgotten {
                continue;
            }
            self.seen[host] = self.judge(host, model.as_ref());
            if self.seen[host].is_online {
                self.online.push(host as u32);
            }
        }
    }

    /// Adds what a host does from now until `until` to its record.
    fn observe(&mut self, host: usize, until: f64) {
        const NEVER: Session = Session { start: f64::INFINITY, end: f64::INFINITY };
        let sessions = &self.population.hosts[host];
        let mut time = self.now.max(sessions[0].start);
        while time < until {
            let session = sessions.get(self.cursors[host]).unwrap_or(&NEVER);
            let is_online = session.start <= time;
            let next_change = if is_online { session.end } else { session.start };
            let stretch_end = next_change.min(until);
            self.presences[host].observe(is_online, Duration::from_secs_f64(stretch_end - time));
            if is_online && session.end <= until {
                self.cursors[host] += 1;
            }
            time = stretch_end;
        }
    }

    fn judge(&self, host: usize, model: Option<&Model>) -> Seen {
        let presence = &self.presences[host];
        let session = self.population.hosts[host].get(self.cursors[host]);
        let is_online = session.is_some_and(|session| session.start < self.now);
        let is_gone = session.is_none();
        let silent = presence.away.as_secs_f64();
        let gone = match (self.detector, model, self.population.truth) {
            _ if is_online => Probability(0.0),
            (Detector::Timeout(limit), ..) if silent > limit => Probability(1.0),
            (Detector::Timeout(_), ..) => Probability(0.0),
            (Detector::Told, _, Some((share, down))) => gone_probability(share, down, silent),
            (_, Some(model), _) => model.gone_probability(presence),
            _ if is_gone => Probability(1.0),
            _ => Probability(0.0),
        };
        let availability = presence.availability();
        let fate = match self.detector {
            Detector::Learning => Fate::new(presence.away, gone, availability, TYPICAL_DOWNTIME),
            _ => Fate { gone, suspicion: gone, availability },
        };
        Seen { is_online, is_gone, is_forgotten: is_gone && presence.away > HORIZON, fate }
    }

    /// Draws an online host that `fits`. If chance finds none soon, the first few are searched in order.
    pub fn draw(&self, random: &mut Random, fits: impl Fn(u32) -> bool) -> Option<u32> {
        let tries = (2 * self.online.len()).min(64);
        let drawn = (0..tries).find_map(|_| self.online.choose(random).copied().filter(|&host| fits(host)));
        drawn.or_else(|| self.online.iter().take(64).copied().find(|&host| fits(host)))
    }

    /// Counts an object's holders, fills in their fates, and drops those that are forgotten.
    pub fn assess(&self, holders: &mut Vec<u32>, fates: &mut Vec<Fate>) -> Census {
        let mut census = Census::default();
        fates.clear();
        for &holder in holders.iter() {
            let seen = &self.seen[holder as usize];
            if seen.is_online {
                census.online += 1;
            }
            if !seen.is_gone {
                census.remaining += 1;
            }
            if seen.fate.gone < CERTAIN {
                fates.push(seen.fate);
            }
        }
        holders.retain(|&holder| !self.seen[holder as usize].is_forgotten);
        census
    }
}
