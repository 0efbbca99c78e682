//! How much of this device one owner's requests may take at once, so that a flood starves nobody else.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::circle::Circle;
use crate::cluster::transfer_budget::TransferBudget;
use crate::format::ids::OwnerId;
use crate::format::pack::MAX_PACK;
use crate::format::wire::Request;
use crate::net::connection::Connection;

const REQUESTS: usize = 512;
const LARGE_REQUEST_BYTES: usize = 4 << 20;

pub struct Allowance {
    /// Beyond these, a request is dropped. For everything else it waits.
    pub requests: Arc<Semaphore>,
    /// The memory for requests that are longer than a stranger's may be.
    pub request_bytes: Semaphore,
    /// These are small requests with long answers.
    pub listings: Semaphore,
    /// These make this device read whole fragments, or ask others.
    checks: Semaphore,
    heartbeats: Semaphore,
    pub incoming: TransferBudget,
    pub outgoing: TransferBudget,
}

impl Allowance {
    fn new() -> Self {
        Self {
            requests: Arc::new(Semaphore::new(REQUESTS)),
            request_bytes: Semaphore::new(LARGE_REQUEST_BYTES),
            listings: Semaphore::new(4),
            checks: Semaphore::new(2),
            heartbeats: Semaphore::new(2),
            incoming: TransferBudget::new(MAX_PACK),
            outgoing: TransferBudget::new(MAX_PACK),
        }
    }

    /// What a request waits for before it is answered.
    pub fn queue_for(&self, request: &Request) -> Option<&Semaphore> {
        match request {
            Request::Survey { .. }
            | Request::List { .. }
            | Request::Records(_)
            | Request::Brief
            | Request::Rate(_)
            | Request::Tips
            | Request::OwnTips
            | Request::Heads { .. }
            | Request::Claims(_)
            | Request::Envelopes { .. } => Some(&self.listings),
            Request::Promote(_) | Request::Demote { .. } | Request::Doubt { .. } => Some(&self.checks),
            Request::Heartbeat { .. } => Some(&self.heartbeats),
            _ => None,
        }
    }
}

pub struct Allowances {
    circle: Arc<Circle>,
    /// All strangers share the one of no owner.
    in_use: Mutex<HashMap<Option<OwnerId>, Weak<Allowance>>>,
}

impl Allowances {
    pub fn new(circle: Arc<Circle>) -> Self {
        Self { circle, in_use: Mutex::default() }
    }

    pub fn of_connection(&self, connection: &Connection) -> Arc<Allowance> {
        let listed = self.circle.roster().owner_of(connection.device);
        self.of(listed.or(connection.owner.get().copied()))
    }

    pub fn of(&self, owner: Option<OwnerId>) -> Arc<Allowance> {
        let mut in_use = self.in_use.lock();
        if let Some(allowance) = in_use.get(&owner).and_then(Weak::upgrade) {
            return allowance;
        }
        let allowance = Arc::new(Allowance::new());
        in_use.retain(|_, known| known.strong_count() > 0);
        in_use.insert(owner, Arc::downgrade(&allowance));
        allowance
    }
}
