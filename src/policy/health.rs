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
    /// They have their target only if holders count that have been silent for too long.
    pub doubtful_packs: usize,
    /// They can be rebuilt only if such holders count.
    pub unheard_packs: usize,
    /// The holders of those two kinds of pack that have been silent for too long.
    pub silent_holders: BTreeSet<Id>,
    /// How many holders the weakest pack can lose. None without a pack.
    pub least_spare: Option<usize>,
    /// The fragments of that pack.
    pub weakest_fragments: usize,
    /// Among the short packs.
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
    /// On how many other devices the newest head is, and should be. None before the first snapshot.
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
            self.helpers.extend(pack.fragments.iter().map(|it| it.holder).filter(|&it| !holders.is_online(it)));
        }
        match holders.confirmed_age(pack) {
            Some(age) => self.oldest_confirmation = self.oldest_confirmation.max(age),
            None => self.has_unconfirmed_age = true,
        }
    }

    fn add_doubts(&mut self, holders: &Holders<Id>, pack: &Pack<Id>, condition: Condition) {
        let is_silent = |holder: &Id| holders.counts(*holder) && !holders.is_recent(*holder);
        let silent: Vec<_> = pack.fragments.iter().map(|it| it.holder).filter(is_silent).collect();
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

    /// How long ago holders last confirmed enough to give all of the backup back. None if they have not.
    pub fn confirmed_age(&self) -> Option<Duration> {
        (self.packs > 0 && !self.has_unconfirmed_age).then_some(self.oldest_confirmation)
    }
}
