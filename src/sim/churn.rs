//! Populations of peers that come and go.

use std::ops::Range;

use rand::{RngExt, SeedableRng};

use super::random::{Random, exponential, log_normal};
use super::units::{DAY, HOUR};
use crate::policy::Probability;
use crate::policy::durability::{LIFETIME, REPLACEMENT};
use crate::policy::failure::final_share;

/// A stretch of time in which a host is online.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Session {
    pub start: f64,
    pub end: f64,
}

/// A host is its sessions, in order. It is gone after the last.
pub type Host = Vec<Session>;

pub struct Population {
    pub hosts: Vec<Host>,
    /// Before this, detectors only learn.
    pub start: f64,
    pub end: f64,
    /// The share of disconnections that are final and the mean absence, if the model has such.
    pub truth: Option<(Probability, f64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Model {
    /// File sharers: up 4.6 hours, down 12.3, gone after 58 days
    Maze,
    /// Research servers: up 8.5 days, down 3.5, gone after 200
    Planetlab,
    /// Steady servers among short-lived hosts
    Mixed,
    /// Friends: two laptops for each server
    Circle,
    /// File sharers who keep the same hours
    Daily,
    /// Fitted to the statistics of the PlanetLab trace in the Tempo paper
    Tempo,
}

/// How one peer behaves.
#[derive(Clone, Copy)]
enum Habit {
    Exponential {
        up: f64,
        down: f64,
    },
    /// Sessions are exponential, and absences have a long tail.
    Steady {
        up: f64,
        down_median: f64,
        sigma: f64,
    },
    /// The peer comes on around `hour` on a `share` of the days, and now and then takes a week or so off.
    Rhythm {
        hour: f64,
        up: f64,
        share: f64,
        holiday_every: f64,
    },
}

impl Habit {
    /// Draws the session after one that ended at `time`.
    fn next(self, time: f64, random: &mut Random) -> Session {
        match self {
            Self::Exponential { up, down } => {
                let start = time + exponential(down, random);
                Session { start, end: start + exponential(up, random) }
            }
            Self::Steady { up, down_median, sigma } => {
                let start = time + log_normal(down_median, sigma, random);
                Session { start, end: start + exponential(up, random) }
            }
            Self::Rhythm { hour, up, share, holiday_every } => {
                let mut day = ((time - hour * HOUR) / DAY).floor() + 1.0;
                if random.random_bool(DAY / holiday_every) {
                    day += f64::from(random.random_range(3..15_i32));
                }
                while !random.random_bool(share) {
                    day += 1.0;
                }
                let start = day * DAY + (hour + random.random_range(0.0..2.0)) * HOUR;
                Session { start, end: start + up * random.random_range(0.5..1.5) }
            }
        }
    }

    /// Draws the first session of a host that joins at `time`. Only a host with a rhythm waits for its hour.
    fn first(self, time: f64, random: &mut Random) -> Session {
        let drawn = self.next(time, random);
        match self {
            Self::Rhythm { .. } => drawn,
            _ => Session { start: time, end: time + drawn.end - drawn.start },
        }
    }
}

/// The mean times of a model in which all of them are exponential.
struct Means {
    up: f64,
    down: f64,
    lifetime: f64,
}

impl Model {
    fn means(self) -> Option<Means> {
        match self {
            Self::Maze => Some(Means { up: 4.6 * HOUR, down: 12.3 * HOUR, lifetime: 58.0 * DAY }),
            Self::Planetlab => Some(Means { up: 8.5 * DAY, down: 3.5 * DAY, lifetime: 200.0 * DAY }),
            _ => None,
        }
    }

    /// Draws the habit and mean lifetime of one of the peers that take a place in turn.
    fn kind(self, place: usize, random: &mut Random) -> (Habit, f64) {
        if let Some(Means { up, down, lifetime }) = self.means() {
            return (Habit::Exponential { up, down }, lifetime);
        }
        let steady = |up, down_median, sigma| Habit::Steady { up, down_median, sigma };
        match self {
            Self::Mixed if place.is_multiple_of(20) => (steady(4.0 * HOUR, 3.0 * HOUR, 1.5), 2.0 * DAY),
            Self::Mixed => (steady(6.0 * DAY, HOUR / 2.0, 1.9), 350.0 * DAY),
            Self::Circle if place.is_multiple_of(3) => (steady(30.0 * DAY, HOUR, 1.8), LIFETIME.as_secs_f64()),
            Self::Circle => {
                let hour = random.random_range(7.0..14.0);
                let habit = Habit::Rhythm { hour, up: 9.0 * HOUR, share: 0.85, holiday_every: 120.0 * DAY };
                (habit, LIFETIME.as_secs_f64())
            }
            Self::Daily => {
                let hours = if random.random_bool(0.8) { 15.0..20.0 } else { 0.0..24.0 };
                let hour = random.random_range(hours);
                (Habit::Rhythm { hour, up: 8.0 * HOUR, share: 0.82, holiday_every: 200.0 * DAY }, 58.0 * DAY)
            }
            _ => (steady(6.7 * DAY, 1232.0, 3.016), 288.0 * DAY),
        }
    }

    /// Draws a host that takes a place for some of `span`. Returns it, and the time at which its successor joins.
    fn host(self, place: usize, span: Range<f64>, hastening: f64, random: &mut Random) -> (Host, f64) {
        let (habit, lifetime) = self.kind(place, random);
        let mut last = habit.first(span.start, random);
        let mut host = vec![last];
        loop {
            let next = habit.next(last.end, random);
            let cycle = self.means().map_or(next.end - last.end, |means| means.up + means.down);
            let is_final = random.random::<f64>() < cycle * hastening / lifetime;
            if last.end >= span.end || is_final {
                let successor_joins = match self {
                    Self::Circle => last.end + exponential(REPLACEMENT.as_secs_f64(), random),
                    Self::Mixed => last.end,
                    _ => next.start,
                };
                return (host, successor_joins);
            }
            host.push(next);
            last = next;
        }
    }

    /// A gone peer is replaced: at once, or in a circle of friends after a while. `hastening` shortens every life.
    pub fn population(self, peers: usize, days: f64, hastening: f64, seed: u64) -> Population {
        let start = if self == Self::Mixed { 7.0 * DAY } else { 30.0 * DAY };
        let end = start + days * DAY;
        let random = &mut Random::seed_from_u64(seed);
        let mut hosts = Vec::new();
        for place in 0..peers {
            let mut time = 0.0;
            while time < end {
                let (host, successor_joins) = self.host(place, time..end, hastening, random);
                hosts.push(host);
                time = successor_joins;
            }
        }
        let truth =
            self.means().map(|Means { up, down, lifetime }| (final_share(up, down, lifetime / hastening), down));
        Population { hosts, start, end, truth }
    }
}

impl Population {
    /// Returns the most hosts that exist at one time, online or not.
    pub fn most_at_once(&self) -> usize {
        let mut changes = Vec::new();
        for host in &self.hosts {
            changes.push((host[0].start, 1));
            changes.push((host[host.len() - 1].end, -1));
        }
        changes.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        let mut count = 0_i32;
        let mut most = 0;
        for (_, change) in changes {
            count += change;
            most = most.max(count);
        }
        most as usize
    }

    /// Returns the same population, except that a third of the peers lose their disks at `time`, and carry on empty.
    pub fn struck(&self, time: f64) -> Self {
        let cut_short = |session: &Session| Session { end: session.end.min(time), ..*session };
        let restarted =
            |session: &Session| Session { start: session.start.max(time + 1.0), end: session.end.max(time + 1.0) };
        let mut hosts = self.hosts.clone();
        for (at, host) in self.hosts.iter().enumerate().step_by(3) {
            let before: Host = host.iter().filter(|session| session.start < time).map(cut_short).collect();
            let after: Host = host.iter().filter(|session| session.end > time).map(restarted).collect();
            if host[0].start < time && !after.is_empty() {
                hosts[at] = before;
                hosts.push(after);
            }
        }
        Self { hosts, ..*self }
    }
}
