//! What repair has cost in a study, and what it has achieved.

use std::fmt;

use serde::{Deserialize, Serialize};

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
