//! When to probe a neighbour. One that has been up for long tends to stay up (Price, adaptive keep-alives).
//! Times are in seconds.

use rand::{Rng, RngExt};

use super::probability::Probability;

/// A probe that gets no answer is sent this many more times.
pub const RESENDS: u32 = 3;
/// The budget is shared out by the risk over this long, and as often.
pub const PERIOD_S: f64 = 120.0;
/// The devices that one device watches. It hears of the others through them.
pub const MAX_NEIGHBOURS: usize = 8;
/// The published fit weighs as much as this many observed uptimes.
const PRIOR_WEIGHT: usize = 20;

/// The lengths of uptimes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weibull {
    pub shape: f64,
    pub scale: f64,
}

impl Weibull {
    pub const PUBLISHED: Self = Self { shape: 0.39, scale: 3962.0 };

    fn hazard(&self, age: f64) -> f64 {
        (age / self.scale).powf(self.shape)
    }

    /// The chance that a peer which was last heard at `age` is online `span` later.
    pub fn stays(&self, age: f64, span: f64) -> Probability {
        Probability((self.hazard(age) - self.hazard(age + span)).exp())
    }

    /// The span after which that has fallen to `target`.
    pub fn span_until(&self, age: f64, Probability(target): Probability) -> f64 {
        self.scale * (self.hazard(age) - target.ln()).powf(1.0 / self.shape) - age
    }

