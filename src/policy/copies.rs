//! What the fragments of one pack add up to, given what is known of their holders.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::redundancy::Code;

/// A holder's word on what it has confirms nothing once it is older than this.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(14 * 86_400);

/// A member whose fragments count: it may be away, but it is not gone and has not lost its store.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    pub is_online: bool,
    /// Since it last said what it has. None if it never has.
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

/// One that is not known to be damaged.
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
    pub fragments: Vec<Fragment<Id>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Whole,
    /// Readable, with fewer fragments than its target.
    Short,
    /// Too few fragments are known, but members that have not answered yet may have them, or may know that it is released.
    Unconfirmed,
    Lost,
}

/// Those that are distinct and on distinct holders. Whole copies are all distinct.
pub fn distinct<Id: Copy + Eq>(needed: u8, fragments: impl Iterator<Item = (Id, u8)>) -> Vec<(Id, u8)> {
    let mut found: Vec<(Id, u8)> = Vec::new();
    for (holder, index) in fragments {
        if found.iter().all(|&(other, taken)| other != holder && (taken != index || needed == 1)) {
            found.push((holder, index));
        }
    }
    found
}

impl<Id: Copy + Ord> Pack<Id> {
    /// The distinct core fragments on some holders.
    pub fn cores(&self, counts: impl Fn(Id) -> bool) -> Vec<(Id, u8)> {
        let cores = self.fragments.iter().filter(|it| it.is_core && counts(it.holder));
        distinct(self.code.needed, cores.map(|it| (it.holder, it.index)))
    }

    /// How many more fragments it takes to rebuild the pack from some holders.
    pub fn lacking(&self, counts: impl Fn(Id) -> bool) -> usize {
        let indexes: BTreeSet<_> = self.fragments.iter().filter(|it| counts(it.holder)).map(|it| it.index).collect();
        usize::from(self.code.needed).saturating_sub(indexes.len())
    }

    /// Whether it has its target on some holders.
    pub fn is_whole(&self, counts: impl Fn(Id) -> bool) -> bool {
        let cores = self.cores(&counts).len();
        // Beyond what a pack was written with, the master may judge its target otherwise, and make a fragment spare.
        let with_spares = || {
            let all = self.fragments.iter().filter(|it| counts(it.holder));
            distinct(self.code.needed, all.map(|it| (it.holder, it.index))).len()
        };
        cores >= self.target || (cores >= self.code.total.into() && with_spares() >= self.target)
    }
}

pub struct Holders<Id> {
    /// The writing device is never among them.
    pub counted: BTreeMap<Id, Holder>,
    /// Its store can be read from, if another device of the owner has put fragments there.
    pub this_device: Id,
    /// Members that offer space, and have never said what they have.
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
        holder == self.this_device || self.counted.get(&holder).is_some_and(|it| it.is_online)
    }

    /// What there is to do about a pack. A holder that is away counts here, however long ago it was heard.
    pub fn condition(&self, pack: &Pack<Id>) -> Condition {
        if pack.is_whole(|holder| self.counts(holder)) {
            return Condition::Whole;
        }
        match pack.lacking(|holder| self.counts(holder) || holder == self.this_device) {
            0 => Condition::Short,
            lacking if !pack.is_own && (lacking <= self.unsurveyed || self.awaits_history) => Condition::Unconfirmed,
            _ => Condition::Lost,
        }
    }

    /// The least age such that the holders who confirmed within it can give the pack back.
    pub fn confirmed_age(&self, pack: &Pack<Id>) -> Option<Duration> {
        let age = |holder| self.counted.get(&holder)?.confirmed_age;
        let mut fragments: Vec<_> = pack.fragments.iter().filter_map(|it| Some((age(it.holder)?, it.index))).collect();
        fragments.sort_unstable();
        let mut indexes = BTreeSet::new();
        fragments.retain(|&(_, index)| indexes.insert(index));
        fragments.get(usize::from(pack.code.needed) - 1).map(|&(age, _)| age)
    }
}
