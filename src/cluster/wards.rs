//! Whose fragments this device keeps.

use crate::circle::Circle;
use crate::format::ids::{OwnerId, PackId};

use crate::heads::Heads;

/// Whether this device keeps an owner's fragments, heads and claims.
pub fn is_ward(circle: &Circle, owner: OwnerId) -> bool {
    circle.roster().clusters.holds_for(circle.own_owner(), owner)
}

/// Whether a pack's release, or its owner's expulsion, has outlasted the grace here.
pub fn has_ended(circle: &Circle, heads: &Heads, owner: OwnerId, pack: PackId) -> bool {
    let is_expelled = !circle.welcomes(owner);
    heads.has_ended(owner, pack, is_expelled)
}
