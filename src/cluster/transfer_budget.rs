//! Limits the fragment bytes that are in memory at once.

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::format::wire::Purpose;

/// Proactive transfers stay for long, so they have a share of their own.
pub struct TransferBudget {
    urgent: Semaphore,
    proactive: Semaphore,
}

impl TransferBudget {
    pub fn new(bytes: usize) -> Self {
        Self { urgent: Semaphore::new(bytes), proactive: Semaphore::new(bytes) }
    }

    /// The budget of a whole device, in one direction.
    pub fn of_device() -> Self {
        Self::new(64 << 20)
    }

    /// The bytes are given back when the result is dropped.
    pub async fn take(&self, bytes: u32, purpose: Purpose) -> Option<SemaphorePermit<'_>> {
        let share = if purpose == Purpose::Proactive { &self.proactive } else { &self.urgent };
        share.acquire_many(bytes).await.ok()
    }
}
