//! What a pack needs: fragments now, because too few are likely to remain, or spare ones ahead of any failure.

use std::collections::BTreeMap;
use std::time::Duration;

use super::copies::distinct;
use super::estimate::{Distribution, approximate};
use super::probability::Probability;
use super::redundancy::{Code, MAX_EXPANSION};

/// A small circle has little to average over, so it repairs once a pack is this likely to be on its last legs.
const EARLY_RISK: Probability = Probability(0.05);

/// A pack that is this available, silent holders and all, can wait for them while they are this likely to return.
const COMFORT: Probability = Probability(0.9999);
const HOPE: Probability = Probability(0.05);

/// A fragment that turns out to be unnecessary is worth making, if the pack is otherwise this likely to be lost.
const WORTH_A_FRAGMENT: Probability = Probability(0.0003);
/// A holder is taken to leave before the next chance of a repair with this part of the share of time that it is away.
const LEAVING_PER_ABSENCE: f64 = 0.1;

/// What is believed about the holder of one fragment.
#[derive(Clone, Copy, Debug)]
pub struct Fate {
    /// This is zero until its absence is long enough to be a reason for repair.
    pub gone: Probability,
    /// The chance that it is gone, however short its absence.
    pub suspicion: Probability,
    pub availability: Probability,
}

impl Fate {
    /// An absence shorter than the typical downtime is never a reason to repair.
    pub fn new(away: Duration, gone: Probability, availability: Probability, typical_downtime: Duration) -> Self {
        Self { gone: if away > typical_downtime { gone } else { Probability(0.0) }, suspicion: gone, availability }
    }

    pub fn present(availability: Probability) -> Self {
        Self { gone: Probability(0.0), suspicion: Probability(0.0), availability }
    }

    /// A fragment that two holders have is gone only if both are.
    pub fn with_twin(self, twin: Self) -> Self {
        let gone = Probability(self.gone.0 * twin.gone.0);
        Self { gone, suspicion: Probability(self.suspicion.0 * twin.suspicion.0), ..self }
    }

    pub fn is_overdue(&self) -> bool {
        self.gone.0 > 0.0
    }

    /// The chance that it is still there when the pack can next be repaired.
    fn lasts(&self) -> Probability {
        let leaves = LEAVING_PER_ABSENCE * self.availability.opposite().0;
        Probability(self.suspicion.opposite().0 * (1.0 - leaves))
    }
}

fn remaining(fates: &[Fate]) -> Distribution {
    Distribution::of(fates.iter().map(|fate| fate.gone.opposite()))
}

fn online(fates: &[Fate]) -> Distribution {
    Distribution::of(fates.iter().map(|fate| Probability(fate.availability.0 * fate.gone.opposite().0)))
}

/// The chance that a pack can be read at a random moment.
pub fn availability(needed: u8, fates: &[Fate]) -> Probability {
    online(fates).at_least(needed.into())
}

/// How many fragments are likely to remain beyond those that it takes. The lowest is repaired first.
pub fn margin(needed: u8, fates: &[Fate]) -> isize {
    remaining(fates).mode() as isize - isize::from(needed)
}

/// The least number of fragments, from `code.total` up to `most`, that reaches the wanted availability. The holders
/// that remain count with their own availability, and new ones with `typical`.
pub fn target(code: Code, fates: &[Fate], typical: Probability, wanted: Probability, most: usize) -> usize {
    let staying = fates.iter().filter(|fate| !fate.gone.means_gone()).map(|fate| fate.availability);
    let mut holders = staying.chain(std::iter::repeat(typical));
    let mut online = Distribution::of([]);
    let most = most.min(cap(code)).max(code.total.into());
    for count in 1..most {
        online.add(holders.next().unwrap_or(typical));
        if count >= code.total.into() && online.at_least(code.needed.into()) >= wanted {
            return count;
        }
    }
    most
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// How many fragments are likely to remain.
    pub estimate: usize,
    /// How many reactive repair adds.
    pub shortfall: usize,
}

pub fn assess(needed: u8, target: usize, fates: &[Fate]) -> Verdict {
    let remaining = remaining(fates);
    let doubtful = fates.iter().filter(|fate| fate.is_overdue()).count();
    let estimate = remaining.mode();
    let sturdy = (usize::from(needed) + 1).min(target);
    let is_risky = |added: &usize| remaining.at_least(sturdy.saturating_sub(*added)).opposite() > EARLY_RISK;
    let mut counted = estimate;
    if estimate < target && availability(needed, fates) >= COMFORT {
        counted = (estimate..target).find(|&count| remaining.at_least(count + 1) < HOPE).unwrap_or(target);
    }
    let early = (0..doubtful).take_while(is_risky).count();
    Verdict { estimate, shortfall: target.saturating_sub(counted).max(early) }
}

