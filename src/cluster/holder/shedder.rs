//! Keeps the store within the settings, and its disk above the floor.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::sync::{Mutex, watch};
use tokio::time::sleep;

use super::evictor::Evictor;
use super::hand_over::FragmentMover;
use crate::cluster::election::{Changes, Election};
use crate::format::inventory::{FragmentName, Item, Rank};
use crate::format::wire::Refusal;
use crate::runtime::{Backoff, Meter, Setback, Tasks, Worker, changed, report};
use crate::settings::Settings;
use crate::store::fragments::Store;

/// Each try reads every fragment that should go, and asks the circle about it.
const LONGEST_PAUSE_WHILE_STUCK: Duration = Duration::from_secs(4 * 3600);

pub struct Shedder {
    pub(super) store: Arc<Store>,
    pub(super) evictor: Arc<Evictor>,
    /// A command and the worker take turns with it, so that no fragment is moved twice.
    pub(super) mover: Mutex<FragmentMover>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
}

impl Shedder {
    /// How much is held beyond the offer, or beyond owners' shares. It may read the store, so it blocks.
    pub fn excess_bytes(&self) -> u64 {
        let settings = self.settings.borrow().clone();
        self.store.excess_bytes(&settings)
    }

    /// Evicts spare fragments, then hands over core ones. Returns the bytes that nobody would take.
    pub async fn shed(&self, meter: &Meter) -> u64 {
        let mover = self.mover.lock().await;
        let total = self.with_store(Store::excess_bytes).await;
        let show = async |doing| {
            let left = self.with_store(Store::excess_bytes).await;
            report(meter, doing, total.saturating_sub(left), total);
        };
        while self.evict_if_overfull().await {
            show("dropping spare fragments").await;
        }
        for Item { name, rank, .. } in self.with_store(in_order_of_leaving).await {
            if self.with_store(move |store, settings| store.is_over(name.owner, settings)).await {
                show("moving fragments to other holders").await;
                if let Err(refusal) = self.give_up(&mover, name, rank).await {
                    tracing::debug!(pack = %name.pack, "a fragment was not removed: {refusal}");
                }
            }
        }
        self.with_store(Store::excess_bytes).await
    }

    /// Returns whether a spare fragment has gone.
    async fn evict_if_overfull(&self) -> bool {
        self.with_store(is_overfull).await && self.evictor.evict_one().await.is_ok()
    }

    /// A disk that has become tight cannot wait for the next try to hand fragments over.
    async fn relieve_disk_every(&self, interval: Duration) {
        loop {
            sleep(interval).await;
            while self.with_store(|store, _| store.is_disk_tight()).await && self.evictor.evict_one().await.is_ok() {}
        }
    }

    async fn give_up(&self, mover: &FragmentMover, name: FragmentName, rank: Rank) -> Result<(), Refusal> {
        if rank == Rank::Core
            && let Err(error) = mover.hand_over(name).await
        {
            tracing::debug!(pack = %name.pack, "a core fragment was not handed over: {error}");
            // Handing over may have found it damaged, and then it may go anyway.
            return self.evictor.evict(name).await;
        }
        self.with_store(move |store, _| store.rerank(name, &[rank], None)).await
    }

    async fn with_store<T: Send + 'static>(&self, work: impl FnOnce(&Store, &Settings) -> T + Send + 'static) -> T {
        let store = self.store.clone();
        let settings = self.settings.borrow().clone();
        self.tasks.blocking(move || work(&store, &settings)).await
    }
}

fn is_overfull(store: &Store, settings: &Settings) -> bool {
    store.is_disk_tight() || store.stored_bytes(None) > settings.offer_bytes
}

/// Core fragments go last, and large ones before small ones. There are none if nothing has to go.
fn in_order_of_leaving(store: &Store, settings: &Settings) -> Vec<Item> {
    if store.excess_bytes(settings) == 0 {
        return Vec::new();
    }
    let (_, mut items) = store.known_inventory(None).unwrap_or_default();
    items.sort_by_cached_key(|item| (item.rank == Rank::Core, Reverse(item.pack.map(|pack| pack.fragment_length()))));
    items
}

pub struct OfferKeeper {
    pub(super) shedder: Arc<Shedder>,
    pub(super) election: Arc<Election>,
    pub(super) settings: watch::Receiver<Settings>,
    /// While nobody takes some fragments, any change among the members is a reason to try again.
    pub(super) stuck_until: Option<Changes>,
    pub(super) while_stuck: Backoff,
}

impl Worker for OfferKeeper {
    const NAME: &'static str = "keeping within the offer";

    async fn work(&mut self) -> Result<(), Setback> {
        let changes = self.election.changes();
        self.settings.mark_unchanged();
        let left_bytes = self.shedder.shed(&Meter::default()).await;
        self.stuck_until = (left_bytes > 0).then_some(changes);
        if left_bytes == 0 {
            self.while_stuck.reset();
        }
        Ok(())
    }

    async fn wait(&mut self) {
        let heartbeat = self.settings.borrow().heartbeat;
        let pause = self.while_stuck.next_pause(heartbeat, LONGEST_PAUSE_WHILE_STUCK);
        tokio::select! {
            () = sleep(pause) => {}
            () = self.shedder.relieve_disk_every(heartbeat), if pause > heartbeat => {}
            () = changed(&mut self.settings) => self.while_stuck.reset(),
            Some(()) = OptionFuture::from(self.stuck_until.as_mut().map(Changes::next)) => {}
        }
    }
}
