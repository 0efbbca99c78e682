//! How many fragments a pack gets, and how many of them rebuild it.

use serde::{Deserialize, Serialize};

use super::estimate::Distribution;
use super::probability::Probability;

const MAX_AUTO_NEEDED: u8 = 6;
const LOSSES: u8 = 2;
/// A pack is closed at 16 MiB, and its last chunk can take it beyond that.
const FULL_PACK_BYTES: u32 = 19 << 20;
pub const MAX_EXPANSION: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    pub needed: u8,
    pub total: u8,
}

/// The owner's settings. `None` is `auto`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wish {
    pub needed: Option<u8>,
    pub total: Option<u8>,
    pub availability: Probability,
}

impl Wish {
    pub fn is_valid(&self) -> bool {
        let is_ordered = self.needed.zip(self.total).is_none_or(|(needed, total)| needed <= total);
        is_ordered
            && self.needed.is_none_or(|needed| (1..=32).contains(&needed))
            && self.total != Some(0)
            && (0.0..1.0).contains(&self.availability.0)
    }
}

/// What new packs get in a circle as it is now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plan {
    pub data: Code,
    pub availability: Probability,
    /// The most fragments that an automatic target may ask for.
    holders: Option<u8>,
}

/// Chooses codes for holders that are all equally available.
struct Chooser {
    holder_availability: f64,
    wanted: Probability,
}

/// Returns the code with the most fragments that fit on so many holders and within the largest expansion.
fn widest(needed: u8, holders: u8) -> Code {
    Code { needed, total: holders.min(needed.saturating_mul(MAX_EXPANSION)) }
}

impl Chooser {
    fn availability(&self, code: Code) -> Probability {
        Probability(at_least(code.needed, code.total, self.holder_availability))
    }

    fn suffices(&self, code: Code) -> bool {
        self.availability(code) >= self.wanted
    }

    /// Returns the code with the fewest fragments that survives two losses and is available enough.
    fn narrowest(&self, needed: u8, holders: u8) -> Option<Code> {
        let totals = needed + LOSSES..=widest(needed, holders).total;
        totals.map(|total| Code { needed, total }).find(|&code| self.suffices(code))
    }

    /// Returns the cheapest code that suffices, or else the most available one that survives two losses.
    fn best_on(&self, holders: u8) -> Option<Code> {
        if let Some(code) = (1..=MAX_AUTO_NEEDED).rev().find_map(|needed| self.narrowest(needed, holders)) {
            return Some(code);
        }
        let codes = (1..=MAX_AUTO_NEEDED).map(|needed| widest(needed, holders));
        let sturdy = codes.filter(|code| code.total >= code.needed + LOSSES);
        sturdy.max_by(|&a, &b| self.availability(a).0.total_cmp(&self.availability(b).0))
    }

    fn with_needed(&self, needed: u8, holders: u8) -> Code {
        let fallback = Code { needed, total: widest(needed, holders).total.max(needed) };
        self.narrowest(needed, holders).unwrap_or(fallback)
    }

    fn with_total(&self, total: u8) -> Code {
        let most_needed = MAX_AUTO_NEEDED.min(total.saturating_sub(LOSSES));
        let mut codes = (1..=most_needed).rev().map(|needed| Code { needed, total });
        let found = codes.find(|&code| self.suffices(code) || code.needed <= total.div_ceil(MAX_EXPANSION));
        found.unwrap_or(Code { needed: 1, total })
    }

    fn automatic(&self, holders: u8) -> Code {
        // A holder is kept free for repair, unless that would cost whole copies or the availability.
        if let Some(code) = self.best_on(holders.saturating_sub(1))
            && code.needed > 1
            && (self.suffices(code) || holders > code.total + 1)
        {
            return code;
        }
        self.best_on(holders).unwrap_or(Code { needed: 1, total: holders.max(1) })
    }
}

impl Plan {
    /// `holders` has the availability of each holder that is not gone, online or not.
    pub fn new(wish: Wish, holders: &[Probability]) -> Self {
        let count = holders.len().min(255) as u8;
        // Placement spreads over all holders, so a pack's are as available as the average.
        let mean = holders.iter().map(|availability| availability.0).sum::<f64>() / holders.len().max(1) as f64;
        let chooser = Chooser { holder_availability: mean, wanted: wish.availability };
        let data = match (wish.needed, wish.total) {
            (Some(needed), Some(total)) => Code { needed, total },
            (Some(needed), None) => chooser.with_needed(needed, count),
            (None, Some(total)) => chooser.with_total(total),
            (None, None) => chooser.automatic(count),
        };
        Self { data, availability: chooser.availability(data), holders: wish.total.is_none().then_some(count) }
    }

    /// Trees and index take half as many fragments to rebuild: they must outlast the data, to name what was lost.
    pub fn trees(&self) -> Code {
        Code { needed: (self.data.needed / 2).max(1), ..self.data }
    }

