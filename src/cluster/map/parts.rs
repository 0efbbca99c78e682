//! The types of this folder, wired together.

use std::io;
use std::sync::Arc;

use super::assessor::Assessor;
use super::collector::Collector;
use super::fragment_map::SharedMap;
use super::keeper::MapKeeper;
use crate::cluster::accusations::Accusations;
use crate::cluster::election::Election;
use crate::repository::{Foundation, Repository};

pub struct Map {
    pub shared: Arc<SharedMap>,
    pub accusations: Arc<Accusations>,
    pub assessor: Arc<Assessor>,
    pub collector: Arc<Collector>,
}

impl Map {
    pub fn new(base: &Foundation, repository: &Repository, election: &Arc<Election>) -> io::Result<Self> {
        let shared = Arc::new(SharedMap::load(base.db.clone())?);
        let accusations = Arc::new(Accusations::default());
        let assessor = Assessor {
            keys: base.keys.clone(),
            circle: base.circle.clone(),
            peers: base.peers.clone(),
            store: base.store.clone(),
            heads: base.heads.clone(),
            map: shared.clone(),
            accusations: accusations.clone(),
            settings: base.settings.clone(),
            holder_records: repository.holder_records.clone(),
        };
        let collector = Collector {
            keys: base.keys.clone(),
            circle: base.circle.clone(),
            peers: base.peers.clone(),
            connections: base.network.connections.clone(),
            fanout: base.fragments.fanout.clone(),
            store: base.store.clone(),
            map: shared.clone(),
            election: election.clone(),
            accusations: accusations.clone(),
            database: base.database.clone(),
            settings: base.settings.clone(),
            tasks: base.runtime.tasks.clone(),
            holder_records: repository.holder_records.clone(),
            surveyor: repository.surveyor.clone(),
        };
        Ok(Self { shared, accusations, assessor: Arc::new(assessor), collector: Arc::new(collector) })
    }

    pub fn keeper(&self, base: &Foundation, election: &Arc<Election>) -> MapKeeper {
        MapKeeper {
            collector: self.collector.clone(),
            election: election.clone(),
            connections: base.network.connections.clone(),
            database: base.database.clone(),
            settings: base.settings.clone(),
            changes: election.changes(),
        }
    }
}
