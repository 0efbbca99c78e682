//! Sends a range of a fragment, or a proof of it, to a member that asks.

use std::ops::Range;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::cluster::transfer_budget::TransferBudget;
use crate::format::inventory::FragmentName;
use crate::format::pack::MAX_PACK;
use crate::format::wire::{Evidence, Purpose, Refusal, Response};
use crate::net::connection::{CallError, Exchange};
use crate::net::lanes::{Direction, Lanes};
use crate::runtime::Tasks;
use crate::store::fragments::Store;

pub struct Wanted {
    pub fragment: FragmentName,
    pub range: Range<u32>,
    pub evidence: Evidence,
    pub purpose: Purpose,
}

pub struct Sender {
    pub(super) lanes: Arc<Lanes>,
    pub(super) store: Arc<Store>,
    pub(super) proving: Arc<Semaphore>,
    pub(super) budget: TransferBudget,
    pub(super) tasks: Tasks,
}

impl Sender {
    /// `share` is the asker's part of this device's memory.
    pub async fn send(&self, exchange: &mut Exchange, share: &TransferBudget, wanted: Wanted) -> Result<(), CallError> {
        let Wanted { fragment, range, evidence, purpose } = wanted;
        if range.is_empty() || range.end as usize > MAX_PACK {
            return Err(Refusal::Invalid.into());
        }
        let read = async {
            self.lanes.admit(Direction::Outward, purpose).await?;
            let length = range.len() as u32;
            let of_asker = share.take(length, purpose).await;
            let of_device = self.budget.take(length, purpose).await;
            let _proving = if evidence == Evidence::Proof { self.proving.acquire().await.ok() } else { None };
            let store = self.store.clone();
            let (label, bytes) = self.tasks.blocking(move || store.get(fragment, &range, evidence)).await?;
            Ok::<_, CallError>((label, bytes, [of_asker, of_device]))
        };
        let (label, bytes, _memory) = exchange.working(read).await??;
        exchange.send(&Response::Fragment { label, length: bytes.len() as u32 }).await?;
        self.lanes.send(exchange, &bytes, purpose).await
    }
}
