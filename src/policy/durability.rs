//! The chance that the holders lose part of a backup within a year. `docs/repair.md` gives the assumptions.

use std::time::Duration;

use super::Probability;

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
    /// Of the pack that has the least to spare.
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
        let (fatal, holders) = (self.survives + 1, self.holders.max(self.fragments));
        let rate = YEAR.div_duration_f64(self.lifetime);
        let years = |span: Duration| span.div_duration_f64(YEAR);
        // Without a free holder, repair waits for a new one.
        let free = (holders - self.fragments) as f64;
        let is_blocked = (-free).exp2().min((holders as f64 * rate * years(REPLACEMENT)).powf(free));
        let window = NOTICE * years(self.typical_downtime) + is_blocked * years(REPLACEMENT);
        let sets = choose(holders, fatal);
        let share_of_one = (choose(self.fragments, fatal) / sets.max(1.0)).min(1.0);
        let fatal_sets = sets * (1.0 - (1.0 - share_of_one).powf(self.packs as f64));
        Probability(-(-fatal_sets * fatal as f64 * rate * (rate * window).powi(self.survives as i32)).exp_m1())
    }
}
