//! How much of this device one owner's requests may take at once, so that a flood starves nobody else.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::format::ids::OwnerId;
use crate::format::pack::MAX_PACK;

const REQUESTS: usize = 512;
const LARGE_REQUEST_BYTES: usize = 4 << 20;

pub struct Allowance {
    /// Beyond these, a request is dropped. For everything else it waits.
    pub requests: Arc<Semaphore>,
    /// For requests that are longer than a stranger's may be.
    pub request_bytes: Semaphore,
    /// Small requests with long answers.
    pub listings: Semaphore,
    /// Those that make this device read whole fragments, or ask others.
    pub checks: Semaphore,
    pub heartbeats: Semaphore,
    /// Fragment bytes. Proactive ones, which stay for long, have their own share.
    pub incoming: [Semaphore; 2],
    pub outgoing: [Semaphore; 2],
}

/// All strangers share one.
#[derive(Default)]
pub struct Allowances(Mutex<HashMap<Option<OwnerId>, Weak<Allowance>>>);

impl Allowances {
    pub fn of(&self, owner: Option<OwnerId>) -> Arc<Allowance> {
        let mut all = self.0.lock();
        all.get(&owner).and_then(Weak::upgrade).unwrap_or_else(|| {
            let transfers = || [0; 2].map(|_| Semaphore::new(MAX_PACK));
            let allowance = Arc::new(Allowance {
                requests: Arc::new(Semaphore::new(REQUESTS)),
                request_bytes: Semaphore::new(LARGE_REQUEST_BYTES),
                listings: Semaphore::new(4),
                checks: Semaphore::new(2),
                heartbeats: Semaphore::new(2),
                incoming: transfers(),
                outgoing: transfers(),
            });
            all.retain(|_, known| known.strong_count() > 0);
            all.insert(owner, Arc::downgrade(&allowance));
            allowance
        })
    }
}
