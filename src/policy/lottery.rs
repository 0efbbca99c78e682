//! What a full store refuses, and which spare fragment it gives up (after Cuenca-Acuna et al.).

use rand::{Rng, RngExt};

use super::probability::Probability;

const EQUAL_SHARE: f64 = 0.2;
const BAR_MARGIN: f64 = 1.1;

fn nines(availability: Probability) -> f64 {
    -availability.opposite().0.max(1e-12).log10()
}

/// The bar is a tenth above the mean availability of what the store holds, in nines.
pub fn bar(held: &[Probability]) -> f64 {
    let sum: f64 = held.iter().map(|availability| availability.0).sum();
    BAR_MARGIN * nines(Probability(sum / held.len().max(1) as f64))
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
    let sum: f64 = above.iter().sum();
    let equal = 1.0 / spares.len() as f64;
    above
        .iter()
        .map(|above| if sum > 0.0 { EQUAL_SHARE * equal + (1.0 - EQUAL_SHARE) * above / sum } else { equal })
        .collect()
}

pub fn draw(bar: f64, spares: &[Probability], rng: &mut impl Rng) -> Option<usize> {
    let mut ticket: f64 = rng.random();
    for (at, chance) in chances(bar, spares).into_iter().enumerate() {
        ticket -= chance;
        if ticket < 0.0 {
            return Some(at);
        }
    }
    // Rounding may leave the chances a little short of one.
    spares.len().checked_sub(1)
}

/// The position of the spare fragment to evict. Each comes with its pack's availability with it and without it.
/// `held` is a sample of all that the store holds, and `newcomer` is given if it is itself spare.
pub fn choose_victim(
    spares: &[(Probability, Probability)],
    held: &[Probability],
    newcomer: Option<Probability>,
    rng: &mut impl Rng,
) -> Option<usize> {
    let bar = bar(held);
    let may_go = |&at: &usize| newcomer.is_none_or(|newcomer| may_replace(bar, newcomer, spares[at].1));
    let entrants: Vec<_> = (0..spares.len()).filter(may_go).collect();
    let availabilities: Vec<_> = entrants.iter().map(|&at| spares[at].0).collect();
    draw(bar, &availabilities, rng).map(|winner| entrants[winner])
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn the_published_values() {
        let held = [0.99, 0.9, 0.5].map(Probability);
        let bar = bar(&held);
        let expected = [0.737, 0.196, 0.067];
        assert!((bar - 0.761).abs() < 1e-3 && refuses(bar, Probability(0.83)) && !refuses(bar, Probability(0.82)));
        assert!(chances(bar, &held).iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-3));
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        let mut wins = [0.0f64; 3];
        for _ in 0..10_000 {
            wins[draw(bar, &held, &mut random).unwrap()] += 1e-4;
        }
        assert!(wins.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 0.02));
        let replaces = |newcomer, left| may_replace(bar, Probability(newcomer), Probability(left));
        assert_eq!([replaces(0.6, 0.7), replaces(0.6, 0.6), replaces(0.9, 0.99)], [true, false, false]);
        assert_eq!(draw(bar, &[], &mut random), None);
    }

    #[test]
    fn a_spare_newcomer_pushes_out_only_a_fragment_whose_pack_stays_better_off() {
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        let spares = [(Probability(0.99), Probability(0.5)), (Probability(0.9), Probability(0.8))];
        let mut victim = |newcomer| choose_victim(&spares, &[Probability(0.9)], newcomer, &mut random);
        assert_eq!(victim(Some(Probability(0.6))), Some(1));
        assert_eq!(victim(Some(Probability(0.85))), None);
        assert!(victim(None).is_some());
    }
}