    /// Returns about the size of a fragment of a full pack of data.
    pub fn full_fragment_bytes(&self) -> u32 {
        FULL_PACK_BYTES / u32::from(self.data.needed)
    }

    /// How many fragments a pack should have now, given the code it was written with.
    pub fn target(&self, written: Code) -> u8 {
        let losses = self.data.total - self.data.needed;
        let wanted = written.total.max(written.needed.saturating_add(losses));
        // A circle that shrinks lowers the target, but never below what makes a coded pack survive two losses.
        let floor = if written.needed == 1 { 1 } else { written.total.min(written.needed + LOSSES) };
        let ceiling = self.holders.unwrap_or(self.data.total);
        wanted.min(ceiling.max(floor))
    }
}

/// The chance that at least `needed` of `total` holders are online.
fn at_least(needed: u8, total: u8, each: f64) -> f64 {
    Distribution::of((0..total).map(|_| Probability(each))).at_least(needed.into()).0
}

#[cfg(test)]
mod tests {
    use super::*;

    const AUTO: Wish = Wish { needed: None, total: None, availability: Probability(0.99) };

    fn plan(wish: Wish, holders: usize, each: f64) -> Plan {
        Plan::new(wish, &vec![Probability(each); holders])
    }

    #[test]
    fn availability_matches_worked_values() {
        let each = 4.6 / (4.6 + 12.3);
        assert!((at_least(1, 7, each) - 0.8918).abs() < 1e-4);
        assert!((at_least(6, 32, each) - 0.9032).abs() < 1e-4);
    }

    #[test]
    fn auto_grows_with_the_circle() {
        let codes = [1, 2, 3, 4, 5, 6, 8, 20].map(|holders| plan(AUTO, holders, 0.9).data).map(|c| (c.needed, c.total));
        assert_eq!(codes, [(1, 1), (1, 2), (1, 3), (2, 4), (2, 4), (3, 5), (4, 7), (6, 9)]);
    }

    #[test]
    fn auto_always_fits_survives_two_and_stores_at_most_threefold() {
        for holders in 1..300 {
            for each in [0.05, 0.3, 0.6, 0.9, 1.0] {
                let plan = plan(AUTO, holders, each);
                let Code { needed, total } = plan.data;
                assert!(usize::from(total) <= holders && total <= 3 * needed, "{holders} at {each}");
                assert!(usize::from(total - needed) >= (holders - 1).min(2), "{holders} at {each}");
                assert_eq!(plan.target(plan.data), total, "{holders} at {each}");
                assert_eq!(plan.target(plan.trees()), total, "{holders} at {each}");
            }
        }
    }

    #[test]
    fn old_packs_gain_from_a_larger_circle_and_keep_their_floor_in_a_smaller() {
        assert_eq!(plan(AUTO, 6, 0.9).target(Code { needed: 1, total: 1 }), 3);
        assert_eq!(plan(AUTO, 1, 0.9).target(Code { needed: 1, total: 3 }), 1);
        assert_eq!(plan(AUTO, 3, 0.9).target(Code { needed: 3, total: 5 }), 5);
    }

    #[test]
    fn explicit_settings_are_kept_however_few_the_holders() {
        let plan = plan(Wish { needed: Some(4), total: Some(6), ..AUTO }, 2, 0.9);
        assert_eq!(plan.data, Code { needed: 4, total: 6 });
        assert_eq!(plan.trees(), Code { needed: 2, total: 6 });
        assert_eq!(plan.target(plan.data), 6);
        assert_eq!(plan.target(plan.trees()), 6);
    }

    #[test]
    fn one_explicit_setting_is_kept_and_the_other_follows_the_availability() {
        assert_eq!(plan(Wish { needed: Some(4), ..AUTO }, 20, 0.9).data, Code { needed: 4, total: 7 });
        assert_eq!(plan(Wish { needed: Some(4), ..AUTO }, 2, 0.9).data, Code { needed: 4, total: 4 });
        assert_eq!(plan(Wish { total: Some(9), ..AUTO }, 20, 0.9).data, Code { needed: 6, total: 9 });
        assert_eq!(plan(Wish { total: Some(9), ..AUTO }, 20, 0.1).data, Code { needed: 3, total: 9 });
        assert_eq!(plan(Wish { total: Some(2), ..AUTO }, 20, 0.9).data, Code { needed: 1, total: 2 });
    }

    #[test]
    fn a_wish_that_no_code_could_meet_is_not_valid() {
        assert!(AUTO.is_valid());
        assert!(Wish { needed: Some(32), total: Some(32), ..AUTO }.is_valid());
        for wish in [
            Wish { needed: Some(3), total: Some(2), ..AUTO },
            Wish { needed: Some(0), ..AUTO },
            Wish { needed: Some(33), ..AUTO },
            Wish { total: Some(0), ..AUTO },
            Wish { availability: Probability(1.0), ..AUTO },
            Wish { availability: Probability(f64::NAN), ..AUTO },
        ] {
            assert!(!wish.is_valid(), "{wish:?}");
        }
    }
}