/// As `assess`, with the shortfall raised to what a `precaution` takes. The daemon's plan does the two in turn.
pub fn assess_with_precaution(needed: u8, target: usize, fates: &[Fate]) -> Verdict {
    let verdict = assess(needed, target, fates);
    Verdict { shortfall: verdict.shortfall.max(precaution(needed, target, fates)), ..verdict }
}

/// How many fragments a pack gets while that is still possible, although its silent holders will probably return.
///
/// Most packs are lost because they cannot be rebuilt at the moment when a loss becomes likely. So a fragment is added
/// while the chance of losing the pack outweighs the chance that the fragment is unnecessary. Only a holder that is
/// overdue is replaced.
pub fn precaution(needed: u8, target: usize, fates: &[Fate]) -> usize {
    let (overdue, timely): (Vec<&Fate>, Vec<_>) = fates.iter().partition(|fate| fate.is_overdue());
    let most = target.saturating_sub(timely.len()).min(overdue.len());
    if most == 0 {
        return 0;
    }
    let usual_availability = timely.iter().map(|fate| fate.availability.0).sum::<f64>() / timely.len().max(1) as f64;
    let new_holder = Fate::present(Probability(usual_availability));
    let remaining = Distribution::of(fates.iter().map(|fate| fate.suspicion.opposite()));
    let mut lasting = Distribution::of(fates.iter().map(Fate::lasts));
    for added in 0..most {
        let loss = lasting.at_least(needed.into()).opposite();
        let unnecessary = remaining.at_least(target - added);
        if loss.0 <= WORTH_A_FRAGMENT.0 * unnecessary.0 {
            return added;
        }
        lasting.add(new_holder.lasts());
    }
    most
}

/// Proactive repair stops here.
pub fn cap(code: Code) -> usize {
    usize::from(code.needed.saturating_mul(MAX_EXPANSION).max(code.total))
}

/// Where a pack stands in the queue for spare fragments, lowest first, and how many more it may get.
pub fn spare_need(code: Code, fates: &[Fate]) -> Option<(isize, usize)> {
    let estimate = approximate(fates.iter().map(|fate| fate.gone));
    (estimate < cap(code)).then(|| (estimate as isize - isize::from(code.needed), cap(code) - estimate))
}

/// Whether a core fragment may become spare, given the other core ones that their holders confirmed. Only those
/// before it in order count, so two holders can never step back for each other.
pub fn is_surplus<Id: Ord + Copy>(own: (u8, Id), others: &[(u8, Id)], code: Code) -> bool {
    let earlier = || others.iter().filter(|other| **other < own).map(|&(index, holder)| (holder, index));
    let has_twin = code.needed > 1 && earlier().any(|(_, index)| index == own.0);
    let total = usize::from(code.total);
    // The plain count comes first because it is cheap, and it settles nearly every pack in a master's pass.
    has_twin || (earlier().count() >= total && distinct(code.needed, earlier()).len() >= total)
}

/// How many bytes each holder has been asked to send.
pub struct Loads<Id>(BTreeMap<Id, u64>);

