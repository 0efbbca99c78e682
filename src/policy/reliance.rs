//! Which members an owner relies on, and when it must repair its own packs.

use std::time::Duration;

use super::probability::Probability;

/// The owner steps in when the master has made no progress for this many heartbeats.
const PATIENT_HEARTBEATS: u32 = 4;

/// What an owner knows of another member's being away.
#[derive(Clone, Copy, Debug)]
pub struct Absence {
    pub is_online: bool,
    pub gone: Probability,
    pub silence: Duration,
    /// It is another device of the same owner, and this one has never seen it.
    pub is_unseen_sibling: bool,
}

/// Whether a member's fragments may count towards the backup.
pub fn may_count(absence: &Absence, typical_downtime: Duration) -> bool {
    // A sibling that was never seen is most likely the device whose disk died.
    !absence.is_unseen_sibling && (absence.is_online || !is_given_up(absence.gone, absence.silence, typical_downtime))
}

/// Whether a member that is away is both late and likely gone.
pub fn is_given_up(gone: Probability, silence: Duration, typical_downtime: Duration) -> bool {
    gone.means_gone() && silence > typical_downtime
}

/// Whether so many of the holders are online that this device must have heard every claim. A claim is pushed to half
/// of them at least, so the two groups overlap.
pub fn has_quorum(online: usize, holders: usize) -> bool {
    2 * online > holders
}

/// Whether enough holders have taken a claim for every quorum to hear of it.
pub fn is_claim_heard(told: usize, holders: usize) -> bool {
    2 * told >= holders
}

/// Whether the owner repairs the packs that once had their target. They are otherwise left to the master, so that the
/// two do not repair the same loss. `stalled_for` is the time since the number of short packs last changed.
pub fn owner_repairs(has_master: bool, stalled_for: Duration, heartbeat: Duration) -> bool {
    !has_master || stalled_for > heartbeat * PATIENT_HEARTBEATS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_quorum_hears_every_claim_that_counts_as_heard() {
        for holders in 1..20 {
            let fewest_told = (0..=holders).find(|&told| is_claim_heard(told, holders)).unwrap();
            let fewest_online = (0..=holders).find(|&online| has_quorum(online, holders)).unwrap();
            assert!(fewest_told + fewest_online > holders, "{holders} holders");
        }
    }

    #[test]
    fn a_member_counts_until_it_is_both_late_and_likely_gone() {
        let day = Duration::from_secs(86_400);
        let gone = Absence { is_online: false, gone: Probability(0.9), silence: 2 * day, is_unseen_sibling: false };
        assert!(!may_count(&gone, day));
        assert!(may_count(&Absence { is_online: true, ..gone }, day));
        assert!(may_count(&Absence { silence: day, ..gone }, day));
        assert!(may_count(&Absence { gone: Probability(0.5), ..gone }, day));
        assert!(!may_count(&Absence { is_unseen_sibling: true, silence: Duration::ZERO, ..gone }, day));
    }

    #[test]
    fn the_owner_leaves_repair_to_a_master_that_makes_progress() {
        let minute = Duration::from_secs(60);
        assert!(!owner_repairs(true, 4 * minute, minute));
        assert!(owner_repairs(true, 5 * minute, minute));
        assert!(owner_repairs(false, Duration::ZERO, minute));
    }
}
