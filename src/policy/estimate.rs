//! Protector's estimate of how many of a pack's fragments remain.

use super::probability::Probability;

/// The chance of each count, from none to all, of independent events (Poisson-binomial).
pub struct Distribution {
    certain: usize,
    /// This has the chance of each count of events beyond the certain ones.
    counts: Vec<f64>,
}

impl Distribution {
    pub fn of(chances: impl IntoIterator<Item = Probability>) -> Self {
        let mut distribution = Self { certain: 0, counts: Vec::with_capacity(32) };
        distribution.counts.push(1.0);
        for chance in chances {
            distribution.add(chance);
        }
        distribution
    }

    pub fn add(&mut self, Probability(chance): Probability) {
        if chance >= 1.0 {
            self.certain += 1;
        } else if chance > 0.0 {
            let mut carried = 0.0;
            for count in &mut self.counts {
                let before = *count;
                *count = before * (1.0 - chance) + carried;
                carried = before * chance;
            }
            self.counts.push(carried);
        }
    }

    pub fn at_least(&self, count: usize) -> Probability {
        let beyond_certain = count.saturating_sub(self.certain);
        let chance: f64 = self.counts.iter().skip(beyond_certain).sum();
        Probability(chance.clamp(0.0, 1.0))
    }

    /// Returns the likeliest count, which is the standard estimate. A tie goes to the lower count.
    pub fn mode(&self) -> usize {
        let likeliest = (0..self.counts.len()).rev().max_by(|&a, &b| self.counts[a].total_cmp(&self.counts[b]));
        self.certain + likeliest.unwrap_or_default()
    }
}

/// The approximate estimate, from each holder's chance of being gone. It needs only their mean.
pub fn approximate(gone: impl IntoIterator<Item = Probability>) -> usize {
    let mut present = 0;
    let mut silent = 0_usize;
    let mut sum = 0.0;
    for Probability(chance) in gone {
        if chance > 0.0 {
            silent += 1;
        } else {
            present += 1;
        }
        sum += chance;
    }
    let mean_survival = 1.0 - sum / silent.max(1) as f64;
    // This is the mode of a binomial distribution.
    let likeliest_survivors = ((silent + 1) as f64 * mean_survival) as usize;
    present + likeliest_survivors.min(silent)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn each(found: &Distribution) -> impl Iterator<Item = f64> {
        (0..).map(|count| found.at_least(count).0 - found.at_least(count + 1).0)
    }

    #[test]
    fn the_published_values() {
        let gone = [0.0, 0.0, 0.0, 0.0316, 0.3784, 0.6175, 0.9679].map(Probability);
        let remaining = Distribution::of(gone.map(Probability::opposite));
        let expected = [0.0, 0.0, 0.0, 0.0071, 0.2354, 0.5105, 0.2395, 0.0074];
        assert!(
            each(&remaining).zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-4),
            "{:?}",
            remaining.counts
        );
        assert_eq!(remaining.mode(), 5);
        assert_eq!(approximate(gone), 5);
        assert_eq!(approximate([Probability(0.0); 3]), 3);
    }

    /// Returns the chance of each count, by going through every subset of the events.
    fn brute_force(chances: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; chances.len() + 1];
        for subset in 0..1u32 << chances.len() {
            let mut product = 1.0;
            for (at, &chance) in chances.iter().enumerate() {
                let has_happened = subset & (1 << at) != 0;
                product *= if has_happened { chance } else { 1.0 - chance };
            }
            sums[subset.count_ones() as usize] += product;
        }
        sums
    }

    fn chance() -> impl Strategy<Value = f64> {
        prop_oneof![1 => Just(0.0), 1 => Just(1.0), 5 => 0.0..1.0]
    }

    proptest! {
        #![proptest_config(Config {
            cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
        })]

        #[test]
        fn the_exact_estimate_agrees_with_brute_force(chances in vec(chance(), 0..12)) {
            let sums = brute_force(&chances);
            let found = Distribution::of(chances.into_iter().map(Probability));
            prop_assert!(each(&found).zip(&sums).all(|(found, expected)| (found - expected).abs() < 1e-12));
            prop_assert!(sums.iter().all(|sum| *sum <= sums[found.mode()] + 1e-12));
        }
    }
}
