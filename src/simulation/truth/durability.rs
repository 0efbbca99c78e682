//! Measures what repair costs in a study, and what it achieves.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::Truth;
use super::versions::Size;
use crate::format::ids::PackId;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measures {
    /// The bytes of the fragments that packs were written with.
    pub first_bytes: u64,
    /// The bytes of all further fragments.
    pub further_bytes: u64,
    pub pack_hours: u64,
    /// In these hours, a pack would not have survived the loss of one more holder, or was lost already.
    pub pack_hours_at_risk: u64,
    pub files: u64,
    /// The holders had these files, and then could not give them back, whether or not their owner still could.
    pub files_lost: u64,
}

impl Measures {
    pub fn add(&mut self, other: &Self) {
        self.first_bytes += other.first_bytes;
        self.further_bytes += other.further_bytes;
        self.pack_hours += other.pack_hours;
        self.pack_hours_at_risk += other.pack_hours_at_risk;
        self.files += other.files;
        self.files_lost += other.files_lost;
    }
}

impl fmt::Display for Measures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let repair = self.further_bytes as f64 / self.first_bytes.max(1) as f64;
        let at_risk = 100.0 * self.pack_hours_at_risk as f64 / self.pack_hours.max(1) as f64;
        write!(f, "repair={repair:.2} at_risk={at_risk:.2}% files={} lost={}", self.files, self.files_lost)
    }
}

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
