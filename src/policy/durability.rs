//! The chance that the holders lose part of a backup within a year. `docs/repair.md` gives the assumptions.

use std::time::Duration;

use super::probability::Probability;

pub const YEAR: Duration = Duration::from_secs(365 * 86_400);
/// How long a holder is taken to last, until it is lost for good with all that it holds.
pub const LIFETIME: Duration = Duration::from_secs(3 * 365 * 86_400);
/// How long a circle is taken to need for finding a new holder.
pub const REPLACEMENT: Duration = Duration::from_secs(30 * 86_400);
/// A holder counts as gone after about this many typical downtimes, and repair needs the others online.
const NOTICE: f64 = 6.0;

#[derive(Clone, Copy, Debug)]
pub struct Exposure {
    pub holders: usize,
    /// This and `survives` describe the pack that has the least to spare.
    pub fragments: usize,
    pub survives: usize,
    pub packs: usize,
    pub typical_downtime: Duration,
    pub lifetime: Duration,
}

fn choose(all: usize, some: usize) -> f64 {
    (0..some).map(|at| all.saturating_sub(at) as f64 / (at + 1) as f64).product()
}

impl Exposure {
    pub fn loss_within_a_year(&self) -> Probability {
        let holders = self.holders.max(self.fragments);
        let failures_a_year = YEAR.div_duration_f64(self.lifetime);
        let fails_before_repair = failures_a_year * self.years_until_repair(holders, failures_a_year);
        // A set is lost when any one of its holders fails, and all the others follow before the repair.
        let fatal = self.survives + 1;
        let first_failures_a_year = self.fatal_sets(holders, fatal) * fatal as f64 * failures_a_year;
        let losses_a_year = first_failures_a_year * fails_before_repair.powi(self.survives as i32);
        Probability(-(-losses_a_year).exp_m1())
    }

    fn years_until_repair(&self, holders: usize, failures_a_year: f64) -> f64 {
        let years = |span: Duration| span.div_duration_f64(YEAR);
        // Without a free holder, repair waits for a new one.
        let free = (holders - self.fragments) as f64;
        let awaiting_replacement = holders as f64 * failures_a_year * years(REPLACEMENT);
        let chance_of_no_free_holder = (-free).exp2().min(awaiting_replacement.powf(free));
        NOTICE * years(self.typical_downtime) + chance_of_no_free_holder * years(REPLACEMENT)
    }

    /// Returns how many sets of `size` holders would take some pack with them.
    fn fatal_sets(&self, holders: usize, size: usize) -> f64 {
        let sets = choose(holders, size);
        let share_for_one_pack = (choose(self.fragments, size) / sets.max(1.0)).min(1.0);
        sets * (1.0 - (1.0 - share_for_one_pack).powf(self.packs as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SINGLE_COPY: Exposure = Exposure {
        holders: 1,
        fragments: 1,
        survives: 0,
        packs: 100,
        typical_downtime: Duration::from_secs(12 * 3600),
        lifetime: LIFETIME,
    };

    #[test]
    fn a_single_copy_is_as_likely_to_be_lost_as_its_holder() {
        let holder_fails = 1.0 - (-1.0_f64 / 3.0).exp();
        assert!((SINGLE_COPY.loss_within_a_year().0 - holder_fails).abs() < 1e-12);
    }

    #[test]
    fn more_redundancy_and_a_free_holder_each_lower_the_chance() {
        let loss = |holders, survives| Exposure { holders, fragments: 5, survives, ..SINGLE_COPY }.loss_within_a_year();
        assert!(loss(5, 2) < loss(5, 1));
        assert!(loss(6, 2) < loss(5, 2));
    }
}
