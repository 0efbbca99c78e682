//! Protector's estimate of how many of a pack's fragments remain.

use super::Probability;

/// The chance of each count, from none to all, of independent events (Poisson-binomial).
pub struct Distribution {
    certain: usize,
    /// Beyond the certain ones.
    counts: Vec<f64>,
}

impl Distribution {
    pub fn of(chances: impl IntoIterator<Item = Probability>) -> Self {
        let mut distribution = Self { certain: 0, counts: Vec::with_capacity(32) };
        distribution.counts.push(1.0);
        chances.into_iter().for_each(|chance| distribution.add(chance));
        distribution
    }

    pub fn add(&mut self, Probability(chance): Probability) {
        if chance >= 1.0 {
            self.certain += 1;
        } else if chance > 0.0 {
            let mut carried = 0.0;
            for count in &mut self.counts {
                (*count, carried) = (*count * (1.0 - chance) + carried, *count * chance);
            }
            self.counts.push(carried);
        }
    }

    pub fn at_least(&self, count: usize) -> Probability {
        Probability(self.counts.iter().skip(count.saturating_sub(self.certain)).sum::<f64>().clamp(0.0, 1.0))
    }

    /// The standard estimate. A tie goes to the lower count.
    pub fn mode(&self) -> usize {
        let likeliest = (0..self.counts.len()).rev().max_by(|&a, &b| self.counts[a].total_cmp(&self.counts[b]));
        self.certain + likeliest.unwrap_or_default()
    }
}

/// The approximate estimate, from each holder's chance of being gone. It needs only their mean.
pub fn approximate(gone: impl IntoIterator<Item = Probability>) -> usize {
    let (mut all, mut silent, mut sum) = (0, 0, 0.0);
    for Probability(chance) in gone {
        (all, silent, sum) = (all + 1, silent + usize::from(chance > 0.0), sum + chance);
    }
    all - silent + silent.min(((silent + 1) as f64 * (1.0 - sum / silent.max(1) as f64)) as usize)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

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
        assert_eq!((remaining.mode(), approximate(gone), approximate([Probability(0.0); 3])), (5, 5, 3));
    }

    #[test]
    fn the_exact_estimate_agrees_with_brute_force() {
        for seed in 0..300 {
            let mut random = rand::rngs::StdRng::seed_from_u64(seed);
            let chances: Vec<f64> =
                (0..random.random_range(0..12)).map(|_| random.random_range(-0.2..1.2f64).clamp(0.0, 1.0)).collect();
            let mut sums = vec![0.0; chances.len() + 1];
            for subset in 0..1u32 << chances.len() {
                let each = chances
                    .iter()
                    .enumerate()
                    .map(|(at, chance)| if subset >> at & 1 == 1 { *chance } else { 1.0 - chance });
                sums[subset.count_ones() as usize] += each.product::<f64>();
            }
            let found = Distribution::of(chances.into_iter().map(Probability));
            assert!(each(&found).zip(&sums).all(|(a, b)| (a - b).abs() < 1e-12), "seed {seed}");
            assert!(sums.iter().all(|sum| *sum <= sums[found.mode()] + 1e-12), "seed {seed}");
        }
    }
}
