//! Populations of peers that come and go.

use rand::{RngExt, SeedableRng};

use super::{DAY, HOUR, Random, exponential, log_normal};
use crate::policy::Probability;
use crate::policy::durability::{LIFETIME, REPLACEMENT};
use crate::policy::failure::final_share;

/// When it is online, in order. It is gone after the last.
pub type Host = Vec<(f64, f64)>;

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
    /// Exponential sessions, and absences with a long tail.
    Steady {
        up: f64,
        down_median: f64,
        sigma: f64,
    },
    /// Around an hour of the day, on a share of the days. It takes a week off about this often.
    Rhythm {
        hour: f64,
        up: f64,
        share: f64,
        holiday_every: f64,
    },
}

impl Habit {
    /// The session after one that ended at `time`.
    fn next(self, time: f64, random: &mut Random) -> (f64, f64) {
        let (start, up) = match self {
            Self::Exponential { up, down } => (time + exponential(down, random), exponential(up, random)),
            Self::Steady { up, down_median, sigma } => {
                (time + log_normal(down_median, sigma, random), exponential(up, random))
            }
            Self::Rhythm { hour, up, share, holiday_every } => {
                let mut day = ((time - hour * HOUR) / DAY).floor() + 1.0;
                day += if random.random_bool(DAY / holiday_every) { random.random_range(3..15).into() } else { 0.0 };
                while !random.random_bool(share) {
                    day += 1.0;
                }
                (day * DAY + (hour + random.random_range(0.0..2.0)) * HOUR, up * random.random_range(0.5..1.5))
            }
        };
        (start, start + up)
    }
}

impl Model {
    fn means(self) -> Option<[f64; 3]> {
        match self {
            Self::Maze => Some([4.6 * HOUR, 12.3 * HOUR, 58.0 * DAY]),
            Self::Planetlab => Some([8.5 * DAY, 3.5 * DAY, 200.0 * DAY]),
            _ => None,
        }
    }

    /// The habit and mean lifetime of the peers that take one place in turn.
    fn kind(self, place: usize, random: &mut Random) -> (Habit, f64) {
        let steady = |up, down_median, sigma| Habit::Steady { up, down_median, sigma };
        match (self, self.means()) {
            (_, Some([up, down, lifetime])) => (Habit::Exponential { up, down }, lifetime),
            (Self::Mixed, _) if place.is_multiple_of(20) => (steady(4.0 * HOUR, 3.0 * HOUR, 1.5), 2.0 * DAY),
            (Self::Mixed, _) => (steady(6.0 * DAY, HOUR / 2.0, 1.9), 350.0 * DAY),
            (Self::Circle, _) if place.is_multiple_of(3) => (steady(30.0 * DAY, HOUR, 1.8), LIFETIME.as_secs_f64()),
            (Self::Circle, _) => {
                let hour = random.random_range(7.0..14.0);
                (
                    Habit::Rhythm { hour, up: 9.0 * HOUR, share: 0.85, holiday_every: 120.0 * DAY },
                    LIFETIME.as_secs_f64(),
                )
            }
            (Self::Daily, _) => {
                let hour = if random.random_bool(0.8) {
                    random.random_range(15.0..20.0)
                } else {
                    random.random_range(0.0..24.0)
                };
                (Habit::Rhythm { hour, up: 8.0 * HOUR, share: 0.82, holiday_every: 200.0 * DAY }, 58.0 * DAY)
            }
            _ => (steady(6.7 * DAY, 1232.0, 3.016), 288.0 * DAY),
        }
    }

    /// A gone peer is replaced: at once, or in a circle of friends after a while. `hastening` shortens every life.
    pub fn population(self, peers: usize, days: f64, hastening: f64, seed: u64) -> Population {
        let start = if self == Self::Mixed { 7.0 } else { 30.0 } * DAY;
        let (end, random, mut hosts) = (start + days * DAY, &mut Random::seed_from_u64(seed), Vec::new());
        for place in 0..peers {
            let mut time = 0.0;
            while time < end {
                let (habit, lifetime) = self.kind(place, random);
                let first = habit.next(time, random);
                let mut host =
                    vec![if matches!(habit, Habit::Rhythm { .. }) { first } else { (time, time + first.1 - first.0) }];
                loop {
                    let (last, next) = (host[host.len() - 1], habit.next(host[host.len() - 1].1, random));
                    let cycle = self.means().map_or(next.1 - last.1, |[up, down, _]| up + down);
                    let is_final = random.random::<f64>() < cycle * hastening / lifetime;
                    if last.1 >= end || is_final {
                        time = if self == Self::Circle {
                            last.1 + exponential(REPLACEMENT.as_secs_f64(), random)
                        } else {
                            next.0
                        };
                        time = if self == Self::Mixed { last.1 } else { time };
                        break;
                    }
                    host.push(next);
                }
                hosts.push(host);
            }
        }
        let truth = self.means().map(|[up, down, lifetime]| (final_share(up, down, lifetime / hastening), down));
        Population { hosts, start, end, truth }
    }
}

impl Population {
    /// Online or not.
    pub fn most_at_once(&self) -> usize {
        let mut events: Vec<_> =
            self.hosts.iter().flat_map(|host| [(host[0].0, 1), (host[host.len() - 1].1, -1)]).collect();
        events.sort_by(|a, b| a.0.total_cmp(&b.0));
        events.iter().fold((0, 0), |(count, most), (_, step)| (count + step, i32::max(most, count + step))).1 as usize
    }

    /// The same, except that a third of the peers lose their disks at `time`, and carry on empty.
    pub fn struck(&self, time: f64) -> Self {
        let mut hosts = self.hosts.clone();
        for at in (0..self.hosts.len()).step_by(3) {
            let later: Host = hosts[at]
                .iter()
                .filter(|it| it.1 > time)
                .map(|it| (it.0.max(time + 1.0), it.1.max(time + 1.0)))
                .collect();
            if hosts[at][0].0 < time && !later.is_empty() {
                hosts[at] = hosts[at].iter().filter(|it| it.0 < time).map(|it| (it.0, it.1.min(time))).collect();
                hosts.push(later);
            }
        }
        Self { hosts, ..*self }
    }
}
