//! What all of an owner's packs add up to.

use std::collections::BTreeSet;
use std::time::Duration;

use super::copies::{Condition, Holders, Pack};

#[derive(Clone, Debug, Default)]
pub struct Health<Id> {
    pub packs: usize,
    pub short_packs: usize,
    pub unconfirmed_packs: usize,
    pub lost_packs: usize,
    /// These packs have their target only if holders count that have been silent for too long.
    pub doubtful_packs: usize,
    /// These packs can be rebuilt only if such holders count.
    pub unheard_packs: usize,
    /// The holders of those two kinds of pack that have been silent for too long.
    pub silent_holders: BTreeSet<Id>,
    /// The weakest pack can lose this many holders. It is `None` without a pack.
    pub least_spare: Option<usize>,
    /// The weakest pack has this many fragments.
    pub weakest_fragments: usize,
    /// This is the largest target among the short packs.
    pub largest_target: usize,
    /// The other devices that have confirmed fragments.
    pub holders: BTreeSet<Id>,
    /// The most fragments that any pack lacks among the holders that are online.
    pub lacking_online: usize,
    /// The holders that are offline, and have some of those.
    pub helpers: BTreeSet<Id>,
    /// The oldest of the packs' confirmations.
    oldest_confirmation: Duration,
    has_unconfirmed_age: bool,
    pub missing_files: u64,
    pub is_relearning: bool,
    /// An index file that a head leads to has not been read, so there may be packs that are not counted here.
    pub has_unread_index: bool,
    /// The newest head is on so many other devices, and should be on so many. It is `None` before the first snapshot.
    pub head_copies: Option<(usize, usize)>,
}

impl<Id: Copy + Ord> Health<Id> {
    pub fn add(&mut self, holders: &Holders<Id>, pack: &Pack<Id>) {
        self.packs += 1;
        let condition = holders.condition(pack);
        match condition {
            Condition::Whole => {}
            Condition::Short => {
                self.short_packs += 1;
                self.largest_target = self.largest_target.max(pack.target);
            }
            Condition::Unconfirmed => self.unconfirmed_packs += 1,
            Condition::Lost => self.lost_packs += 1,
        }
        if matches!(condition, Condition::Whole | Condition::Short) {
            self.add_doubts(holders, pack, condition);
        }

        let cores = pack.cores(|holder| holders.is_recent(holder));
        let spare = cores.len().saturating_sub(pack.code.needed.into());
        if self.least_spare.is_none_or(|least| spare < least) {
            self.least_spare = Some(spare);
            self.weakest_fragments = cores.len();
        }
        self.holders.extend(cores.into_iter().map(|(holder, _)| holder));

        let lacking = pack.lacking(|holder| holders.is_online(holder));
        if lacking > 0 {
            self.lacking_online = self.lacking_online.max(lacking);
            let offline = pack.holders().filter(|&holder| !holders.is_online(holder));
            self.helpers.extend(offline);
        }
        match holders.confirmed_age(pack) {
            Some(age) => self.oldest_confirmation = self.oldest_confirmation.max(age),
            None => self.has_unconfirmed_age = true,
        }
    }

    fn add_doubts(&mut self, holders: &Holders<Id>, pack: &Pack<Id>, condition: Condition) {
        let is_silent = |holder: &Id| holders.counts(*holder) && !holders.is_recent(*holder);
        let silent: Vec<_> = pack.holders().filter(is_silent).collect();
        if silent.is_empty() {
            return;
        }
        if pack.lacking(|holder| holders.is_recent(holder) || holder == holders.this_device) > 0 {
            self.unheard_packs += 1;
        } else if condition == Condition::Short || !pack.is_whole(|holder| holders.is_recent(holder)) {
            self.doubtful_packs += 1;
        } else {
            return;
        }
        self.silent_holders.extend(silent);
    }

    /// Whether holders that have not answered yet may have part of the backup.
    pub fn is_unconfirmed(&self) -> bool {
        self.unconfirmed_packs > 0 || self.has_unread_index
    }

    pub fn is_at_risk(&self) -> bool {
        self.lost_packs + self.unheard_packs > 0
            || self.is_unconfirmed()
            || self.missing_files > 0
            || self.is_relearning
    }

    pub fn is_head_stored(&self) -> bool {
        self.head_copies.is_none_or(|(copies, _)| copies > 0)
    }

    pub fn lacks_head_copies(&self) -> bool {
        self.head_copies.is_some_and(|(copies, target)| copies < target)
    }

    pub fn is_short(&self) -> bool {
        self.short_packs + self.doubtful_packs > 0 || self.lacks_head_copies()
    }

    /// Whether the holders that are online can give all of the backup back.
    pub fn is_readable_now(&self) -> bool {
        self.head_copies.is_some() && self.lacking_online == 0 && self.missing_files == 0 && !self.has_unread_index
    }

    /// Returns how long ago holders last confirmed enough to give all of the backup back, if they ever have.
    pub fn confirmed_age(&self) -> Option<Duration> {
        (self.packs > 0 && !self.has_unconfirmed_age).then_some(self.oldest_confirmation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::copies::tests::{DAY, holders, pack};

    fn health(holders: &Holders<char>, packs: &[Pack<char>]) -> Health<char> {
        let mut health = Health { head_copies: Some((2, 2)), ..Health::default() };
        for pack in packs {
            health.add(holders, pack);
        }
        health
    }

    #[test]
    fn the_weakest_pack_says_what_the_backup_can_lose() {
        let health = health(&holders("abcd", &[]), &[pack(2, 4, "abcd"), pack(2, 4, "abc")]);
        assert_eq!(health.least_spare, Some(1));
        assert_eq!(health.weakest_fragments, 3);
        assert_eq!(health.short_packs, 1);
        assert_eq!(health.largest_target, 4);
        assert!(health.is_short());
        assert!(!health.is_at_risk());
    }

    #[test]
    fn long_silence_first_raises_a_doubt_and_then_a_risk() {
        let packs = [pack(2, 3, "abc")];
        let doubtful = health(&holders("ab", &[('c', 15)]), &packs);
        assert_eq!(doubtful.doubtful_packs, 1);
        assert!(!doubtful.is_at_risk());
        let unheard = health(&holders("a", &[('b', 20), ('c', 15)]), &packs);
        assert_eq!(unheard.unheard_packs, 1);
        assert_eq!(unheard.silent_holders, ['b', 'c'].into());
        assert!(unheard.is_at_risk());
    }

    #[test]
    fn a_silent_holder_that_no_pack_depends_on_is_not_named() {
        let health = health(&holders("abc", &[('d', 15)]), &[pack(2, 3, "abcd")]);
        assert!(health.silent_holders.is_empty());
        assert!(!health.is_short());
    }

    #[test]
    fn holders_that_are_off_make_it_unreadable_for_now_and_no_less_safe() {
        let health = health(&holders("a", &[('b', 1), ('c', 3)]), &[pack(2, 3, "abc")]);
        assert!(!health.is_readable_now());
        assert_eq!(health.lacking_online, 1);
        assert_eq!(health.helpers, ['b', 'c'].into());
        assert_eq!(health.confirmed_age(), Some(DAY));
        assert!(!health.is_short());
    }

    #[test]
    fn a_lost_pack_leaves_the_backup_without_a_confirmation() {
        let health = health(&holders("a", &[]), &[pack(1, 1, "a"), pack(1, 1, "b")]);
        assert_eq!(health.lost_packs, 1);
        assert_eq!(health.confirmed_age(), None);
    }
}
