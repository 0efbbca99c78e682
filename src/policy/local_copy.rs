//! When the local copy of some content may be dropped. Eviction, import and a tight disk all ask here.

use super::copies::{Holders, Pack, distinct};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The user ran `evict`, or set `cache.limit`.
    Asked,
    /// It was imported, and nobody has read it. The disk has room for it.
    Unasked,
    TightDisk,
}

/// How many holders must prove a fragment. None if the copy stays whatever they prove.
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
    let online = pack.fragments.iter().filter(|it| holders.is_online(it.holder));
    may_drop(reason, holders, pack, &online.map(|it| (it.holder, it.index)).collect::<Vec<_>>())
}

/// `proven` are the fragments that their holders have just proved to have, each with its index.
pub fn may_drop<Id: Copy + Ord>(reason: Reason, holders: &Holders<Id>, pack: &Pack<Id>, proven: &[(Id, u8)]) -> bool {
    // A holder may evict a spare fragment at any moment, and this device's own store dies with the local copy.
    let is_lasting = |&(holder, index): &(Id, u8)| {
        holders.counts(holder) && pack.fragments.iter().any(|it| (it.holder, it.index) == (holder, index) && it.is_core)
    };
    let proofs = distinct(pack.code.needed, proven.iter().copied().filter(is_lasting)).len();
    proofs_required(reason, holders, pack).is_some_and(|required| proofs >= required)
}
