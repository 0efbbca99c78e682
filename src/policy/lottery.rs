//! What a full store refuses, and which spare fragment it gives up (after Cuenca-Acuna et al.).

use rand::{Rng, RngExt};

use super::Probability;

const EQUAL_SHARE: f64 = 0.2;
const BAR_MARGIN: f64 = 1.1;

fn nines(availability: Probability) -> f64 {
    -availability.opposite().0.max(1e-12).log10()
}

/// In nines: a tenth above the mean availability of what the store holds.
pub fn bar(held: &[Probability]) -> f64 {
    BAR_MARGIN * nines(Probability(held.iter().map(|it| it.0).sum::<f64>() / held.len().max(1) as f64))
}

/// Whether a spare newcomer may push out a fragment without which its pack would have the availability `left`. It
/// must be worse off than that, or the two would take turns for ever.
pub fn may_replace(bar: f64, newcomer: Probability, left: Probability) -> bool {
    !refuses(bar, newcomer) && left > newcomer
}

fn refuses(bar: f64, newcomer: Probability) -> bool {
    nines(newcomer) > bar
}

/// Each spare fragment's chance of being evicted.
pub fn chances(bar: f64, spares: &[Probability]) -> Vec<f64> {
    let above: Vec<_> = spares.iter().map(|&spare| (nines(spare) - bar).max(0.0)).collect();
    let (sum, equal) = (above.iter().sum::<f64>(), 1.0 / spares.len() as f64);
    above
        .iter()
        .map(|above| if sum > 0.0 { EQUAL_SHARE * equal + (1.0 - EQUAL_SHARE) * above / sum } else { equal })
        .collect()
}

pub fn draw(bar: f64, spares: &[Probability], rng: &mut impl Rng) -> Option<usize> {
    let mut ticket: f64 = rng.random();
    let wins = |chance: &f64| {
        ticket -= chance;
        ticket < 0.0
    };
    chances(bar, spares).iter().position(wins).or(spares.len().checked_sub(1))
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn the_published_values() {
        let held = [0.99, 0.9, 0.5].map(Probability);
        let (bar, expected) = (bar(&held), [0.737, 0.196, 0.067]);
        assert!((bar - 0.761).abs() < 1e-3 && refuses(bar, Probability(0.83)) && !refuses(bar, Probability(0.82)));
        assert!(chances(bar, &held).iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-3));
        let (mut random, mut wins) = (rand::rngs::StdRng::seed_from_u64(1), [0.0f64; 3]);
        (0..10_000).for_each(|_| wins[draw(bar, &held, &mut random).unwrap()] += 1e-4);
        assert!(wins.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 0.02));
        let replaces = |newcomer, left| may_replace(bar, Probability(newcomer), Probability(left));
        assert_eq!([replaces(0.6, 0.7), replaces(0.6, 0.6), replaces(0.9, 0.99)], [true, false, false]);
        assert_eq!(draw(bar, &[], &mut random), None);
    }
}
