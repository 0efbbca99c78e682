//! What an observer sees of a population, hour by hour, and what it makes of it.

use std::time::Duration;

use rand::seq::IndexedRandom;

use super::churn::Population;
use super::{HOUR, Random};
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
    /// Protector, given the model's parameters.
    Told,
    /// Protector as the daemon has it.
    Learning,
    /// In seconds.
    Timeout(f64),
}

#[derive(Clone, Copy)]
pub struct Seen {
    pub is_online: bool,
    /// The truth, which only the oracle may use.
    pub is_gone: bool,
    /// Gone, and silent for so long that no detector counts it.
    pub is_forgotten: bool,
    pub fate: Fate,
}

pub struct Watch<'a> {
    population: &'a Population,
    detector: Detector,
    pub now: f64,
    /// For each host: the first session that has not ended, and its record.
    cursors: Vec<usize>,
    presences: Vec<Presence>,
    pub seen: Vec<Seen>,
    pub online: Vec<u32>,
}

impl<'a> Watch<'a> {
    pub fn new(population: &'a Population, detector: Detector) -> Self {
        let (count, fate) = (population.hosts.len(), Fate { gone: Probability(0.0), availability: Probability(0.0) });
        let seen = vec![Seen { is_online: false, is_gone: false, is_forgotten: false, fate }; count];
        let presences = vec![Presence::default(); count];
        let mut watch =
            Self { population, detector, now: 0.0, cursors: vec![0; count], presences, seen, online: Vec::new() };
        watch.advance_to(population.start);
        watch
    }

    /// Returns whether there is another hour.
    pub fn step(&mut self) -> bool {
        (self.now + HOUR <= self.population.end).then(|| self.advance_to(self.now + HOUR)).is_some()
    }

    fn advance_to(&mut self, now: f64) {
        let before = std::mem::replace(&mut self.now, now);
        for ((host, cursor), presence) in self.population.hosts.iter().zip(&mut self.cursors).zip(&mut self.presences) {
            let mut time = before.max(host[0].0);
            while time < now {
                let (start, end) = host.get(*cursor).copied().unwrap_or((f64::INFINITY, f64::INFINITY));
                let (is_online, until) = if start <= time { (true, end.min(now)) } else { (false, start.min(now)) };
                presence.observe(is_online, Duration::from_secs_f64(until - time));
                *cursor += usize::from(is_online && end <= now);
                time = until;
            }
        }
        let model = (self.detector == Detector::Learning).then(|| Model::fit(&self.presences, TYPICAL_DOWNTIME));
        self.online.clear();
        for (at, (presence, seen)) in
            self.presences.iter().zip(&mut self.seen).enumerate().filter(|(_, it)| !it.1.is_forgotten)
        {
            let (session, silent) = (self.population.hosts[at].get(self.cursors[at]), presence.away.as_secs_f64());
            let (is_online, is_gone) = (session.is_some_and(|session| session.0 < now), session.is_none());
            let gone = match (self.detector, &model, self.population.truth) {
                _ if is_online => Probability(0.0),
                (Detector::Timeout(limit), ..) => Probability(f64::from(silent > limit)),
                (Detector::Told, _, Some((share, down))) => gone_probability(share, down, silent),
                (_, Some(model), _) => {
                    Fate::new(presence.away, model.gone_probability(presence), Probability(0.0), TYPICAL_DOWNTIME).gone
                }
                _ => Probability(is_gone.into()),
            };
            let fate = Fate { gone, availability: presence.availability() };
            *seen = Seen { is_online, is_gone, is_forgotten: is_gone && presence.away > HORIZON, fate };
            self.online.extend(is_online.then_some(at as u32));
        }
    }

    /// An online host that `fits`, at random.
    pub fn draw(&self, random: &mut Random, fits: impl Fn(u32) -> bool) -> Option<u32> {
        let tries = (2 * self.online.len()).min(64);
        let drawn = (0..tries).find_map(|_| self.online.choose(random).copied().filter(|&host| fits(host)));
        drawn.or_else(|| self.online.iter().take(64).copied().find(|&host| fits(host)))
    }

    /// Returns how many of an object's holders are online and how many truly remain, and fills in their fates.
    pub fn assess(&self, holders: &mut Vec<u32>, fates: &mut Vec<Fate>) -> (usize, usize) {
        let (mut online, mut remaining) = (0, 0);
        fates.clear();
        holders.retain(|&holder| {
            let seen = &self.seen[holder as usize];
            (online, remaining) = (online + usize::from(seen.is_online), remaining + usize::from(!seen.is_gone));
            fates.extend((seen.fate.gone < CERTAIN).then_some(seen.fate));
            !seen.is_forgotten
        });
        (online, remaining)
    }
}