    /// Fits by maximum likelihood, from uptimes and whether each has ended. It starts from the published fit.
    pub fn fit(uptimes: impl IntoIterator<Item = (f64, bool)>) -> Self {
        let quantile = |at| Self::PUBLISHED.span_until(0.0, Probability((at as f64 + 0.5) / PRIOR_WEIGHT as f64));
        let mut logs: Vec<_> =
            uptimes.into_iter().map(|(length, has_ended)| (length.max(1.0).ln(), has_ended)).collect();
        logs.extend((0..PRIOR_WEIGHT).map(|at| (quantile(at).ln(), true)));
        let ended = || logs.iter().filter(|(_, has_ended)| *has_ended).map(|(log, _)| log);
        let count = ended().count() as f64;
        let sum: f64 = ended().sum();
        let moments = |shape: f64| {
            let mut plain = 0.0;
            let mut weighted = 0.0;
            for (log, _) in &logs {
                let power = (shape * log).exp();
                plain += power;
                weighted += power * log;
            }
            (plain, weighted)
        };
        // The likelihood's slope falls as the shape grows, so bisection finds where it is zero.
        let mut low = 0.1;
        let mut high = 5.0;
        for _ in 0..16 {
            let shape = (low + high) / 2.0;
            let (plain, weighted) = moments(shape);
            if 1.0 / shape + sum / count > weighted / plain {
                low = shape;
            } else {
                high = shape;
            }
        }
        Self { shape: low, scale: (moments(low).0 / count).powf(1.0 / low) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Schedule {
    Fixed,
    Probabilistic,
    Predictive,
    /// Shares the budget by risk.
    Budgeted,
    /// Shares it by the square root of the risk.
    #[default]
    Balanced,
}

impl Schedule {
    pub const NAMED: [(&str, Self); 5] = [
        ("fixed", Self::Fixed),
        ("probabilistic", Self::Probabilistic),
        ("predictive", Self::Predictive),
        ("budgeted", Self::Budgeted),
        ("balanced", Self::Balanced),
    ];
}

#[derive(Clone, Copy, Debug)]
pub struct Pacing {
    pub schedule: Schedule,
    pub model: Weibull,
    pub shortest: f64,
    pub longest: f64,
    /// The interval that the budget pays for, if every neighbour gets the same.
    pub even: f64,
    /// The two schedules that have no budget probe when the chance of being online falls to this.
    pub target: Probability,
}

impl Pacing {
    pub const TARGET: Probability = Probability(0.99);

    /// Fewer than four neighbours leave part of the budget unused: a pair of machines gains little by chatter.
    pub fn even_interval(neighbours: usize, probe_bytes: u64, bytes_per_second: u64) -> f64 {
        neighbours.max(4) as f64 * probe_bytes as f64 / bytes_per_second as f64
    }

    /// A neighbour's claim on the budget.
    pub fn weight(&self, age: f64) -> f64 {
        let risk = self.model.stays(age, PERIOD_S).opposite().0.max(1e-9);
        if self.schedule == Schedule::Balanced { risk.sqrt() } else { risk }
    }

    /// The time from when a neighbour was last heard, at `age`, to its next probe.
    pub fn interval(&self, age: f64, mean_weight: f64, random: &mut impl Rng) -> f64 {
        let wanted = match self.schedule {
            Schedule::Fixed => self.even,
            Schedule::Predictive => self.model.span_until(age, self.target),
            Schedule::Budgeted | Schedule::Balanced => self.even * mean_weight / self.weight(age),
            Schedule::Probabilistic => self.draw_interval(age, random),
        };
        wanted.max(self.shortest).min(self.longest)
    }

    /// At each multiple of the shortest interval, a probe is as likely as it is that the neighbour has gone.
    fn draw_interval(&self, age: f64, random: &mut impl Rng) -> f64 {
        let waits = (1..).map(|step| f64::from(step) * self.shortest);
        for wait in waits.take_while(|&wait| wait < self.longest) {
            let stays = self.model.stays(age, wait);
            if stays < self.target || random.random::<f64>() > stays.0 {
                return wait;
            }
        }
        self.longest
    }
}

/// Picks the nearest on each side around the ring of ids. The others must be sorted.
pub fn neighbours<Id: Ord + Copy>(own: Id, others: &[Id]) -> Vec<Id> {
    if others.len() <= MAX_NEIGHBOURS {
        return others.to_vec();
    }
    let first = others.partition_point(|&id| id < own) + others.len() - MAX_NEIGHBOURS / 2;
    (first..first + MAX_NEIGHBOURS).map(|at| others[at % others.len()]).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::{ProptestConfig, any, prop_assert, proptest};
    use proptest::test_runner::RngSeed;
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn the_published_values() {
        for (age, stays, interval) in [(60.0, 0.9009, 8.25), (3600.0, 0.9877, 97.1), (86_400.0, 0.9982, 670.8)] {
            assert!((Weibull::PUBLISHED.stays(age, 120.0).0 - stays).abs() < 5e-5, "{age}");
            assert!((Weibull::PUBLISHED.span_until(age, Pacing::TARGET) / interval - 1.0).abs() < 1e-3, "{age}");
        }
    }

    #[test]
    fn the_fit_follows_the_uptimes_even_if_many_are_still_running() {
        let truth = Weibull { shape: 0.7, scale: 40_000.0 };
        let quantiles = (0..8000).map(|at| Probability((f64::from(at) + 0.5) / 8000.0));
        let uptimes = quantiles.map(|quantile| truth.span_until(0.0, quantile));
        let fitted = Weibull::fit(uptimes.map(|length| (length.min(60_000.0), length < 60_000.0)));
        assert!((fitted.shape - 0.7).abs() < 0.03, "{fitted:?}");
        assert!((fitted.scale / truth.scale - 1.0).abs() < 0.06, "{fitted:?}");
        assert!((Weibull::fit([]).shape - 0.39).abs() < 0.03);
    }

    fn config() -> ProptestConfig {
        ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
    }

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn every_interval_is_within_the_bounds(age in 0.0..1e7, schedule in 0..5usize, seed in any::<u64>()) {
            let pacing = sample_pacing(Schedule::NAMED[schedule].1);
            let interval = pacing.interval(age, pacing.weight(3600.0), &mut StdRng::seed_from_u64(seed));
            prop_assert!((pacing.shortest..=pacing.longest).contains(&interval));
        }
    }

    fn sample_pacing(schedule: Schedule) -> Pacing {
        Pacing { schedule, model: Weibull::PUBLISHED, shortest: 5.0, longest: 1e4, even: 60.0, target: Pacing::TARGET }
    }

    #[test]
    fn budgets_are_kept_and_the_young_are_probed_more() {
        let ages = [60.0, 3600.0, 86_400.0];
        // The probabilistic schedule keeps this order only on the whole, so its draws are fixed.
        let random = &mut StdRng::seed_from_u64(1);
        for (name, schedule) in Schedule::NAMED {
            let pacing = sample_pacing(schedule);
            let mean_weight = ages.iter().map(|&age| pacing.weight(age)).sum::<f64>() / 3.0;
            let intervals = ages.map(|age| pacing.interval(age, mean_weight, random));
            let rate: f64 = intervals.iter().map(|interval| 1.0 / interval).sum();
            let has_budget = !matches!(schedule, Schedule::Probabilistic | Schedule::Predictive);
            assert!(intervals.is_sorted(), "{name}");
            assert_eq!(intervals[0] < intervals[2], schedule != Schedule::Fixed, "{name}");
            assert!(!has_budget || (rate - 3.0 / 60.0).abs() < 1e-9, "{name}");
        }
    }

    #[test]
    fn neighbours_are_few_and_mutual() {
        let of = |own| neighbours(own, &(0..30).filter(|&id| id != own).collect::<Vec<_>>());
        for own in 0..30 {
            assert_eq!(of(own).len(), MAX_NEIGHBOURS);
            assert!(of(own).iter().all(|&neighbour| of(neighbour).contains(&own)));
        }
    }
}
