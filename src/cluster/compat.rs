//! Forwards the old `Cluster` and its free functions to the parts that replace them, until their callers have moved.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, OnceLock, Weak};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::foundation::Foundation;
use super::holder::Archive;
use super::master::Activity;
use super::membership::IfNeeded;
use super::news::Interest;
use super::parts::Parts;
use crate::backup::remote::Remote;
use crate::format::ids::DeviceId;
use crate::fragments::Fragments;
use crate::heads::Heads;
use crate::net::Arrival;
use crate::runtime::{Meter, Workers};

/// The free functions are given only a `Remote`, and find its cluster here.
static CLUSTERS: Mutex<Vec<Weak<Cluster>>> = Mutex::new(Vec::new());

pub struct Cluster {
    pub base: Foundation,
    pub parts: Parts,
    pub archive: Arc<Archive>,
    workers: OnceLock<Workers>,
}

fn of(remote: &Remote) -> Arc<Cluster> {
    let clusters = CLUSTERS.lock();
    let found = clusters.iter().filter_map(Weak::upgrade).find(|cluster| std::ptr::eq(&*cluster.base.remote, remote));
    found.expect("every remote has a cluster")
}

macro_rules! steps {
    ($($name:ident),*) => {$(
        /// The first step that is called starts all the workers.
        pub async fn $name(&self) -> crate::backup::Result<()> {
            self.run_workers().await
        }
    )*};
}

impl Cluster {
    pub fn new(remote: Arc<Remote>, interest: Interest) -> io::Result<Arc<Self>> {
        let net = remote.net.clone();
        let db = remote.ledger.db.clone();
        let base = Foundation {
            keys: remote.keys.clone(),
            circle: net.circle.clone(),
            peers: net.peers.clone(),
            network: net.network.clone(),
            store: remote.store.clone(),
            heads: Arc::new(Heads(db.clone())),
            db,
            settings: remote.settings.clone(),
            runtime: net.runtime.clone(),
            fragments: Fragments::new(
                remote.keys.device,
                net.circle.clone(),
                net.connections.clone(),
                net.lanes.clone(),
                remote.store.clone(),
                &net.runtime,
            ),
            remote,
        };
        let parts = Parts::new(&base, interest)?;
        let cluster = Arc::new(Self { archive: parts.holder.archive.clone(), base, parts, workers: OnceLock::new() });
        CLUSTERS.lock().push(Arc::downgrade(&cluster));
        Ok(cluster)
    }

    pub async fn attend(self: Arc<Self>, arrivals: mpsc::Receiver<Arrival>) {
        self.parts.server.clone().run(arrivals).await;
    }

    /// It never returns.
    async fn run_workers(&self) -> crate::backup::Result<()> {
        self.workers.get_or_init(|| {
            let workers = Workers::new(&self.base.runtime.tasks, &self.base.runtime.events);
            self.parts.start_workers(&self.base, &workers);
            workers
        });
        std::future::pending().await
    }

    steps!(beat, keep_map, repair, oversee, call_around, add_spares, audit, expire, scrub, keep_within_offer);

    pub fn accused(&self) -> BTreeSet<DeviceId> {
        self.parts.map.assessor.accused()
    }

    pub fn stewards(&self) -> Vec<DeviceId> {
        self.parts.election.stewards()
    }

    pub fn activity(&self) -> (Activity, bool) {
        self.parts.master.activity.current()
    }

    pub fn excess_bytes(&self) -> u64 {
        self.parts.holder.shedder.excess_bytes()
    }

    pub async fn shed(&self, meter: &Meter) -> u64 {
        self.parts.holder.shedder.shed(meter).await
    }

    pub async fn leave(&self, insists: bool, meter: &Meter) -> Result<u64> {
        self.parts.membership.departures.leave(if insists { IfNeeded::Force } else { IfNeeded::Refuse }, meter).await
    }
}

pub mod history {
    pub use crate::cluster::news::Interest;
}

pub mod depart {
    use super::*;
    pub use crate::cluster::membership::{IfNeeded, Revoked};
    use crate::format::keys::OwnerKeys;

    pub async fn remove(cluster: &Cluster, name: &str, if_needed: IfNeeded, meter: &Meter) -> Result<(String, u64)> {
        cluster.parts.membership.departures.remove(name, if_needed, meter).await
    }

    pub async fn expel(
        cluster: &Cluster,
        name: &str,
        is_undone: bool,
        if_needed: IfNeeded,
        meter: &Meter,
    ) -> Result<Vec<String>> {
        let departures = &cluster.parts.membership.departures;
        if is_undone { departures.readmit(name).await } else { departures.expel(name, if_needed, meter).await }
    }

    pub async fn revoke(remote: &Remote, name: &str, owner: &OwnerKeys) -> Result<Revoked> {
        of(remote).parts.membership.departures.revoke(name, owner).await
    }
}

pub mod enrol {
    use super::*;
    pub use crate::cluster::membership::{Approach, Recovery};
    use crate::format::invitation::Invitation;
    use crate::format::keys::OwnerKeys;
    use crate::format::membership::RosterRecord;

    pub async fn join(remote: &Remote, invitation: Invitation) -> Result<(String, usize)> {
        of(remote).parts.membership.joiner.join(invitation).await
    }

    pub async fn recover(remote: &Remote, owner: &OwnerKeys, approach: &Approach<'_>) -> Result<Recovery> {
        of(remote).parts.membership.recoverer.recover(owner, approach).await
    }

    pub async fn rehearse(
        remote: &Remote,
        owner: &OwnerKeys,
        approach: &Approach<'_>,
    ) -> Result<(Recovery, Vec<RosterRecord>)> {
        of(remote).parts.membership.recoverer.rehearse(owner, approach).await
    }
}

pub mod recovery {
    use super::*;
    use crate::backup::ReadError;
    pub use crate::cluster::membership::{Best, Shortfall};

    pub async fn search(remote: &Remote) -> Result<Best, ReadError> {
        of(remote).parts.membership.search.search().await
    }

    pub async fn read_newest(remote: &Remote) -> Result<Best, ReadError> {
        of(remote).parts.membership.search.read_newest().await
    }

    pub async fn complete_history(remote: &Remote) -> io::Result<()> {
        of(remote).parts.membership.search.complete_history().await
    }
}
