//! The old form of a call, until its callers have moved.

use super::fragments::Store;
use crate::format::ids::OwnerId;
use crate::format::inventory::Item;
use crate::format::wire::Refusal;

impl Store {
    pub fn inventory(&self, owner: Option<OwnerId>, looks: bool) -> Result<(u64, Vec<Item>), Refusal> {
        if looks { self.rescanned_inventory(owner) } else { self.known_inventory(owner) }
    }
}
