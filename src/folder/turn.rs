//! The right to change what the folder descends from, and what it claims.

use tokio::sync::{Mutex, MutexGuard};

use crate::policy::cadence::Pace;

/// A round, a merge, an import's direct upload and the last step of a prune each need this, so they never overlap.
/// It holds what one round leaves for the next.
#[derive(Default)]
pub struct Turn {
    pub pace: Pace,
    /// The count of requests for content that must stay local, when ignored files were last looked for.
    pub sheltered_requests: u64,
}

#[derive(Default)]
pub struct Turns(Mutex<Turn>);

impl Turns {
    /// Only a job may take it: a future that is dropped half-way would give the turn up in the middle of its work.
    pub async fn take(&self) -> MutexGuard<'_, Turn> {
        self.0.lock().await
    }
}
