//! Builds the parts of the repository, each from those that it uses.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::check::{Prover, Survivors, Verifier};
use super::foundation::Foundation;
use super::history::{Adopter, Claims, HeadMerger, HealthCheck, History, IndexReader, Orphans, Snapshots, TipSelector};
use super::holders::{HolderStatus, Placement, Surveyor};
use super::index::{HolderRecords, Index, Packs, Records, UnplacedPacks};
use super::prune::{LostTips, Planner, Preflight, Pruner, Repacker, RootFinder, Sweeper};
use super::read::{BlockReader, ChunkReader, PackCache, PackFetcher};
use super::workers::{HasMaster, SortingIndex, Surveying, ToppingUp};
use super::write::{HeadSender, HeadWriter, IndexWriter, PackUploader, Packing, Publisher, Reviver, Shipper, TopUp};
use crate::fragments::Fragments;
use crate::net::Network;
use crate::runtime::{Runtime, Workers, share, wire};

/// The parts that other modules use.
#[derive(Clone)]
pub struct Repository {
    pub records: Arc<Records>,
    pub holder_records: Arc<HolderRecords>,
    pub packs: Arc<Packs>,
    pub index: Arc<Index>,
    pub holders: Arc<HolderStatus>,
    pub placement: Arc<Placement>,
    pub surveyor: Arc<Surveyor>,
    pub pack_cache: Arc<PackCache>,
    #[cfg(test)]
    pub fetcher: Arc<PackFetcher>,
    pub reader: Arc<ChunkReader>,
    pub history: Arc<History>,
    pub tips: Arc<TipSelector>,
    pub snapshots: Arc<Snapshots>,
    pub health: Arc<HealthCheck>,
    pub claims: Arc<Claims>,
    pub index_reader: Arc<IndexReader>,
    pub adopter: Arc<Adopter>,
    pub orphans: Arc<Orphans>,
    pub head_merger: Arc<HeadMerger>,
    pub uploader: Arc<PackUploader>,
    pub head_sender: Arc<HeadSender>,
    pub shipper: Arc<Shipper>,
    #[cfg(test)]
    pub index_writer: Arc<IndexWriter>,
    pub publisher: Arc<Publisher>,
    pub top_up: Arc<TopUp>,
    pub preflight: Arc<Preflight>,
    pub pruner: Arc<Pruner>,
    pub prover: Arc<Prover>,
    pub survivors: Arc<Survivors>,
    pub verifier: Arc<Verifier>,
}

