//! The types of this folder, wired together.

use std::sync::Arc;

use super::history::HistoryPuller;
use super::intake::Intake;
use super::introduction::Introducer;
use super::puller::NewsPuller;
use super::sharing::Sharing;
use crate::repository::{Foundation, Repository};

pub struct News {
    pub sharing: Arc<Sharing>,
    pub intake: Arc<Intake>,
    pub puller: Arc<NewsPuller>,
    pub history: Arc<HistoryPuller>,
    pub introducer: Arc<Introducer>,
}

impl News {
    pub fn new(base: &Foundation, repository: &Repository) -> Self {
        let sharing = Arc::new(Sharing {
            keys: base.keys.clone(),
            circle: base.circle.clone(),
            heads: base.heads.clone(),
            envelopes: base.envelopes.clone(),
        });
        let intake = Arc::new(Intake {
            circle: base.circle.clone(),
            heads: base.heads.clone(),
            history: repository.history.clone(),
            envelopes: base.envelopes.clone(),
        });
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
            database: base.database.clone(),
            tasks: base.runtime.tasks.clone(),
            holder_records: repository.holder_records.clone(),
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
