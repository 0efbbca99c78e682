//! The owner's side of the circle: what it stored there, and what each holder says that it has.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::blocking;
use super::ledger::Ledger;
use super::place::Prepared;
use super::reader::Caches;
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::format::head::Head;
use crate::format::ids::{DeviceId, PackId};
use crate::format::keys::Keys;
use crate::format::record::Signed;
use crate::format::wire::{MAX_INVENTORY_PAGE, Refusal, Request, Response};
use crate::net::Net;
use crate::net::connection::{CallError, Connection};
use crate::settings::Settings;
use crate::store::fragments::Store;
use crate::store::heads::Heads;

const MAX_INVENTORY_PAGES: usize = 128;
const SURVEY_PATIENCE: Duration = Duration::from_secs(10);

/// What this run has learned about one holder.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// Zero also after a failed upload, until the next survey.
    pub free_bytes: u64,
    pub has_no_store: bool,
    /// It was slow or wrong, so it is asked last for a while.
    pub shunned_at: Option<Instant>,
}

pub struct Remote {
    pub keys: Arc<Keys>,
    pub net: Arc<Net>,
    pub ledger: Ledger,
    pub heads: Heads,
    pub store: Arc<Store>,
    pub settings: watch::Receiver<Settings>,
    pub(super) runtime: tokio::runtime::Handle,
    pub(super) caches: Caches,
    /// Packs that some holders already have fragments of. Sealing their chunks again would waste those.
    pub(super) unplaced: Mutex<Vec<Arc<Prepared>>>,
    pub(super) topping_up: tokio::sync::Mutex<()>,
    pub(super) cataloguing: tokio::sync::Mutex<()>,
    standings: Mutex<HashMap<DeviceId, Standing>>,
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
            ledger: Ledger::open(db.clone())?,
            heads: Heads(db),
            runtime: tokio::runtime::Handle::current(),
            caches: Caches::new(cache),
            unplaced: Mutex::default(),
            topping_up: Default::default(),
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

    /// Asks a holder what it has of this owner's, and how much more it takes.
    pub async fn survey(&self, connection: &Arc<Connection>) -> Result<(), CallError> {
        let (device, asked) = (connection.device, self.ledger.tick());
        let (known, mut listed) = (self.ledger.inventory_digest(device), HashSet::new());
        let mut after: Option<PackId> = None;
        for _ in 0..MAX_INVENTORY_PAGES {
            let request = Request::Inventory { known, after };
            let (free_bytes, page) = match connection.open(&request, SURVEY_PATIENCE).await?.answer().await {
                Ok(Response::Inventory { free_bytes, fragments }) => (Some(free_bytes), fragments),
                Err(CallError::Refused(Refusal::NoStore | Refusal::Disk)) => (None, None),
                other => return Err(other.err().unwrap_or(CallError::UNEXPECTED)),
            };
            if let Some(page) = &page {
                after = page.last().map(|(pack, _)| *pack);
                listed.extend(page.iter().copied());
                if page.len() >= MAX_INVENTORY_PAGE {
                    continue;
                }
            }
            let mut is_news = page.is_some() && self.ledger.reconcile(device, listed, asked);
            is_news |= self.ledger.note(|notes| free_bytes.is_some() && notes.surveyed.insert(device));
            is_news |= self.change_standing(device, |standing| {
                standing.free_bytes = free_bytes.unwrap_or_default();
                std::mem::replace(&mut standing.has_no_store, free_bytes.is_none()) != free_bytes.is_none()
            });
            if is_news {
                self.net.changed();
            }
            return Ok(());
        }
        Err(CallError::UNEXPECTED)
    }

    /// Surveys every holder that is online, and this device's own store, which other devices may have written to.
    pub async fn survey_all(&self) {
        let (store, owner, asked) = (self.store.clone(), self.keys.owner, self.ledger.tick());
        if let Ok(listed) = blocking(move || store.inventory(owner)).await {
            self.ledger.reconcile(self.keys.device, listed.into_iter().collect(), asked);
        }
        let online: Vec<_> = self.net.peers().into_iter().filter_map(|peer| peer.connection).collect();
        join_all(online.iter().map(|connection| self.survey(connection))).await;
    }
}