impl Repository {
    #[rustfmt::skip]
    pub fn open(foundation: &Foundation, cache: &Path) -> io::Result<Self> {
        let Foundation {
            keys, runtime, settings, db, database, circle, peers, network, store, heads, envelopes, fragments,
        } = foundation;
        let Runtime { clock, random, tasks, events } = runtime;
        let Network { connections, dialer, lanes, .. } = network;
        let Fragments { client, examiner, fanout } = fragments;
        let owner = &keys.owner;

        let records = Arc::new(Records::open(db)?);
        let holder_records = Arc::new(HolderRecords::open(db)?);
        let packs = Arc::new(wire!(Packs::open, owner, database, heads, holder_records)?);
        let index = Arc::new(wire!(Index::open, db, database, packs)?);
        let unplaced = Arc::new(UnplacedPacks::default());

        let holders = share!(HolderStatus: keys, peers, connections, heads, packs, records, holder_records, settings,
            clock, random);
        let placement = share!(Placement: peers, connections, lanes, fanout, packs, holders, random);
        let surveyor = share!(Surveyor: keys, peers, connections, dialer, store, fanout, examiner, packs, index,
            holder_records, holders, runtime);

        let pack_cache = Arc::new(PackCache::new(cache));
        let fetcher = share!(PackFetcher: owner, client, fanout, dialer, lanes, packs, holders, surveyor, tasks,
            events);
        let blocks = share!(BlockReader: keys, fetcher, pack_cache, tasks);
        let reader = share!(ChunkReader: keys, index, holders, blocks, tasks);

        let history = share!(History: owner, circle, heads, envelopes, packs, index);
        let tips = share!(TipSelector: heads, packs, index, records, holders, pack_cache, history);
        let snapshots = share!(Snapshots: owner, heads, index, history, tips);
        let health = share!(HealthCheck: owner, circle, packs, records, holder_records, holders, history);
        let claims = Arc::new(wire!(Claims::open, keys, database, heads, records)?);
        let index_reader = share!(IndexReader: keys, database, heads, packs, index, holders, surveyor, reader, history,
            tips, tasks, events);
        let adopter = share!(Adopter: keys, database, heads, index, records, history, tips, index_reader, tasks,
            events);
        let orphans = share!(Orphans: keys, circle, client, database, packs, index, unplaced, holders, fetcher,
            index_reader, tips, adopter, tasks, events);
        let head_merger = share!(HeadMerger: keys, heads, index, holders, surveyor, reader, history);

        let uploader = share!(PackUploader: keys, circle, connections, client, packs, index, unplaced, holders,
            placement, surveyor, tasks);
        let packing = wire!(Packing::new, keys, uploader, pack_cache, tasks);
        let head_sender = share!(HeadSender: keys, circle, peers, connections, fanout, database, heads, records,
            holder_records, holders, events);
        let shipper = share!(Shipper: keys, database, index, claims, packing, head_sender);
        let index_writer = share!(IndexWriter: keys, packs, index, records, holders, history, tips, snapshots,
            uploader);
        let head_writer = share!(HeadWriter: keys, database, packs, index, records, history, claims);
        let reviver = share!(Reviver: owner, heads, packs, index, records, holders, reader, history, snapshots, claims,
            index_reader);
        let publisher = share!(Publisher: keys, database, index, records, history, claims, reviver, index_writer,
            head_writer, clock);
        let top_up = share!(TopUp: owner, connections, database, packs, records, holders, placement, surveyor, fetcher,
            uploader, head_sender, settings, tasks);

        let preflight = share!(Preflight: keys, circle, peers, heads, packs, holders, history, index_reader, orphans,
            adopter);
        let roots = share!(RootFinder: keys, circle, peers, heads, packs, index, holders, reader, history, tips,
            snapshots, health, claims, settings, clock);
        let planner = share!(Planner: keys, circle, peers, heads, packs, index, unplaced, holders, history, orphans,
            roots);
        let repacker = share!(Repacker: index, holders, placement, reader, packing);
        let lost_tips = share!(LostTips: keys, circle, peers, heads, records, holders, tips);
        let sweeper = share!(Sweeper: owner, peers, heads, packs, index, holders, snapshots);
        let pruner = share!(Pruner: owner, circle, database, heads, packs, index, records, index_writer, head_writer,
            planner, repacker, lost_tips, sweeper, clock);

        let prover = share!(Prover: lanes, packs, index, holders, surveyor, clock);
        let survivors = share!(Survivors: dialer, packs, index, holders, reader, snapshots, index_reader);
        let verifier = share!(Verifier: keys, circle, peers, database, packs, records, holder_records, holders,
            placement, surveyor, snapshots, index_reader, survivors, tasks);

        Ok(Self {
            records, holder_records, packs, index, holders, placement, surveyor, pack_cache, reader,
            history, tips, snapshots, health, claims, index_reader, adopter, orphans, head_merger, uploader,
            head_sender, shipper, publisher, top_up, preflight, pruner, prover, survivors, verifier,
            #[cfg(test)]
            fetcher,
            #[cfg(test)]
            index_writer,
        })
    }

    /// A command that stands in for the daemon needs this worker too.
    pub fn start_sorting(&self, workers: &Workers, runtime: &Runtime) {
        workers.start(SortingIndex::new(self.index.clone(), runtime.tasks.clone()));
    }

    pub fn start_upkeep(&self, workers: &Workers, foundation: &Foundation, has_master: HasMaster) {
        let Foundation { runtime: Runtime { clock, events, .. }, database, settings, .. } = foundation;
        let Self { top_up, surveyor, health, claims, .. } = self;
        workers.start(ToppingUp::new(
            top_up.clone(),
            database.clone(),
            has_master,
            settings.clone(),
            events.listen(),
            *clock,
        ));
        workers.start(wire!(Surveying::new, surveyor, health, claims, clock));
    }
}
