//! When the local copy of some content may be dropped. Eviction, import and a tight disk all ask here.

use super::copies::{Fragment, Holders, Pack, distinct};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The user ran `evict`, or set `cache.limit`.
    Asked,
    /// The content was imported, and nobody has read it. The disk has room for it.
    Unasked,
    TightDisk,
}

/// Returns how many holders must prove a fragment, or `None` if the copy stays whatever they prove.
pub fn proofs_required<Id: Copy + Ord>(reason: Reason, holders: &Holders<Id>, pack: &Pack<Id>) -> Option<usize> {
    if !pack.is_whole(|holder| holders.is_recent(holder)) {
        return None;
    }
    let needed = usize::from(pack.code.needed);
    Some(match reason {
        // Writers are waiting, and the holders of a family are seldom all awake.
        Reason::TightDisk => needed,
        Reason::Asked => (needed + 1).min(pack.target).max(needed),
        Reason::Unasked => needed + 1,
    })
}

/// Whether the holders that are online could prove enough, so that asking them is worth it.
pub fn is_worth_asking<Id: Copy + Ord>(reason: Reason, holders: &Holders<Id>, pack: &Pack<Id>) -> bool {
    let online = pack.fragments.iter().filter(|fragment| holders.is_online(fragment.holder));
    let provable: Vec<_> = online.map(|fragment| (fragment.holder, fragment.index)).collect();
    may_drop(reason, holders, pack, &provable)
}

/// `proven` are the fragments that their holders have just proved to have, each with its index.
pub fn may_drop<Id: Copy + Ord>(reason: Reason, holders: &Holders<Id>, pack: &Pack<Id>, proven: &[(Id, u8)]) -> bool {
    // A holder may evict a spare fragment at any moment, and this device's own store dies with the local copy.
    let is_lasting = |&(holder, index): &(Id, u8)| {
        let is_its_core =
            |fragment: &Fragment<Id>| fragment.is_core && fragment.holder == holder && fragment.index == index;
        holders.counts(holder) && pack.fragments.iter().any(is_its_core)
    };
    let proofs = distinct(pack.code.needed, proven.iter().copied().filter(is_lasting)).len();
    proofs_required(reason, holders, pack).is_some_and(|required| proofs >= required)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::copies::tests::{holders, pack};

    const REASONS: [Reason; 3] = [Reason::TightDisk, Reason::Asked, Reason::Unasked];

    #[test]
    fn a_drop_takes_one_proof_to_spare_unless_the_disk_is_tight_or_the_user_wants_no_redundancy() {
        let holders = holders("abcd", &[]);
        let required = |pack: Pack<char>| REASONS.map(|reason| proofs_required(reason, &holders, &pack));
        assert_eq!(required(pack(2, 4, "abcd")), [2, 3, 3].map(Some));
        assert_eq!(required(pack(1, 1, "a")), [1, 1, 2].map(Some));
    }

    #[test]
    fn the_copy_stays_while_the_pack_depends_on_a_long_silent_holder() {
        let holders = holders("abc", &[('d', 15)]);
        assert_eq!(REASONS.map(|reason| proofs_required(reason, &holders, &pack(2, 4, "abcd"))), [None; 3]);
    }

    #[test]
    fn proofs_of_spare_unknown_or_local_fragments_count_for_nothing() {
        let holders = holders("abcd", &[]);
        let pack = pack(2, 3, "abcD.");
        assert!(may_drop(Reason::TightDisk, &holders, &pack, &[('a', 0), ('b', 1)]));
        for worthless in [('a', 0), ('b', 2), ('d', 3), ('.', 4)] {
            assert!(!may_drop(Reason::TightDisk, &holders, &pack, &[('a', 0), worthless]), "{worthless:?}");
        }
    }

    #[test]
    fn holders_are_asked_only_if_enough_of_them_are_online() {
        let holders = holders("ab", &[('c', 1)]);
        assert_eq!(REASONS.map(|reason| is_worth_asking(reason, &holders, &pack(2, 3, "abc"))), [true, false, false]);
    }
}
