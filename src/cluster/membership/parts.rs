//! The types of this folder, wired together.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::announcer::Announcer;
use super::backup_search::BackupSearch;
use super::borrowing::Borrower;
use super::departures::Departures;
use super::entrance::Entrance;
use super::join::Joiner;
use super::recover::Recoverer;
use super::sole_copies::SoleCopyFinder;
use super::takeover::Takeover;
use super::visits::Visitor;
use crate::cluster::election::Election;
use crate::cluster::holder::Shedder;
use crate::cluster::master::Orders;
use crate::cluster::news::News;
use crate::repository::{Foundation, Repository};

pub struct Membership {
    pub joiner: Arc<Joiner>,
    pub recoverer: Arc<Recoverer>,
    pub search: Arc<BackupSearch>,
    pub departures: Arc<Departures>,
    /// A command and the worker take turns with it, so that a cluster does not borrow twice for one lack.
    borrower: Arc<Mutex<Borrower>>,
}

impl Membership {
    pub(in crate::cluster) fn new(
        base: &Foundation,
        repository: &Repository,
        news: &News,
        orders: &Arc<Orders>,
        shedder: &Arc<Shedder>,
    ) -> Self {
        let Foundation { keys, circle, peers, network, store, heads, settings, runtime, fragments, .. } = base;
        let connections = &network.connections;
        let dialer = &network.dialer;
        let tasks = &runtime.tasks;
        let announcer = Arc::new(Announcer {
            keys: keys.clone(),
            circle: circle.clone(),
            peers: peers.clone(),
            connections: connections.clone(),
            database: base.database.clone(),
            tasks: tasks.clone(),
        });
        let borrower = Arc::new(Mutex::new(Borrower {
            keys: keys.clone(),
            circle: circle.clone(),
            peers: peers.clone(),
            dialer: dialer.clone(),
            announcer: announcer.clone(),
            settings: settings.clone(),
            random: runtime.random.clone(),
        }));
        let entrance = Arc::new(Entrance {
            circle: circle.clone(),
            peers: peers.clone(),
            dialer: dialer.clone(),
            introducer: news.introducer.clone(),
            puller: news.puller.clone(),
            events: runtime.events.clone(),
            tasks: tasks.clone(),
        });
        let finder = Arc::new(SoleCopyFinder {
            this_device: keys.device,
            peers: peers.clone(),
            connections: connections.clone(),
            store: store.clone(),
            heads: heads.clone(),
            examiner: fragments.examiner.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
            holder_records: repository.holder_records.clone(),
            surveyor: repository.surveyor.clone(),
        });
        let search = Arc::new(BackupSearch {
            circle: circle.clone(),
            peers: peers.clone(),
            connections: connections.clone(),
            heads: heads.clone(),
            puller: news.history.clone(),
            packs: repository.packs.clone(),
            holders: repository.holders.clone(),
            surveyor: repository.surveyor.clone(),
            reader: repository.reader.clone(),
            history: repository.history.clone(),
            tips: repository.tips.clone(),
            index_reader: repository.index_reader.clone(),
            orphans: repository.orphans.clone(),
            adopter: repository.adopter.clone(),
        });
        let joiner = Joiner {
            keys: keys.clone(),
            circle: circle.clone(),
            peers: peers.clone(),
            dialer: dialer.clone(),
            introducer: news.introducer.clone(),
            entrance: entrance.clone(),
            borrower: borrower.clone(),
            database: base.database.clone(),
        };
        let recoverer = Recoverer {
            keys: keys.clone(),
            circle: circle.clone(),
            peers: peers.clone(),
            dialer: dialer.clone(),
            entrance,
            search: search.clone(),
            finder: finder.clone(),
            announcer: announcer.clone(),
            history: repository.history.clone(),
        };
        let takeover = Takeover {
            circle: circle.clone(),
            finder,
            orders: orders.clone(),
            head_sender: repository.head_sender.clone(),
        };
        let departures = Departures {
            keys: keys.clone(),
            circle: circle.clone(),
            peers: peers.clone(),
            dialer: dialer.clone(),
            store: store.clone(),
            announcer,
            takeover,
            shedder: shedder.clone(),
            events: runtime.events.clone(),
            holders: repository.holders.clone(),
            packs: repository.packs.clone(),
        };
        Self {
            joiner: Arc::new(joiner),
            recoverer: Arc::new(recoverer),
            search,
            departures: Arc::new(departures),
            borrower,
        }
    }

    pub(in crate::cluster) fn visitor(&self, base: &Foundation, election: &Arc<Election>) -> Visitor {
        Visitor {
            circle: base.circle.clone(),
            peers: base.peers.clone(),
            dialer: base.network.dialer.clone(),
            addresses: base.network.addresses.clone(),
            election: election.clone(),
            borrower: self.borrower.clone(),
            settings: base.settings.clone(),
            random: base.runtime.random.clone(),
            changes: election.changes(),
        }
    }
}
