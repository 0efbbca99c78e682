//! The types of this folder, wired together.

use std::sync::Arc;

use tokio::sync::{Mutex, Semaphore};
use tokio::time::Instant;

use super::acceptor::Acceptor;
use super::archive::Archive;
use super::archive_keeper::ArchiveKeeper;
use super::evictor::Evictor;
use super::expiry::Expirer;
use super::hand_over::FragmentMover;
use super::heartbeat::Heartbeats;
use super::inquirer::Inquirer;
use super::ranks::Ranks;
use super::repairer::{Repairer, Slots};
use super::reserve::Reserve;
use super::scrub::Scrubber;
use super::sender::Sender;
use super::shedder::{OfferKeeper, Shedder};
use super::witnesses::Witnesses;
use super::writer::Writer;
use crate::cluster::election::Election;
use crate::cluster::map::Map;
use crate::cluster::news::Intake;
use crate::cluster::transfer_budget::TransferBudget;
use crate::repository::{Foundation, Repository};
use crate::runtime::Workers;

/// Requests make this device hash at most this many whole fragments at once.
const PROOFS_AT_ONCE: usize = 2;

pub struct Holder {
    pub acceptor: Arc<Acceptor>,
    pub sender: Arc<Sender>,
    pub inquirer: Arc<Inquirer>,
    pub ranks: Arc<Ranks>,
    pub repairer: Arc<Repairer>,
    pub shedder: Arc<Shedder>,
    pub archive: Arc<Archive>,
}

impl Holder {
    pub fn new(base: &Foundation, election: &Arc<Election>, map: &Map, intake: &Arc<Intake>) -> Self {
        let Foundation { keys, circle, peers, network, store, heads, db, settings, runtime, fragments, .. } = base;
        let this_device = keys.device;
        let tasks = &runtime.tasks;
        let proving = Arc::new(Semaphore::new(PROOFS_AT_ONCE));
        let inquirer = Arc::new(Inquirer {
            this_device,
            connections: network.connections.clone(),
            store: store.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
        });
        let witnesses = Arc::new(Witnesses {
            this_device,
            peers: peers.clone(),
            inquirer: inquirer.clone(),
            examiner: fragments.examiner.clone(),
        });
        let evictor = Arc::new(Evictor {
            this_device,
            circle: circle.clone(),
            connections: network.connections.clone(),
            store: store.clone(),
            election: election.clone(),
            assessor: map.assessor.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
            random: runtime.random.clone(),
        });
        let reserve = Arc::new(Reserve { store: store.clone(), db: db.clone(), settings: settings.clone() });
        let writer = Arc::new(Writer {
            circle: circle.clone(),
            heads: heads.clone(),
            store: store.clone(),
            evictor: evictor.clone(),
            reserve,
            proving: proving.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
        });
        let acceptor = Acceptor {
            circle: circle.clone(),
            lanes: network.lanes.clone(),
            store: store.clone(),
            examiner: fragments.examiner.clone(),
            writer: writer.clone(),
            accusations: map.accusations.clone(),
            budget: TransferBudget::of_device(),
            tasks: tasks.clone(),
        };
        let sender = Sender {
            lanes: network.lanes.clone(),
            store: store.clone(),
            proving,
            budget: TransferBudget::of_device(),
            tasks: tasks.clone(),
        };
        let ranks = Ranks {
            this_device,
            store: store.clone(),
            witnesses: witnesses.clone(),
            examiner: fragments.examiner.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
        };
        let repairer = Repairer {
            this_device,
            circle: circle.clone(),
            lanes: network.lanes.clone(),
            client: fragments.client.clone(),
            examiner: fragments.examiner.clone(),
            inquirer: inquirer.clone(),
            writer,
            slots: Slots::default(),
            tasks: tasks.clone(),
        };
        let mover = FragmentMover {
            this_device,
            connections: network.connections.clone(),
            client: fragments.client.clone(),
            store: store.clone(),
            witnesses,
            tasks: tasks.clone(),
            random: runtime.random.clone(),
        };
        let shedder = Shedder {
            store: store.clone(),
            evictor,
            mover: Mutex::new(mover),
            settings: settings.clone(),
            tasks: tasks.clone(),
        };
        let archive = Archive {
            circle: circle.clone(),
            store: store.clone(),
            heads: heads.clone(),
            db: db.clone(),
            intake: intake.clone(),
            events: runtime.events.clone(),
            envelopes: base.envelopes.clone(),
            written: Default::default(),
        };
        Self {
            acceptor: Arc::new(acceptor),
            sender: Arc::new(sender),
            inquirer,
            ranks: Arc::new(ranks),
            repairer: Arc::new(repairer),
            shedder: Arc::new(shedder),
            archive: Arc::new(archive),
        }
    }

    pub fn start_workers(
        &self,
        base: &Foundation,
        repository: &Repository,
        election: &Arc<Election>,
        map: &Map,
        workers: &Workers,
    ) {
        let Foundation { circle, peers, network, store, heads, db, settings, runtime, .. } = base;
        let tasks = &runtime.tasks;
        workers.start(ArchiveKeeper {
            archive: self.archive.clone(),
            events: runtime.events.listen(),
            clock: runtime.clock,
            tasks: tasks.clone(),
        });
        workers.start(Heartbeats {
            keys: base.keys.clone(),
            peers: peers.clone(),
            connections: network.connections.clone(),
            store: store.clone(),
            election: election.clone(),
            collector: map.collector.clone(),
            surveyor: repository.surveyor.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
            listed_at: Instant::now(),
            told_version: 0,
            has_changed: false,
        });
        workers.start(Expirer {
            circle: circle.clone(),
            peers: peers.clone(),
            dialer: network.dialer.clone(),
            store: store.clone(),
            heads: heads.clone(),
            database: base.database.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
            history: repository.history.clone(),
            clock: runtime.clock,
            swept_at: None,
            watch: None,
        });
        workers.start(Scrubber {
            peers: peers.clone(),
            store: store.clone(),
            db: db.clone(),
            settings: settings.clone(),
            tasks: tasks.clone(),
        });
        workers.start(OfferKeeper {
            shedder: self.shedder.clone(),
            election: election.clone(),
            settings: settings.clone(),
            stuck_until: None,
            while_stuck: Default::default(),
        });
    }
}
