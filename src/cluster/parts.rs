//! The parts of the cluster that the daemon and the commands use, and the start of its workers.

use std::io;
use std::sync::Arc;

use super::election::{Election, Elector};
use super::holder::Holder;
use super::map::Map;
use super::master::Master;
use super::membership::Membership;
use super::news::{Interest, News};
use super::server::{self, Server};
use crate::repository::{Foundation, Repository};
use crate::runtime::Workers;

pub struct ClusterParts {
    pub server: Arc<Server>,
    pub membership: Membership,
    pub master: Master,
    pub holder: Holder,
    pub map: Map,
    pub election: Arc<Election>,
    #[cfg(test)]
    pub news: News,
}

impl ClusterParts {
    /// It starts nothing. Every device runs the server, and only a daemon starts the workers.
    pub fn new(base: &Foundation, repository: &Repository, interest: Interest) -> io::Result<Self> {
        let election =
            Arc::new(Election::new(base.keys.clone(), base.circle.clone(), base.peers.clone(), base.settings.clone()));
        let news = News::new(base, repository);
        let map = Map::new(base, repository, &election)?;
        let holder = Holder::new(base, &election, &map, &news.intake);
        let master = Master::new(base, &election, &map, &holder);
        let membership = Membership::new(base, repository, &news, &master.orders, &holder.shedder);
        let server = Arc::new(server::build(base, repository, interest, &election, &news, &map, &holder));
        Ok(Self {
            server,
            membership,
            master,
            holder,
            map,
            election,
            #[cfg(test)]
            news,
        })
    }

    pub fn start_workers(&self, base: &Foundation, repository: &Repository, workers: &Workers) {
        let Self { membership, master, holder, map, election, .. } = self;
        workers.start(Elector::new(election.clone(), base));
        workers.start(map.keeper(base, election));
        holder.start_workers(base, repository, election, map, workers);
        workers.start(master.repair_worker(base, election, map));
        workers.start(master.overseer(base, election));
        workers.start(master.proactive_repair(base, election, map));
        workers.start(master.audit_worker(base, election, map));
        workers.start(membership.visitor(base, election));
    }
}
