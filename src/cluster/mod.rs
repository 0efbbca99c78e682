//! This device among the others: answering them, keeping their fragments, and looking after the cluster.
//!
//! [`Cluster::attend`] owns one task for each connection and one for each request. The daemon repeats the steps
//! of the other work. `docs/repair.md` says how the parts fit.

mod accept;
mod allowance;
mod archive;
mod assess;
mod audit;
mod borrow;
pub mod depart;
pub mod enrol;
mod expire;
pub mod history;
mod map;
mod news;
mod proactive;
mod reactive;
pub mod recovery;
mod repairer;
mod reserve;
mod roles;
mod serve;
mod session;
mod shed;
mod steward;
mod takeover;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc};

use self::allowance::Allowances;
use self::archive::Archive;
use self::history::Interest;
use self::map::Map;
pub use self::reactive::Activity;
pub use self::steward::look_interval;
use crate::backup::remote::Remote;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::wire::{Request, Response};
use crate::net::Arrival;
use crate::net::connection::{CallError, Connection};

/// Connections that have not shown a member's certificate yet.
const MAX_STRANGERS: usize = 64;
/// Connections on which members learn their routers' timeouts.
const MAX_TRIALS: usize = 1024;
/// Fragment bytes in memory at once, in each direction. Proactive ones, which stay for long, have their own share.
const TRANSFER_BUDGET_BYTES: usize = 64 << 20;

pub struct Cluster {
    pub remote: Arc<Remote>,
    pub archive: Archive,
    interest: Interest,
    map: Mutex<Map>,
    /// The master of each cluster that this device holds in.
    masters: Mutex<BTreeMap<OwnerId, DeviceId>>,
    allowances: Allowances,
    /// A loss is certain, so repair should not wait for its interval.
    news: Notify,
    /// The devices that offered this one a wrong fragment.
    accused: Mutex<BTreeSet<DeviceId>>,
    activity: Mutex<Activity>,
    /// When the store was last compared with its disk.
    listed_at: Mutex<std::time::Instant>,
    incoming: [Semaphore; 2],
    outgoing: [Semaphore; 2],
    proving: Semaphore,
    trials: Semaphore,
    /// The version of the store that the stewards were last told of.
    told_version: Mutex<u64>,
    /// For reactive jobs, and for proactive ones.
    repairing: [Semaphore; 2],
    downloading: Semaphore,
    shedding: tokio::sync::Mutex<()>,
}

impl Cluster {
    pub fn new(remote: Arc<Remote>, interest: Interest) -> io::Result<Arc<Self>> {
        let budgets = || [0; 2].map(|_| Semaphore::new(TRANSFER_BUDGET_BYTES));
        Ok(Arc::new(Self {
            map: Mutex::new(Map::load(remote.ledger.db.clone())?),
            archive: Archive::new(remote.clone()),
            interest,
            masters: Mutex::default(),
            allowances: Allowances::default(),
            news: Notify::new(),
            accused: Mutex::default(),
            activity: Mutex::default(),
            listed_at: Mutex::new(std::time::Instant::now()),
            incoming: budgets(),
            outgoing: budgets(),
            proving: Semaphore::new(2),
            trials: Semaphore::new(MAX_TRIALS),
            told_version: Mutex::default(),
            repairing: [1, proactive::JOBS_PER_REPAIRER].map(Semaphore::new),
            downloading: Semaphore::new(proactive::DOWNLOADS_PER_REPAIRER),
            shedding: Default::default(),
            remote,
        }))
    }

    pub async fn attend(self: Arc<Self>, mut arrivals: mpsc::Receiver<Arrival>) {
        let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
        while let Some(arrival) = arrivals.recv().await {
            match arrival {
                Arrival::Connection(connection) => {
                    _ = tokio::spawn(session::run(self.remote.clone(), connection, strangers.clone(), self.interest))
                }
                Arrival::Request(exchange) => {
                    let (cluster, allowance) = (self.clone(), self.allowance(&exchange.connection));
                    let permits = [&exchange.connection.requests_in, &allowance.requests];
                    if let permits @ [Ok(_), Ok(_)] = permits.map(|it| it.clone().try_acquire_owned()) {
                        tokio::spawn(async move { (cluster.answer(exchange, &allowance).await, permits) });
                    }
                }
            }
        }
    }

    fn allowance(&self, connection: &Connection) -> Arc<allowance::Allowance> {
        let listed = self.remote.net.circle.roster().owner_of(connection.device);
        self.allowances.of(listed.or(connection.owner.get().copied()))
    }

    /// By this device, or by any that it has heard from as a steward.
    pub fn accused(&self) -> BTreeSet<DeviceId> {
        let mut accused = self.accused.lock().clone();
        accused.extend(self.map.lock().reports.values().flat_map(|report| report.accused.iter().copied()));
        accused
    }

    /// Asks any device about its fragments, this one included.
    async fn ask(self: &Arc<Self>, device: DeviceId, request: Request) -> Result<Response, CallError> {
        if device == self.remote.keys.device {
            return Box::pin(self.keep_house(self.remote.keys.owner, request)).await;
        }
        self.remote.net.connection(device).ok_or(CallError::Lost)?.ask(&request).await
    }
}
