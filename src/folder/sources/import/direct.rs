//! Ships a large import's chunks straight to holders, so that they never touch the local disk.
//!
//! This is a job of its own, which gives the folder's turn up when the import stalls on its source or on the kernel.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use crate::folder::error::Result;
use crate::folder::snapshot::Readiness;
use crate::folder::turn::Turns;
use crate::format::tree::Slice;
use crate::policy::eviction::reason;
use crate::policy::local_copy::Reason;
use crate::policy::room::Admission;
use crate::repository::check::Prover;
use crate::repository::holders::HolderStatus;
use crate::repository::write::{MAX_UNSETTLED_ITEMS, Shipment, Shipper};
use crate::runtime::{Meter, Task, Tasks};
use crate::volume::Volume;

const BATCH_BYTES: usize = 256 << 10;
const BATCH_CHUNKS: usize = 256;
const BATCHES_QUEUED: usize = 8;
/// Snapshots wait for about this long at most.
const LONGEST_TURN: Duration = Duration::from_secs(30);
const LONGEST_STALL: Duration = Duration::from_secs(3);

/// Chunks, each after its offset in its file.
type Batch = Vec<(u64, Vec<u8>)>;
/// The chunks that are safe, in the order in which they were sent.
type Stored = Mutex<VecDeque<(u64, Slice)>>;

#[derive(new)]
pub struct DirectUploader {
    volume: Arc<Volume>,
    holders: Arc<HolderStatus>,
    shipper: Arc<Shipper>,
    prover: Arc<Prover>,
    turns: Arc<Turns>,
    readiness: Arc<Readiness>,
    tasks: Tasks,
}

impl DirectUploader {
    pub fn start(self: &Arc<Self>, meter: Meter) -> DirectUpload {
        let (sender, batches) = mpsc::channel(BATCHES_QUEUED);
        let stored = Arc::<Stored>::default();
        let this = self.clone();
        let filled = stored.clone();
        let job = self.tasks.job(async move || this.ship_all(batches, &filled, &meter).await);
        DirectUpload { open: Some((sender, job)), has_given_up: false, batch: Vec::new(), batch_bytes: 0, stored }
    }

    /// Returns whether all is safe. If not, the import goes on through the local disk, and a round reports the cause.
    async fn ship_all(&self, mut batches: mpsc::Receiver<Batch>, stored: &Stored, meter: &Meter) -> bool {
        while let Some(first) = batches.recv().await {
            let _turn = tokio::select! {
                turn = self.turns.take() => turn,
                () = meter.closed() => return false,
            };
            match self.ship(first, &mut batches, stored).await {
                Ok(true) => {}
                outcome => {
                    tracing::debug!(error = ?outcome.err(), "the import goes on through the local disk");
                    return false;
                }
            }
        }
        true
    }

    /// Ships for one turn. Returns whether all that it shipped is safe.
    async fn ship(&self, first: Batch, batches: &mut mpsc::Receiver<Batch>, stored: &Stored) -> Result<bool> {
        let outlook = self.holders.outlook();
        // Never writing a local copy is the same as dropping it.
        let reason = reason(&self.volume.space()?, Reason::Unasked);
        if !self.readiness.can_upload_in_full(&outlook) || !self.prover.begin(reason).are_possible() {
            return Ok(false);
        }
        let mut shipment = self.shipper.begin(outlook, Admission::Ordinary, Default::default());
        let shipped = fill_and_settle(&mut shipment, first, batches).await;
        shipment.close().await;
        let shipped = shipped?;

        let proven = self.prover.begin(reason).droppable(shipped.iter().map(|(_, slice)| slice.chunk)).await?;
        let safe = shipped.iter().take_while(|(_, slice)| proven.contains(&slice.chunk)).count();
        stored.lock().extend(&shipped[..safe]);
        Ok(safe == shipped.len())
    }
}

async fn fill_and_settle(
    shipment: &mut Shipment<'_>,
    first: Batch,
    batches: &mut mpsc::Receiver<Batch>,
) -> Result<Vec<(u64, Slice)>> {
    let started = Instant::now();
    let mut shipped = Vec::new();
    let mut batch = first;
    loop {
        for (offset, chunk) in batch {
            shipped.push((offset, Slice::whole(shipment.put_data(&chunk).await?, chunk.len())));
        }
        if shipped.len() >= MAX_UNSETTLED_ITEMS || started.elapsed() >= LONGEST_TURN {
            break;
        }
        let Ok(Some(next)) = timeout(LONGEST_STALL, batches.recv()).await else { break };
        batch = next;
    }
    shipment.settle().await?;
    Ok(shipped)
}

/// The import's end of a direct upload.
pub struct DirectUpload {
    open: Option<(mpsc::Sender<Batch>, Task<bool>)>,
    has_given_up: bool,
    batch: Batch,
    batch_bytes: usize,
    stored: Arc<Stored>,
}

impl DirectUpload {
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn has_ended_well(&self) -> bool {
        !self.is_open() && !self.has_given_up
    }

    pub fn stored_chunks(&self) -> usize {
        self.stored.lock().len()
    }

    /// Takes up to `most` of the oldest chunks that are safe.
    pub fn take(&self, most: usize) -> Vec<(u64, Slice)> {
        let mut stored = self.stored.lock();
        let count = most.min(stored.len());
        stored.drain(..count).collect()
    }

    pub async fn send(&mut self, offset: u64, chunk: &[u8]) {
        self.batch.push((offset, chunk.to_vec()));
        self.batch_bytes += chunk.len();
        let is_full = self.batch_bytes >= BATCH_BYTES || self.batch.len() >= BATCH_CHUNKS;
        if is_full && !self.flush().await {
            self.close().await;
        }
    }

    /// Returns false if the job has given up.
    async fn flush(&mut self) -> bool {
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        match &self.open {
            _ if batch.is_empty() => true,
            Some((sender, _)) => sender.send(batch).await.is_ok(),
            None => false,
        }
    }

    /// Returns once no more will be stored.
    pub async fn close(&mut self) {
        self.flush().await;
        if let Some((sender, job)) = self.open.take() {
            drop(sender);
            self.has_given_up = !job.await;
        }
    }
}
