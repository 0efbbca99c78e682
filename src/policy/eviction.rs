//! When local content is looked at for eviction. `local_copy` says what the holders must then prove of each pack.

use super::copies::Holders;
use super::local_copy::Reason;
use super::redundancy::Code;
use super::room::Space;

/// A tight disk lowers what the holders must prove, whatever the reason would be with room.
pub fn reason(space: &Space, with_room: Reason) -> Reason {
    if space.is_tight() { Reason::TightDisk } else { with_room }
}

/// Whether any pack could pass now, which saves looking at every file. New packs are written with `code`.
pub fn can_prove_anything<Id>(reason: Reason, holders: &Holders<Id>, code: Code) -> bool {
    let online = holders.counted.values().filter(|holder| holder.is_online).count();
    let has_holders = match reason {
        Reason::Unasked => online.min(code.total.into()) > code.needed.into(),
        Reason::Asked | Reason::TightDisk => online > 0,
    };
    // A head that has not arrived may have released any pack.
    has_holders && !holders.awaits_history
}
