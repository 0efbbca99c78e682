//! The owner's side of the circle: what it stored there, and what each holder says that it has.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant, SystemTime};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::blocking;
use super::examine::{Examiner, Finding, Findings};
use super::ledger::{Holding, Ledger, Reconciled};
use super::orphans::OrphanMemory;
use super::place::Prepared;
use super::reader::Caches;
use super::tips::{self, TipMemory};
use super::transfer::{by_bucket, pull};
use super::upkeep::Backlog;
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::format::envelope::Topic;
use crate::format::head::Head;
use crate::format::ids::{DeviceId, Digest, HeadId, OwnerId};
use crate::format::keys::Keys;
use crate::format::manifest::PackRef;
use crate::format::record::Signed;
use crate::format::wire::{Purpose, Refusal, Scope};
use crate::heads::Heads;
use crate::heads::envelopes::Envelopes;
use crate::net::Net;
use crate::net::connection::{CallError, Connection};
use crate::settings::Settings;
use crate::store::fragments::Store;

/// How long work that concerns all holders waits for the slowest.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// What this run has learned about one holder.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// Zero also after a failed upload, until the next survey.
    pub free_bytes: u64,
    /// It was slow or wrong, so it is asked last for a while.
    pub shunned_at: Option<Instant>,
    /// It lists more packs that no index names than are believed.
    pub has_too_many_unnamed: bool,
    /// The calls to it that have outlasted their patience, and still run.
    overdue: u32,
}

pub struct Remote {
    pub keys: Arc<Keys>,
    pub net: Arc<Net>,
    pub ledger: Ledger,
    pub heads: Heads,
    pub envelopes: Envelopes,
    /// The members that have passed on a record in a later format, outside an envelope.
    pub later_formats: Mutex<BTreeSet<DeviceId>>,
    pub store: Arc<Store>,
    pub settings: watch::Receiver<Settings>,
    /// Whether a master is at work, and can be left to repair.
    pub has_master: AtomicBool,
    pub runtime: tokio::runtime::Handle,
    pub(super) caches: Caches,
    pub(super) tip_memory: TipMemory,
    pub(super) orphan_memory: OrphanMemory,
    /// Packs that some holders already have fragments of. Sealing their chunks again would waste those.
    pub(super) unplaced: Mutex<Vec<Arc<Prepared>>>,
    pub(super) topping_up: tokio::sync::Mutex<Backlog>,
    pub(super) claiming: Mutex<()>,
    pub(super) cataloguing: tokio::sync::Mutex<()>,
    standings: Mutex<HashMap<DeviceId, Standing>>,
}

pub fn tips_digest(tips: &BTreeSet<HeadId>) -> Digest {
    Digest::of(&tips.iter().flat_map(|tip| tip.0).collect::<Vec<_>>())
}

