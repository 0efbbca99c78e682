//! What the fragments of one pack add up to, given what is known of their holders.

use std::collections::BTreeMap;
use std::time::Duration;

use super::redundancy::Code;

/// A holder's word on what it has confirms nothing once it is older than this.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(14 * 86_400);

/// A member whose fragments count: it may be away, but it is not gone and has not lost its store.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    pub is_online: bool,
    /// The time since the holder last said what it has, if it ever has.
    pub confirmed_age: Option<Duration>,
}

impl Holder {
    /// The age may come from the wall clock. So it only ever raises a doubt, and nothing is written off because of it.
    pub fn is_recent(&self) -> bool {
        self.confirmed_age.is_some_and(|age| age <= LONGEST_SILENCE)
    }
}

/// The age of a confirmation by both clocks. A wall clock that went backwards is as doubtful as one that went on.
pub fn confirmed_age(confirmed_s: i64, now_s: i64, watched_silence: Duration) -> Duration {
    Duration::from_secs(now_s.abs_diff(confirmed_s)).max(watched_silence)
}

/// A fragment that is not known to be damaged.
#[derive(Clone, Copy, Debug)]
pub struct Fragment<Id> {
    pub holder: Id,
    pub index: u8,
    pub is_core: bool,
}

#[derive(Clone, Debug)]
pub struct Pack<Id> {
    pub code: Code,
    pub target: usize,
    /// This device wrote it, so it knows every holder.
    pub is_own: bool,
    /// So many holders that count have not been heard since this device learned of the pack.
    pub unasked: usize,
    pub fragments: Vec<Fragment<Id>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Whole,
    /// The pack is readable, with fewer fragments than its target.
    Short,
    /// Too few fragments are known, but members that have not answered yet may have them, or may know that it is
    /// released.
    Unconfirmed,
    Lost,
}

/// Returns the fragments that are distinct and on distinct holders. Whole copies are all distinct.
pub fn distinct<Id: Copy + Eq>(needed: u8, fragments: impl Iterator<Item = (Id, u8)>) -> Vec<(Id, u8)> {
    let mut found: Vec<(Id, u8)> = Vec::new();
    for (holder, index) in fragments {
        let repeats = |&(other, taken): &(Id, u8)| other == holder || (taken == index && needed != 1);
        if !found.iter().any(repeats) {
            found.push((holder, index));
        }
    }
    found
}

/// A set of fragments' indexes. Every look at the health makes several for each pack, so it does not allocate.
struct Indexes {
    is_in: [bool; 256],
    count: usize,
}

impl Indexes {
    fn new() -> Self {
        Self { is_in: [false; 256], count: 0 }
    }

    fn insert(&mut self, index: u8) {
        let was_in = std::mem::replace(&mut self.is_in[usize::from(index)], true);
        if !was_in {
            self.count += 1;
        }
    }
}

impl<Id: Copy + Ord> Pack<Id> {
    pub(super) fn holders(&self) -> impl Iterator<Item = Id> {
        self.fragments.iter().map(|fragment| fragment.holder)
    }

    fn fragments_on(&self, counts: impl Fn(Id) -> bool) -> impl Iterator<Item = &Fragment<Id>> {
        self.fragments.iter().filter(move |fragment| counts(fragment.holder))
    }

    /// Returns the distinct core fragments on the holders that count.
    pub fn cores(&self, counts: impl Fn(Id) -> bool) -> Vec<(Id, u8)> {
        let cores = self.fragments_on(counts).filter(|fragment| fragment.is_core);
        distinct(self.code.needed, cores.map(|core| (core.holder, core.index)))
    }

    /// Returns how many more fragments it takes to rebuild the pack from the holders that count.
    pub fn lacking(&self, counts: impl Fn(Id) -> bool) -> usize {
        let mut indexes = Indexes::new();
        for fragment in self.fragments_on(counts) {
            indexes.insert(fragment.index);
        }
        usize::from(self.code.needed).saturating_sub(indexes.count)
    }

    /// Returns whether the pack has its target on the holders that count.
    pub fn is_whole(&self, counts: impl Fn(Id) -> bool) -> bool {
        let cores = self.cores(&counts).len();
        if cores >= self.target {
            return true;
        }
        let has_no_margin = cores <= self.code.needed.into();
        if has_no_margin || cores < self.code.total.into() {
            return false;
        }
        // Beyond what a pack was written with, the master may judge its target otherwise, and make a fragment spare.
        let with_spares = self.fragments_on(counts).map(|fragment| (fragment.holder, fragment.index));
        distinct(self.code.needed, with_spares).len() >= self.target
    }
}

pub struct Holders<Id> {
    /// The writing device is never among them.
    pub counted: BTreeMap<Id, Holder>,
    /// Its store can be read from, if another device of the owner has put fragments there.
    pub this_device: Id,
    /// Members that have never said what they have.
    pub unsurveyed: usize,
    /// Older heads are still to come, and they may have released packs.
    pub awaits_history: bool,
}

impl<Id: Copy + Ord> Holders<Id> {
    pub fn counts(&self, holder: Id) -> bool {
        self.counted.contains_key(&holder)
    }

    pub fn is_recent(&self, holder: Id) -> bool {
        self.counted.get(&holder).is_some_and(Holder::is_recent)
    }

    /// Whether its store can be read right now.
    pub fn is_online(&self, holder: Id) -> bool {
        holder == self.this_device || self.counted.get(&holder).is_some_and(|known| known.is_online)
    }

