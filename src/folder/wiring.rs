//! Builds the parts of the folder, each from those that it uses.

use std::io;
use std::sync::Arc;

use super::base_trail::BaseTrail;
use super::deleting::{Amender, Forgetting, Pruning};
use super::lineage::{Checkout, Relearner};
use super::lost_root::LostRoot;
use super::merge::{Editor, LastCopies, Merger};
use super::notices::Notices;
use super::on_demand::{ArrivalCheck, Evictor, Fetcher, Filler, Loader, ReadAhead, ReadCache, Supplier};
use super::room::RoomMaker;
use super::snapshot::{LossTracker, Readiness, Schedule, Shelterer, Snapshotter, UnsavedPaths, Walker};
use super::sources::import::{Comparer, Copying, DirectUploader, Importer, Probes, VolumeAccess};
use super::sources::{SourceRecords, Sources};
use super::sync::Syncer;
use super::turn::Turns;
use super::workers::{
    CheckingContent, Committing, DailyPrune, Evicting, Fetching, Importing, Merging, ReadingIndex, Reclaiming,
    SeekingLostSnapshots, Uploading,
};
use crate::net::Network;
use crate::repository::{Foundation, Repository};
use crate::runtime::{Runtime, Workers, share, wire};
use crate::volume::Volume;

#[derive(Clone)]
pub struct Folder {
    pub volume: Arc<Volume>,
    pub notices: Arc<Notices>,
    pub loader: Arc<Loader>,
    pub supplier: Arc<Supplier>,
    pub fetcher: Arc<Fetcher>,
    pub evictor: Arc<Evictor>,
    pub room: Arc<RoomMaker>,
    pub schedule: Arc<Schedule>,
    pub unsaved: Arc<UnsavedPaths>,
    pub pruning: Arc<Pruning>,
    pub forgetting: Arc<Forgetting>,
    pub checkout: Arc<Checkout>,
    pub relearner: Arc<Relearner>,
    pub syncer: Arc<Syncer>,
    pub sources: Arc<Sources>,
    turns: Arc<Turns>,
    arrival_check: Arc<ArrivalCheck>,
    losses: Arc<LossTracker>,
    shelterer: Arc<Shelterer>,
    snapshotter: Arc<Snapshotter>,
    merger: Arc<Merger>,
    lost_root: Arc<LostRoot>,
    trail: Arc<BaseTrail>,
}