impl Remote {
    pub fn new(
        net: Arc<Net>,
        db: Arc<Db<Rows>>,
        store: Arc<Store>,
        settings: watch::Receiver<Settings>,
        cache: PathBuf,
    ) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            keys: net.keys.clone(),
            ledger: Ledger::open(db.clone(), net.keys.owner)?,
            envelopes: Envelopes::open(db.clone())?,
            later_formats: Mutex::default(),
            heads: Heads(db),
            has_master: AtomicBool::new(false),
            runtime: tokio::runtime::Handle::current(),
            caches: Caches::new(cache),
            tip_memory: TipMemory::default(),
            orphan_memory: OrphanMemory::default(),
            unplaced: Mutex::default(),
            topping_up: Default::default(),
            claiming: Mutex::default(),
            cataloguing: Default::default(),
            standings: Mutex::default(),
            net,
            store,
            settings,
        }))
    }

    pub fn settings(&self) -> Settings {
        self.settings.borrow().clone()
    }

    pub async fn commit(&self) -> io::Result<()> {
        let db = self.ledger.db.clone();
        blocking(move || db.commit()).await
    }

    pub fn standing(&self, device: DeviceId) -> Standing {
        self.standings.lock().get(&device).copied().unwrap_or_default()
    }

    pub(super) fn change_standing<T>(&self, device: DeviceId, change: impl FnOnce(&mut Standing) -> T) -> T {
        change(self.standings.lock().entry(device).or_default())
    }

    /// This owner's head that was made last.
    pub fn newest_head(&self) -> io::Result<Option<(Signed<Head>, Head)>> {
        Ok(self.heads.tips(self.keys.owner)?.pop())
    }

    pub fn tips(&self) -> io::Result<BTreeSet<HeadId>> {
        self.heads.tip_ids(self.keys.owner)
    }

    /// The devices of an owner that have published a head of a kind that this release cannot read.
    pub fn later_writers(&self, owner: OwnerId) -> BTreeSet<DeviceId> {
        let labels = self.envelopes.labels();
        let roster = self.net.circle.roster();
        let heads = labels.iter().filter(|label| label.topic == Topic::Head);
        heads.map(|label| label.device).filter(|&device| roster.owner_of(device) == Some(owner)).collect()
    }

    /// Whether a head that this release cannot read may need any of an owner's packs. A removed device's does not count.
    pub fn has_unreadable_head(&self, owner: OwnerId) -> bool {
        self.later_writers(owner).into_iter().any(|device| self.net.circle.roster().is_member(device))
    }

    /// Whether there is a head that can be read, and that the folder does not descend from.
    pub fn is_behind(&self) -> io::Result<bool> {
        Ok(tips::for_folder(self)?.heads != self.ledger.lineage.get().bases)
    }

    /// Returns whether the head is new. The caller has checked who signed it, and commits.
    pub fn add_head(&self, signed: &Signed<Head>, head: &Head) -> io::Result<bool> {
        let is_new = self.heads.add(signed, head)?;
        if is_new && head.owner == self.keys.owner {
            self.ledger.reconsider(head.pruning.released.iter().chain(&head.pruning.revived).copied());
        }
        Ok(is_new)
    }

    /// Asks a holder what it has of this owner's, and how much more it takes.
    pub async fn survey(&self, connection: &Arc<Connection>) -> Result<(), CallError> {
        let (device, asked) = (connection.device, self.ledger.tick());
        let (summary, changes) = match pull(connection, Scope::Mine, &self.ledger.digests(device)).await {
            Err(CallError::Refused(Refusal::NoStore | Refusal::Disk)) => {
                self.note_store(device, false);
                return Ok(());
            }
            pulled => pulled?,
        };
        let Reconciled { is_news, is_cut_short } = self.ledger.reconcile(device, changes, asked);
        self.change_standing(device, |standing| {
            standing.free_bytes = summary.room.core_bytes;
            standing.has_too_many_unnamed = is_cut_short;
        });
        let was_surveyed = self.ledger.holders.update(device, |record| {
            record.confirmed_at = Some(SystemTime::now().into());
            std::mem::replace(&mut record.is_surveyed, !is_cut_short)
        });
        if is_news || was_surveyed == is_cut_short {
            self.tip_memory.invalidate();
            self.net.changed();
        }
        self.note_store(device, true);
        Ok(())
    }

    /// It is remembered, because the holder may be off when this device next starts.
    fn note_store(&self, device: DeviceId, is_there: bool) {
        self.change_standing(device, |standing| standing.free_bytes *= u64::from(is_there));
        let was_there = !self.ledger.holders.update(device, |it| std::mem::replace(&mut it.is_storeless, !is_there));
        if was_there != is_there {
            self.net.changed();
        }
    }

    pub(super) fn examiner(&self, pack: PackRef, purpose: Purpose) -> Examiner<'_> {
        Examiner { remote: self, owner: self.keys.owner, pack, purpose }
    }

    /// Enters what was found about some holdings, and tells the holders of bad ones.
    pub(super) async fn record(&self, pack: PackRef, holdings: &[Holding], findings: Findings) {
        for (source, finding) in findings.iter().filter(|(_, finding)| *finding != Finding::Silent) {
            let holding = holdings.iter().find(|holding| holding.source() == *source);
            if holding.is_some_and(|&holding| self.ledger.set_damaged(pack.id, holding, *finding == Finding::Bad)) {
                self.net.changed();
            }
        }
        self.examiner(pack, Purpose::Audit).raise_doubts(&findings).await;
    }

    /// Surveys every holder that is online, and this device's own store, which other devices may have written to.
    pub async fn survey_all(self: &Arc<Self>) {
        let (store, owner, asked) = (self.store.clone(), self.keys.owner, self.ledger.tick());
        if let Ok((_, items)) = blocking(move || store.inventory(Some(owner), false)).await {
            self.ledger.reconcile(self.keys.device, by_bucket(&(0..=u8::MAX).collect::<Vec<_>>(), &items), asked);
        }
        let survey = |connection| {
            let remote = self.clone();
            async move { _ = remote.survey(&connection).await }
        };
        self.canvass(self.net.peers().into_iter().filter_map(|peer| peer.connection), survey).await;
    }

    /// Makes a call to each, and waits for those that answer in time. The others go on alone, and their members are
    /// left out until they end, so one that stalls holds nothing up twice.
    pub async fn canvass<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        connections: impl IntoIterator<Item = Arc<Connection>>,
        call: impl Fn(Arc<Connection>) -> F,
    ) {
        let prompt: Vec<_> = connections.into_iter().filter(|it| !self.is_stalling(it.device)).collect();
        let calls = prompt.into_iter().map(|connection| {
            let (remote, device, mut call) = (self.clone(), connection.device, Box::pin(call(connection)));
            async move {
                if tokio::time::timeout(PATIENCE, &mut call).await.is_err() {
                    remote.change_standing(device, |standing| standing.overdue += 1);
                    tokio::spawn(async move {
                        call.await;
                        remote.change_standing(device, |standing| standing.overdue -= 1);
                    });
                }
            }
        });
        join_all(calls.collect::<Vec<_>>()).await;
    }

    pub(super) fn is_stalling(&self, device: DeviceId) -> bool {
        self.standing(device).overdue > 0
    }
}