    /// What there is to do about a pack. A holder that is away counts here, however long ago it was heard.
    pub fn condition(&self, pack: &Pack<Id>) -> Condition {
        if pack.is_whole(|holder| self.counts(holder)) {
            return Condition::Whole;
        }
        let lacking = pack.lacking(|holder| self.counts(holder) || holder == self.this_device);
        if lacking == 0 {
            return Condition::Short;
        }
        let may_be_explained = lacking <= self.unsurveyed + pack.unasked || self.awaits_history;
        if !pack.is_own && may_be_explained { Condition::Unconfirmed } else { Condition::Lost }
    }

    /// The least age such that the holders who confirmed within it can give the pack back.
    pub fn confirmed_age(&self, pack: &Pack<Id>) -> Option<Duration> {
        let age_and_index = |fragment: &Fragment<Id>| {
            let age = self.counted.get(&fragment.holder)?.confirmed_age?;
            Some((age, fragment.index))
        };
        let mut freshest_first: Vec<_> = pack.fragments.iter().filter_map(age_and_index).collect();
        freshest_first.sort_unstable();
        let mut indexes = Indexes::new();
        for (age, index) in freshest_first {
            indexes.insert(index);
            if indexes.count == usize::from(pack.code.needed) {
                return Some(age);
            }
        }
        None
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub const DAY: Duration = Duration::from_secs(86_400);
    pub const THIS_DEVICE: char = '.';

    /// Each letter is a holder, with the next index. A capital one has a spare fragment.
    pub fn pack(needed: u8, total: u8, holders: &str) -> Pack<char> {
        let fragment = |(letter, index): (char, u8)| Fragment {
            holder: letter.to_ascii_lowercase(),
            index,
            is_core: !letter.is_ascii_uppercase(),
        };
        let fragments = holders.chars().zip(0..).map(fragment).collect();
        Pack { code: Code { needed, total }, target: total.into(), is_own: true, unasked: 0, fragments }
    }

    /// Those that are offline have each been silent for some days.
    pub fn holders(online: &str, offline: &[(char, u32)]) -> Holders<char> {
        let mut counted = BTreeMap::new();
        for holder in online.chars() {
            counted.insert(holder, Holder { is_online: true, confirmed_age: Some(Duration::ZERO) });
        }
        for &(holder, days) in offline {
            counted.insert(holder, Holder { is_online: false, confirmed_age: Some(days * DAY) });
        }
        Holders { counted, this_device: THIS_DEVICE, unsurveyed: 0, awaits_history: false }
    }

    #[test]
    fn a_holder_counts_once_and_so_does_an_index_unless_it_is_a_whole_copy() {
        let fragments = [('a', 0), ('a', 1), ('b', 0), ('c', 2)];
        assert_eq!(distinct(2, fragments.into_iter()), [('a', 0), ('c', 2)]);
        assert_eq!(distinct(1, fragments.into_iter()), [('a', 0), ('b', 0), ('c', 2)]);
    }

    #[test]
    fn a_pack_is_short_below_its_target_and_lost_below_what_rebuilds_it() {
        let pack = pack(2, 3, "abc");
        assert_eq!(holders("ab", &[('c', 300)]).condition(&pack), Condition::Whole);
        assert_eq!(holders("ab", &[]).condition(&pack), Condition::Short);
        assert_eq!(holders("a", &[]).condition(&pack), Condition::Lost);
    }

    #[test]
    fn this_devices_store_keeps_a_pack_readable_and_never_makes_it_whole() {
        assert_eq!(holders("a", &[]).condition(&pack(2, 2, "a.")), Condition::Short);
    }

    #[test]
    fn another_devices_pack_is_not_lost_while_answers_or_heads_are_to_come() {
        let own = pack(3, 4, "a");
        let foreign = Pack { is_own: false, ..own.clone() };
        let with_unsurveyed = |unsurveyed| Holders { unsurveyed, ..holders("a", &[]) };
        assert_eq!(with_unsurveyed(2).condition(&foreign), Condition::Unconfirmed);
        assert_eq!(with_unsurveyed(1).condition(&foreign), Condition::Lost);
        assert_eq!(with_unsurveyed(2).condition(&own), Condition::Lost);
        assert_eq!(with_unsurveyed(1).condition(&Pack { unasked: 1, ..foreign.clone() }), Condition::Unconfirmed);
        let awaiting = Holders { awaits_history: true, ..holders("a", &[]) };
        assert_eq!(awaiting.condition(&foreign), Condition::Unconfirmed);
    }

    #[test]
    fn spares_count_only_towards_a_target_beyond_the_written_one() {
        assert!(!pack(2, 3, "abC").is_whole(|_| true));
        assert!(Pack { target: 4, ..pack(2, 3, "abcD") }.is_whole(|_| true));
        assert!(!Pack { target: 4, ..pack(2, 3, "abCD") }.is_whole(|_| true));
        assert!(!Pack { target: 2, ..pack(1, 1, "aB") }.is_whole(|_| true));
    }

    #[test]
    fn a_confirmation_is_as_old_as_the_more_doubtful_clock_says() {
        assert_eq!(confirmed_age(0, 86_400, Duration::ZERO), DAY);
        assert_eq!(confirmed_age(86_400, 0, Duration::ZERO), DAY);
        assert_eq!(confirmed_age(0, 5, DAY), DAY);
    }
}
