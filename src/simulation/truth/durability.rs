//! Watches the packs and the files during a study, for its measures.

use std::collections::BTreeSet;

use super::Truth;
use super::versions::Size;
use crate::format::ids::PackId;
use crate::simulation::measures::Measures;

#[derive(Default)]
pub struct Durability {
    measures: Measures,
    /// Each of these has once had a fragment to spare, so its first upload is over.
    placed: BTreeSet<PackId>,
    backed_up: BTreeSet<Size>,
    lost: BTreeSet<Size>,
}

impl Durability {
    /// One look stands for so many hours.
    pub fn observe(&mut self, truth: &Truth, hours: u64) {
        let margins = truth.real_margins();
        for &pack in truth.catalog.packs.keys().filter(|pack| !truth.history.released.contains_key(pack)) {
            if margins.of_pack(pack) > 0 {
                self.placed.insert(pack);
            } else if self.placed.contains(&pack) {
                self.measures.pack_hours_at_risk += hours;
            } else {
                continue;
            }
            self.measures.pack_hours += hours;
        }
        for &size in truth.versions.lock().all.keys() {
            if margins.protect(size, 0) {
                self.backed_up.insert(size);
            } else if self.backed_up.contains(&size) {
                self.lost.insert(size);
            }
        }
    }

    pub fn measures(&self, truth: &Truth) -> Measures {
        let mut measures = self.measures.clone();
        measures.files = self.backed_up.len() as u64;
        measures.files_lost = self.lost.len() as u64;
        for (id, pack) in &truth.catalog.packs {
            let made = truth.stores.fragments[id].len() as u64;
            let first = made.min(pack.reference.total.into());
            let fragment_bytes = u64::from(pack.reference.length.div_ceil(pack.reference.needed.into()));
            measures.first_bytes += first * fragment_bytes;
            measures.further_bytes += (made - first) * fragment_bytes;
        }
        measures
    }
}
