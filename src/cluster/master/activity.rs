//! What `status` says about repair.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cluster::election::Election;
use crate::cluster::holder::Repairer;
use crate::policy::repair_plan::reactive::Tally;

/// What the master found in its last pass over the whole cluster, and what this device is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    /// The passes since the daemon started.
    pub passes: u64,
    pub packs: u64,
    /// The core and spare fragments on members that are not gone.
    pub fragments: u64,
    /// The packs below their target.
    pub short_packs: u64,
    /// The short packs of which too few fragments are online to rebuild them.
    pub waiting_packs: u64,
    /// The short packs of which no holder can take another fragment.
    pub crowded_packs: u64,
    /// The packs that this device is rebuilding now.
    pub rebuilding: u64,
}

pub struct ActivityLog {
    election: Arc<Election>,
    repairer: Arc<Repairer>,
    last_pass: Mutex<Activity>,
}

impl ActivityLog {
    pub(super) fn new(election: Arc<Election>, repairer: Arc<Repairer>) -> Self {
        Self { election, repairer, last_pass: Mutex::default() }
    }

    pub(super) fn record_pass(&self, tally: Tally) {
        let Tally { packs, fragments, short_packs, waiting_packs, crowded_packs } = tally;
        let mut last = self.last_pass.lock();
        *last = Activity {
            passes: last.passes + 1,
            packs,
            fragments,
            short_packs,
            waiting_packs,
            crowded_packs,
            rebuilding: 0,
        };
    }

    /// Also returns whether this device is the master. Only then does the activity have the findings of a pass.
    pub fn current(&self) -> (Activity, bool) {
        let is_master = self.election.leads_home();
        let found = if is_master { *self.last_pass.lock() } else { Activity::default() };
        (Activity { rebuilding: self.repairer.jobs_running(), ..found }, is_master)
    }
}
