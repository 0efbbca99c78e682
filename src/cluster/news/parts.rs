//! The types of this folder, wired together.

use std::sync::Arc;

use super::history::HistoryPuller;
use super::intake::Intake;
use super::introduction::Introducer;
use super::puller::NewsPuller;
use super::sharing::Sharing;
use crate::cluster::foundation::Foundation;

pub struct News {
    pub sharing: Arc<Sharing>,
    pub intake: Arc<Intake>,
    pub puller: Arc<NewsPuller>,
    pub history: Arc<HistoryPuller>,
    pub introducer: Arc<Introducer>,
}

impl News {
    pub fn new(base: &Foundation) -> Self {
        let sharing = Arc::new(Sharing {
            keys: base.keys.clone(),
            circle: base.circle.clone(),
            heads: base.heads.clone(),
            remote: base.remote.clone(),
        });
        let intake =
            Arc::new(Intake { circle: base.circle.clone(), heads: base.heads.clone(), remote: base.remote.clone() });
        let puller = NewsPuller {
            circle: base.circle.clone(),
            heads: base.heads.clone(),
            sharing: sharing.clone(),
            intake: intake.clone(),
            tasks: base.runtime.tasks.clone(),
        };
        let history = HistoryPuller {
            keys: base.keys.clone(),
            peers: base.peers.clone(),
            connections: base.network.connections.clone(),
            heads: base.heads.clone(),
            sharing: sharing.clone(),
            intake: intake.clone(),
            committer: base.committer(),
            tasks: base.runtime.tasks.clone(),
            remote: base.remote.clone(),
        };
        let introducer = Introducer {
            keys: base.keys.clone(),
            circle: base.circle.clone(),
            connections: base.network.connections.clone(),
            addresses: base.network.addresses.clone(),
        };
        Self { sharing, intake, puller: Arc::new(puller), history: Arc::new(history), introducer: Arc::new(introducer) }
    }
}
