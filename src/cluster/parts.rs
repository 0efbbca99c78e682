//! The parts of the cluster that the daemon and the commands use, and the start of its workers.

use std::io;
use std::sync::Arc;

use super::election::{Election, Elector};
use super::foundation::Foundation;
use super::holder::Holder;
use super::map::Map;
use super::master::Master;
use super::membership::Membership;
use super::news::{Interest, News};
use super::server::{self, Server};
use crate::runtime::Workers;

pub struct Parts {
    pub server: Arc<Server>,
    pub membership: Membership,
    pub master: Master,
    pub holder: Holder,
    pub map: Map,
    pub election: Arc<Election>,
    pub news: News,
}

impl Parts {
    /// It starts nothing. Every device runs the server, and only a daemon starts the workers.
    pub fn new(base: &Foundation, interest: Interest) -> io::Result<Self> {
        let election =
            Arc::new(Election::new(base.keys.clone(), base.circle.clone(), base.peers.clone(), base.settings.clone()));
        let news = News::new(base);
        let map = Map::new(base, &election)?;
        let holder = Holder::new(base, &election, &map, &news.intake);
        let master = Master::new(base, &election, &map, &holder);
        let membership = Membership::new(base, &news, &master.orders, &holder.shedder);
        let server = Arc::new(server::build(base, interest, &election, &news, &map, &holder));
        Ok(Self { server, membership, master, holder, map, election, news })
    }

    pub fn start_workers(&self, base: &Foundation, workers: &Workers) {
        let Self { membership, master, holder, map, election, .. } = self;
        workers.start(Elector::new(election.clone(), base));
        workers.start(map.keeper(base, election));
        holder.start_workers(base, election, map, workers);
        workers.start(master.repair_worker(base, election, map));
        workers.start(master.overseer(base, election));
        workers.start(master.proactive_repair(base, election, map));
        workers.start(master.audit_worker(base, election, map));
        workers.start(membership.visitor(base, election));
    }
}
