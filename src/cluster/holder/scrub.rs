//! Reads the store slowly, a part at a time, and marks what no longer matches its label.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;

use crate::circle::Peers;
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::format::inventory::{FragmentName, Rank};
use crate::runtime::{Order, Setback, Tasks, Worker, pause};
use crate::settings::Settings;
use crate::store::fragments::Store;

/// The whole store is read in this time, or sooner if it is small.
const PERIOD: Duration = Duration::from_secs(30 * 86_400);
/// A machine that is on only briefly gets its turn too.
const FIRST_AFTER: Duration = Duration::from_secs(300);
const LEAST_BYTES_PER_ROUND: u64 = 128 << 20;
/// Opening a file costs about as much as reading this much of it.
const LEAST_BYTES_PER_FRAGMENT: u64 = 16 << 10;
const BYTES_PER_S: f64 = 20e6;

pub struct Scrubber {
    pub(super) peers: Arc<Peers>,
    pub(super) store: Arc<Store>,
    pub(super) db: Arc<Db<Rows>>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
}

impl Worker for Scrubber {
    const NAME: &'static str = "scrubbing";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        let store = self.store.clone();
        let list = move || store.rescanned_inventory(None).map(|(_, items)| (items, store.stored_bytes(None)));
        let Ok((mut items, stored_bytes)) = self.tasks.blocking(list).await else { return Ok(()) };
        let key = Table::Scrub.key(&[]);
        let last: Option<FragmentName> = self.db.lock().get(&key)?;
        let next = items.partition_point(|item| Some(item.name) <= last);
        items.rotate_left(next);
        let share = self.settings.borrow().audit_interval.div_duration_f64(PERIOD);
        let mut left_bytes = LEAST_BYTES_PER_ROUND.max((stored_bytes as f64 * share) as u64);
        for item in items.into_iter().filter(|item| item.rank != Rank::Damaged) {
            let store = self.store.clone();
            let check = move || store.check(item.name).map_or(0, |(_, bytes)| bytes.len() as u64);
            let bytes = self.tasks.blocking(check).await.max(LEAST_BYTES_PER_FRAGMENT);
            self.db.lock().put(key.clone(), &item.name);
            sleep(Duration::from_secs_f64(bytes as f64 / BYTES_PER_S)).await;
            let Some(rest) = left_bytes.checked_sub(bytes) else { break };
            left_bytes = rest;
        }
        Ok(())
    }

    async fn wait(&mut self) {
        let longest = if self.peers.watched() < FIRST_AFTER { FIRST_AFTER } else { Duration::MAX };
        pause(&self.settings, |settings| settings.audit_interval.min(longest)).await;
    }
}