impl Folder {
    #[rustfmt::skip]
    pub fn new(volume: Volume, foundation: &Foundation, repository: &Repository) -> io::Result<Self> {
        let Foundation { keys, runtime, settings, db, database, peers, network, heads, .. } = foundation;
        let Runtime { clock, random, tasks, events } = runtime;
        let Network { dialer, lanes, .. } = network;
        let Repository {
            records, packs, index, holders, placement, surveyor, pack_cache, reader, history, tips, snapshots,
            health, claims, index_reader, orphans, adopter, head_merger, uploader, head_sender, shipper, publisher,
            top_up, preflight, pruner, prover, survivors, ..
        } = repository;
        let owner = &keys.owner;

        let volume = Arc::new(volume);
        let turns = Arc::new(Turns::default());
        let notices = share!(Notices: volume);

        let loader = share!(Loader: volume, notices, head_merger, history, snapshots);
        let filler = share!(Filler: volume, reader, tasks);
        let read_ahead = share!(ReadAhead: volume, index, reader, tasks);
        let read_cache = share!(ReadCache: volume, lanes, reader, filler, read_ahead, tasks);
        let supplier = share!(Supplier: reader, loader, read_ahead, read_cache, tasks);
        let fetcher = share!(Fetcher: volume, loader, filler, read_ahead, settings);
        let arrival_check = share!(ArrivalCheck: volume, loader, index, holders);
        let evictor = share!(Evictor: volume, notices, dialer, pack_cache, prover, loader, read_cache, settings);

        let schedule = share!(Schedule: volume);
        let readiness = share!(Readiness: volume, records, holders, placement, surveyor, index_reader, uploader);
        let walker = share!(Walker: keys, volume, reader, shipper, clock);
        let losses = share!(LossTracker: peers, database, packs, index, records, holders, shipper);
        let shelterer = share!(Shelterer: volume, loader, database, index, records, claims, events);
        let unsaved = Arc::new(UnsavedPaths::open(db, volume.clone())?);
        let snapshotter = share!(Snapshotter: volume, records, holders, history, claims, publisher, head_sender, loader,
            schedule, readiness, walker, losses, shelterer, unsaved, settings, events);

        let editor = share!(Editor: keys, volume, loader, notices, clock);
        let last_copies = share!(LastCopies: index, holders, reader, health, prover);
        let merger = share!(Merger: volume, database, heads, records, holders, surveyor, history, tips, claims,
            index_reader, head_merger, head_sender, turns, notices, loader, schedule, snapshotter, editor,
            last_copies, tasks, events);

        let amender = share!(Amender: records, placement, history, claims, head_sender, loader, shelterer, snapshotter,
            merger, events);
        let pruning = share!(Pruning: dialer, records, surveyor, history, tips, index_reader, preflight, pruner, turns,
            readiness, amender, tasks);
        let forgetting = share!(Forgetting: owner, heads, history, survivors, publisher, turns, amender, tasks);

        let room = share!(RoomMaker: volume, evictor, schedule, tasks);
        let checkout = share!(Checkout: volume, peers, database, records, holders, history, tips, snapshots, health,
            claims, unsaved);
        let lost_root = share!(LostRoot: volume, database, records, claims, loader, notices, turns, tasks, events);
        let trail = share!(BaseTrail: keys, volume, heads, records);
        let relearner = share!(Relearner: keys, volume, peers, dialer, database, trail, records, holders, surveyor,
            claims, index_reader, orphans, adopter, turns, tasks, events);
        let syncer = share!(Syncer: owner, volume, peers, dialer, lanes, heads, holders, surveyor, history, tips,
            health, index_reader, top_up, evictor, schedule, losses, unsaved, merger, tasks, events);

        let access = share!(VolumeAccess: volume, loader, notices, room);
        let direct = share!(DirectUploader: volume, holders, shipper, prover, turns, readiness, tasks);
        let copying = share!(Copying: keys, volume, schedule, direct);
        let comparer = share!(Comparer: keys, volume, loader, index, holders, shipper);
        let probes = share!(Probes: tasks);
        let importer = share!(Importer: access, copying, comparer, probes, health, unsaved, clock, random);
        let source_records = share!(SourceRecords: database);
        let sources = share!(Sources: database, source_records, importer, checkout, clock, tasks);

        Ok(Self {
            volume, notices, loader, supplier, fetcher, evictor, room, schedule, unsaved, pruning, forgetting, checkout,
            relearner, syncer, sources, turns, arrival_check, losses, shelterer, snapshotter, merger, lost_root, trail,
        })
    }

    #[rustfmt::skip]
    pub fn start_workers(&self, workers: &Workers, foundation: &Foundation, repository: &Repository) {
        let Foundation { keys, runtime, settings, circle, network: Network { lanes, .. }, .. } = foundation;
        let Runtime { clock, tasks, events, .. } = runtime;
        let Repository { records, holders, placement, history, tips, health, index_reader, adopter, orphans, .. } =
            repository;
        let Self {
            volume, loader, fetcher, evictor, schedule, unsaved, pruning, relearner, sources, turns, arrival_check,
            losses, shelterer, snapshotter, merger, lost_root, trail, ..
        } = self;
        let listener = events.listen();
        let volume_changes = volume.changes();
        let endings = sources.endings();

        workers.start(wire!(Uploading::new, volume, records, health, turns, schedule, losses, unsaved, snapshotter,
            merger, settings, listener, tasks));
        workers.start(wire!(Fetching::new, volume, placement, fetcher, arrival_check, health, losses, schedule, clock,
            tasks));
        workers.start(wire!(Importing::new, sources, endings, settings));
        workers.start(wire!(Committing::new, volume, clock, tasks));
        workers.start(wire!(Reclaiming::new, volume, clock, tasks));
        workers.start(wire!(Evicting::new, volume, evictor, volume_changes, listener, clock, tasks));
        workers.start(wire!(CheckingContent::new, volume, shelterer, tasks));
        workers.start(wire!(ReadingIndex::new, health, index_reader, loader, listener, tasks));
        workers.start(wire!(Merging::new, records, history, relearner, trail, lost_root, merger, volume_changes,
            listener));
        workers.start(wire!(DailyPrune::new, records, pruning, settings, clock));
        workers.start(wire!(SeekingLostSnapshots::new, keys, circle, lanes, records, holders, tips, orphans, adopter,
            schedule, losses, listener, clock));
    }
}
