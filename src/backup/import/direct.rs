//! Ships a large import's chunks straight to holders, so that they never touch the local disk.
//!
//! It has a thread of its own, which gives the uploader's turn up when the import stalls on its source or the kernel.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::backup::ledger::PackState;
use crate::backup::prover::Prover;
use crate::backup::reader::Kind;
use crate::backup::shipment::{MAX_UNSETTLED_ITEMS, Shipment};
use crate::backup::uploader::Uploader;
use crate::backup::{Meter, Result};
use crate::format::tree::Slice;
use crate::policy::local_copy::Reason;

const PARCEL_BYTES: usize = 256 << 10;
const PARCEL_CHUNKS: usize = 256;
const PARCELS_QUEUED: usize = 8;
/// Snapshots wait for about this long at most.
const LONGEST_TURN: Duration = Duration::from_secs(30);
const LONGEST_STALL: Duration = Duration::from_secs(3);

/// Chunks, each with its offset in its file.
type Parcel = Vec<(u64, Vec<u8>)>;
/// The chunks that are safe, in the order in which they were sent.
type Stored = Mutex<VecDeque<(u64, Slice)>>;

pub struct Direct {
    /// None once it is closed.
    line: Option<(SyncSender<Parcel>, JoinHandle<bool>)>,
    has_given_up: bool,
    parcel: Parcel,
    parcel_bytes: usize,
    stored: Arc<Stored>,
}

impl Direct {
    pub fn start(uploader: Arc<Uploader>, meter: Meter) -> io::Result<Self> {
        let ((sender, parcels), stored) = (sync_channel(PARCELS_QUEUED), Arc::<Stored>::default());
        let kept = stored.clone();
        // Whatever stops it, the import goes on through the local disk, and the next round reports the cause.
        let ship_all =
            move || parcels.iter().all(|first| matches!(ship(&uploader, &meter, first, &parcels, &kept), Ok(true)));
        let line = Some((sender, std::thread::Builder::new().spawn(ship_all)?));
        Ok(Self { line, has_given_up: false, parcel: Vec::new(), parcel_bytes: 0, stored })
    }

    pub fn is_open(&self) -> bool {
        self.line.is_some()
    }

    pub fn has_ended_well(&self) -> bool {
        !self.is_open() && !self.has_given_up
    }

    pub fn stored_chunks(&self) -> usize {
        self.stored.lock().len()
    }

    /// Up to `most` of the oldest.
    pub fn take(&self, most: usize) -> Vec<(u64, Slice)> {
        let mut stored = self.stored.lock();
        let count = most.min(stored.len());
        stored.drain(..count).collect()
    }

    pub fn send(&mut self, offset: u64, chunk: &[u8]) {
        self.parcel.push((offset, chunk.to_vec()));
        self.parcel_bytes += chunk.len();
        if (self.parcel_bytes >= PARCEL_BYTES || self.parcel.len() >= PARCEL_CHUNKS) && !self.post() {
            self.close();
        }
    }

    fn post(&mut self) -> bool {
        let parcel = std::mem::take(&mut self.parcel);
        self.parcel_bytes = 0;
        parcel.is_empty() || self.line.as_ref().is_some_and(|(sender, _)| sender.send(parcel).is_ok())
    }

    /// Returns once no more will be stored.
    pub fn close(&mut self) {
        self.post();
        if let Some((sender, thread)) = self.line.take() {
            drop(sender);
            self.has_given_up = !thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
    }
}

/// Takes one turn. Returns whether all that it shipped is safe.
fn ship(
    uploader: &Uploader,
    meter: &Meter,
    first: Parcel,
    parcels: &Receiver<Parcel>,
    stored: &Stored,
) -> Result<bool> {
    let remote = &uploader.folder.remote;
    let turn = remote.runtime.block_on(async {
        tokio::select! { turn = uploader.turn.lock() => Some(turn), () = meter.closed() => None }
    });
    let Some(_turn) = turn else { return Ok(false) };
    remote.require_unheld().and_then(|()| remote.require_bases())?;
    let (outlook, started) = (remote.outlook(), Instant::now());
    let has_holders = remote.takers(&outlook, &PackState::default(), 0).len() >= outlook.plan.data.total.into();
    if !has_holders || remote.exclusion().is_some() || !remote.unplaced.lock().is_empty() {
        return Ok(false);
    }
    // Never writing a local copy is the same as dropping it.
    let reason = if uploader.folder.volume.space()?.is_tight() { Reason::TightDisk } else { Reason::Unasked };
    if !Prover::new(remote, reason).is_of_use() {
        return Ok(false);
    }
    let (mut shipment, mut shipped, mut next) = (Shipment::new(remote, outlook), Vec::new(), Some(first));
    while let Some(parcel) = next {
        for (offset, chunk) in parcel {
            shipped.push((offset, Slice::whole(shipment.put(&chunk, Kind::Data)?, chunk.len())));
        }
        let goes_on = shipped.len() < MAX_UNSETTLED_ITEMS && started.elapsed() < LONGEST_TURN;
        next = goes_on.then(|| parcels.recv_timeout(LONGEST_STALL).ok()).flatten();
    }
    shipment.settle()?;
    let proven = Prover::new(remote, reason).droppable(shipped.iter().map(|(_, slice)| slice.chunk))?;
    let safe = shipped.iter().take_while(|(_, slice)| proven.contains(&slice.chunk)).count();
    stored.lock().extend(&shipped[..safe]);
    Ok(safe == shipped.len())
}
