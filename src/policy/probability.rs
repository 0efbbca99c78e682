//! A chance, and the one threshold at which a holder counts as gone.

/// A chance, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, serde::Serialize, serde::Deserialize)]
pub struct Probability(pub f64);

impl Probability {
    pub fn opposite(self) -> Self {
        Self(1.0 - self.0)
    }

    /// Whether a holder with this chance of never returning counts as gone.
    pub fn means_gone(self) -> bool {
        self.0 > 0.5
    }
}