impl<Id> Default for Loads<Id> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<Id: Copy + Ord> Loads<Id> {
    /// Puts first the sources that have been asked for least, and charges the `needed` that will be used.
    pub fn balance(&mut self, sources: &mut [(Id, u8)], needed: u8, fragment_bytes: u32) {
        sources.sort_by_cached_key(|(holder, _)| self.0.get(holder).copied().unwrap_or_default());
        for &(holder, _) in sources.iter().take(needed.into()) {
            *self.0.entry(holder).or_default() += u64::from(fragment_bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODE: Code = Code { needed: 4, total: 6 };

    fn fates<const N: usize>(gone: [f64; N]) -> [Fate; N] {
        gone.map(|gone| overdue(gone, 0.9))
    }

    fn overdue(gone: f64, availability: f64) -> Fate {
        Fate::new(Duration::MAX, Probability(gone), Probability(availability), Duration::ZERO)
    }

    #[test]
    fn a_pack_on_fickle_holders_gets_a_fragment_before_a_loss_is_likely() {
        let with = |availability, gone| {
            let mut fates = [Fate::present(Probability(availability)); 9];
            fates[0] = overdue(gone, availability);
            fates[1] = overdue(gone, availability);
            (assess(6, 9, &fates).shortfall, precaution(6, 9, &fates))
        };
        assert_eq!([with(0.99, 0.1), with(0.5, 0.1), with(0.5, 0.0)], [(0, 0), (0, 1), (0, 0)]);
    }

    #[test]
    fn a_short_absence_raises_the_risk_but_is_never_replaced() {
        let hour = Duration::from_secs(3600);
        let napping = Fate::new(hour, Probability(0.3), Probability(0.99), 2 * hour);
        let present = Fate::present(Probability(0.99));
        assert_eq!(precaution(1, 3, &[napping; 3]), 0);
        assert_eq!(precaution(1, 3, &[present, present, overdue(0.1, 0.99)]), 0);
        assert_eq!(precaution(1, 3, &[napping, napping, overdue(0.1, 0.99)]), 1);
    }

    #[test]
    fn repair_follows_the_estimate_and_comes_early_when_little_is_left() {
        assert_eq!(assess(4, 6, &fates([0.0; 6])).shortfall, 0);
        assert_eq!(assess(4, 6, &fates([0.0; 4])).shortfall, 2);
        assert_eq!(assess(4, 6, &fates([0.0, 0.0, 0.0, 0.0, 0.0, 0.4])).shortfall, 0);
        assert_eq!(assess(4, 6, &fates([0.0, 0.0, 0.0, 0.0, 0.0, 0.6])).shortfall, 1);
        assert_eq!(assess(4, 6, &fates([0.0, 0.0, 0.0, 0.0, 0.2, 0.2])).shortfall, 0);
        assert_eq!(assess(4, 6, &fates([0.0, 0.0, 0.0, 0.0, 0.25, 0.25])).shortfall, 1);
        assert_eq!(assess(1, 2, &fates([0.0, 0.1])).shortfall, 1);
        assert_eq!(assess(1, 1, &fates([0.0])).shortfall, 0);
        let hour = Duration::from_secs(3600);
        assert_eq!(assess(1, 2, &[Fate::new(hour, Probability(0.99), Probability(0.9), hour); 2]).shortfall, 0);
    }

    #[test]
    fn a_pack_with_much_to_spare_waits_until_a_loss_is_nearly_certain() {
        let with = |gone: f64, availability| {
            let mut fates = [Fate::present(Probability(availability)); 12];
            fates[0] = overdue(gone, availability);
            assess(6, 12, &fates).shortfall
        };
        assert_eq!([with(0.9, 0.99), with(0.96, 0.99), with(0.6, 0.7)], [0, 1, 1]);
    }

    #[test]
    fn the_target_follows_the_holders_own_availability() {
        let with = |each: f64, most| {
            let holders = [Fate::present(Probability(each)); 6];
            target(CODE, &holders, Probability(0.9), Probability(0.99), most)
        };
        assert_eq!(
            [with(0.99, 20), with(0.9, 20), with(0.5, 20), with(0.5, 8), with(0.01, 20), with(0.5, 3)],
            [6, 7, 11, 8, 12, 6]
        );
    }

    #[test]
    fn spare_fragments_go_first_to_the_lowest_estimate_and_stop_at_the_cap() {
        assert_eq!(spare_need(CODE, &fates([0.0, 0.0, 0.0, 0.0, 0.01, 0.01])), Some((2, 6)));
        assert_eq!(spare_need(CODE, &fates([0.0, 0.0, 0.0, 0.0, 0.0, 0.99])), Some((1, 7)));
        assert_eq!(spare_need(CODE, &fates([0.0; 12])), None);
    }

    #[test]
    fn stepping_back_all_at_once_leaves_the_target() {
        let all: Vec<(u8, char)> = [0, 1, 1, 2, 4, 5, 6, 7, 9].into_iter().zip('a'..).collect();
        let staying =
            |code| all.iter().filter(|&&own| !is_surplus(own, &all, code)).map(|(index, _)| *index).collect::<Vec<_>>();
        assert_eq!(staying(CODE), [0, 1, 2, 4, 5, 6]);
        assert_eq!(staying(Code { needed: 1, total: 3 }), [0, 1, 1]);
    }

    #[test]
    fn sources_take_turns() {
        let mut loads = Loads::default();
        for _ in 0..30 {
            loads.balance(&mut [0, 1, 2, 3, 4, 5].map(|holder| (holder, 0)), 4, 1);
        }
        assert_eq!(loads.0.into_values().collect::<Vec<_>>(), [20; 6]);
    }
}
