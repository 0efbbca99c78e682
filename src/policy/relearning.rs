//! What a device believes of its own past while it rebuilds a database that was lost.

use serde::{Deserialize, Serialize};

/// What is still to be found out after the device's database was rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Relearning {
    /// The folder has outlived the database, and so descends from what this device last wrote or claimed.
    Base,
    /// The folder has begun again too.
    Heads,
    /// Every file is still to be checked against the index.
    Files,
}

/// Whether a snapshot that this device wrote, and that no head leads to, may be given a head again. `next_counter`
/// follows the counters of all the tips that the device knows.
pub fn may_readopt(relearning: Option<Relearning>, counter: u64, next_counter: u64) -> bool {
    match relearning {
        Some(Relearning::Heads) => true,
        // The last heads may have been nowhere but in the database that is lost.
        Some(Relearning::Base) => counter >= next_counter,
        // This device died between an index file and its head. Its folder has gone on, and uses that counter again.
        Some(Relearning::Files) | None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_own_snapshot_gets_a_head_only_if_the_lost_database_may_have_had_that() {
        let older_and_newer = |relearning| [4, 5].map(|counter| may_readopt(relearning, counter, 5));

        assert_eq!(older_and_newer(Some(Relearning::Heads)), [true, true]);
        assert_eq!(older_and_newer(Some(Relearning::Base)), [false, true]);
        assert_eq!(older_and_newer(Some(Relearning::Files)), [false, false]);
        assert_eq!(older_and_newer(None), [false, false]);
    }
}
