//! Moves fragments' bytes: counts them, lets urgent ones go first, and keeps them within the limits and the budget.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};

use super::address::ip_of;
use super::connection::{CallError, Connection, Exchange, PIECE_BYTES};
use crate::format::wire::{Purpose, Refusal};
use crate::policy::bucket::{Bucket, PIECE_OVERHEAD_BYTES, TRANSFER_OVERHEAD_BYTES, cost, give_way, piece_bytes};
use crate::policy::delay::{Delays, Governor};

/// The other side may have a small budget, shared among many transfers.
const PACED_PATIENCE: Duration = Duration::from_secs(600);
const LIMITED_RECEIVERS: usize = 2;
const HELD_RELAY_RATE: u64 = 8 << 10;
const SOUND_EVERY: Duration = Duration::from_millis(100);
const LONGEST_SOUNDING: Duration = Duration::from_secs(2);
const PURPOSES: usize = Purpose::Proactive as usize + 1;

#[derive(Default)]
struct Direction {
    bytes: [u64; PURPOSES],
    last_moved: [Option<Instant>; PURPOSES],
    /// For proactive repair, for all repair, and for everything.
    bucket: Bucket,
    governed: Bucket,
    limited: Bucket,
    limit: Option<u64>,
}

/// Why bulk traffic stands still.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Hold {
    #[error("bulk traffic is paused; `kithfs resume` ends that")]
    Paused,
    #[error("this connection is metered; `kithfs config set network.use_metered true` uses it all the same")]
    Metered,
}

/// The round trips that are measured on a connection while it carries repair.
#[derive(Default)]
pub(super) struct Sounding {
    delays: Delays,
    next_at: Option<Instant>,
}

pub struct Lanes {
    /// In bytes a second, for each direction.
    pub budget: AtomicU64,
    pub keepalive_sent: AtomicU64,
    outward: Mutex<Direction>,
    inward: Mutex<Direction>,
    pub started: Instant,
    hold: Mutex<Option<Hold>>,
    /// With whether it has held a transfer back since it was last adjusted.
    governor: Mutex<(Governor, bool)>,
    limited_receivers: Semaphore,
}

impl Lanes {
    pub(super) fn new() -> Self {
        let (budget, keepalive_sent, outward, inward, hold, governor) = Default::default();
        let limited_receivers = Semaphore::new(LIMITED_RECEIVERS);
        Self { budget, keepalive_sent, outward, inward, started: Instant::now(), hold, governor, limited_receivers }
    }

    /// Returns whether the hold has changed.
    pub(super) fn set(&self, [upload, download]: [Option<u64>; 2], hold: Option<Hold>) -> bool {
        (self.outward.lock().limit, self.inward.lock().limit) = (upload, download);
        std::mem::replace(&mut *self.hold.lock(), hold) != hold
    }

    pub fn hold(&self) -> Option<Hold> {
        *self.hold.lock()
    }

    pub fn is_download_limited(&self) -> bool {
        self.inward.lock().limit.is_some()
    }

    /// Under a limit, few transfers run at once: each sender must see progress.
    pub async fn queue_to_receive(&self, purpose: Purpose) -> Option<SemaphorePermit<'_>> {
        let queues = self.is_download_limited() && purpose != Purpose::Proactive;
        if queues { self.limited_receivers.acquire().await.ok() } else { None }
    }

    fn limit(&self, direction: &Mutex<Direction>, bytes: usize, ceiling: Option<u64>) -> Duration {
        let mut direction = direction.lock();
        let rate = direction.limit.into_iter().chain(ceiling).min();
        rate.map_or(Duration::ZERO, |rate| {
            direction.limited.take(bytes as u64 * 104 / 100, rate, self.started.elapsed())
        })
    }

    /// How long to wait after relaying some bytes. While bulk traffic is held, enough goes through to stay in touch.
    pub(super) fn relay(&self, bytes: usize) -> Duration {
        let ceiling = self.hold().map(|_| HELD_RELAY_RATE);
        self.limit(&self.outward, bytes, ceiling).max(self.limit(&self.inward, bytes, ceiling))
    }

    /// Repair has no hurry that is worth a slow video call. Nothing else shares a loopback.
    fn is_governed(connection: &Connection, purpose: Purpose) -> bool {
        matches!(purpose, Purpose::Repair | Purpose::Proactive)
            && !ip_of(&connection.route.address).is_some_and(|ip| ip.is_loopback())
    }

    /// Measures the delay now and then, and returns how long a piece must wait for its sake.
    fn govern(self: &Arc<Self>, direction: &Mutex<Direction>, connection: &Arc<Connection>, bytes: usize) -> Duration {
        let mut sounding = connection.sounding.lock();
        if sounding.next_at.is_none_or(|at| at <= Instant::now()) {
            sounding.next_at = Some(Instant::now() + LONGEST_SOUNDING);
            let (lanes, connection) = (self.clone(), connection.clone());
            tokio::spawn(async move {
                let round_trip =
                    timeout(LONGEST_SOUNDING, connection.probe()).await.unwrap_or(Ok(LONGEST_SOUNDING)).ok()?;
                let (mut sounding, (governor, is_binding)) = (connection.sounding.lock(), &mut *lanes.governor.lock());
                sounding.next_at = Some(Instant::now() + SOUND_EVERY.max(round_trip));
                governor.adjust(sounding.delays.add(round_trip), std::mem::take(is_binding));
                Some(())
            });
        }
        let (governor, is_binding) = &mut *self.governor.lock();
        let wait = direction.lock().governed.take(cost(bytes), governor.rate(), self.started.elapsed());
        *is_binding |= !wait.is_zero();
        wait
    }

    fn piece_bytes(
        &self,
        direction: &Mutex<Direction>,
        connection: &Connection,
        purpose: Purpose,
    ) -> Result<usize, CallError> {
        let governed = Self::is_governed(connection, purpose).then(|| self.governor.lock().0.rate() / 10);
        let budget = (purpose == Purpose::Proactive).then(|| self.rate()).transpose()?;
        Ok([governed, budget, direction.lock().limit].into_iter().flatten().min().map_or(PIECE_BYTES, piece_bytes))
    }

    /// What a user reads is asked for, and is not held.
    fn check_hold(&self, is_outward: bool, purpose: Purpose) -> Result<(), CallError> {
        let is_held = self.hold().is_some() && (is_outward || purpose != Purpose::Restore);
        if is_held { Err(Refusal::Paused.into()) } else { Ok(()) }
    }

    /// Since the start.
    pub fn sent(&self, purpose: Purpose) -> u64 {
        self.outward.lock().bytes[purpose as usize]
    }

    pub fn received(&self, purpose: Purpose) -> u64 {
        self.inward.lock().bytes[purpose as usize]
    }

    fn rate(&self) -> Result<u64, CallError> {
        Some(self.budget.load(Ordering::Relaxed)).filter(|&rate| rate > 0).ok_or(Refusal::Busy.into())
    }

    fn charge(&self, direction: &Mutex<Direction>, bytes: u64) -> Result<Duration, CallError> {
        Ok(direction.lock().bucket.take(bytes, self.rate()?, self.started.elapsed()))
    }

    /// Refuses a transfer that is held, and pays for a proactive one's messages before they are sent.
    pub async fn admit(&self, is_outward: bool, purpose: Purpose) -> Result<(), CallError> {
        self.check_hold(is_outward, purpose)?;
        if purpose == Purpose::Proactive {
            sleep(
                self.charge(&self.outward, TRANSFER_OVERHEAD_BYTES)?
                    .max(self.charge(&self.inward, TRANSFER_OVERHEAD_BYTES)?),
            )
            .await;
        }
        Ok(())
    }

    async fn turn(
        self: &Arc<Self>,
        is_outward: bool,
        connection: &Arc<Connection>,
        purpose: Purpose,
        bytes: usize,
    ) -> Result<(), CallError> {
        self.check_hold(is_outward, purpose)?;
        let [direction, back] = if is_outward { [&self.outward, &self.inward] } else { [&self.inward, &self.outward] };
        let last_moved = direction.lock().last_moved;
        let pause = give_way(
            last_moved[..purpose as usize].iter().flatten().map(Instant::elapsed),
            purpose == Purpose::Proactive,
        );
        rest(pause).await;
        if purpose == Purpose::Proactive {
            self.charge(back, PIECE_OVERHEAD_BYTES)?;
            sleep(self.charge(direction, cost(bytes))?).await;
        }
        if Self::is_governed(connection, purpose) {
            rest(self.govern(direction, connection, bytes)).await;
        }
        rest(self.limit(direction, bytes, None)).await;
        Ok(())
    }

    fn count(direction: &Mutex<Direction>, purpose: Purpose, bytes: usize) {
        let mut direction = direction.lock();
        direction.bytes[purpose as usize] += bytes as u64;
        direction.last_moved[purpose as usize] = Some(Instant::now());
    }

    pub async fn send(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        mut bytes: &[u8],
        purpose: Purpose,
    ) -> Result<(), CallError> {
        let mut credit = if purpose == Purpose::Proactive { 0 } else { bytes.len() };
        while !bytes.is_empty() {
            if credit == 0 {
                let mut granted = [0; 4];
                exchange.patience = PACED_PATIENCE;
                exchange.receive_bytes(&mut granted).await?;
                credit = (u32::from_le_bytes(granted) as usize).max(1);
            }
            let most = self.piece_bytes(&self.outward, &exchange.connection, purpose)?;
            let (piece, rest) = bytes.split_at(bytes.len().min(credit).min(most));
            self.turn(true, &exchange.connection, purpose, piece.len()).await?;
            exchange.send_bytes(piece).await?;
            Self::count(&self.outward, purpose, piece.len());
            (bytes, credit) = (rest, credit - piece.len());
        }
        Ok(())
    }

    pub async fn receive(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        length: usize,
        purpose: Purpose,
    ) -> Result<Vec<u8>, CallError> {
        let mut bytes = Vec::with_capacity(length);
        exchange.is_behind = true;
        while bytes.len() < length {
            let most = self.piece_bytes(&self.inward, &exchange.connection, purpose)?;
            // Cleared a piece at a time, it is in the processor's cache when it is filled.
            let filled = bytes.len();
            bytes.resize(length.min(filled + most), 0);
            let piece = &mut bytes[filled..];
            self.turn(false, &exchange.connection, purpose, piece.len()).await?;
            // Reading slowly would not do: the sender could fill every buffer on the way in one burst.
            if purpose == Purpose::Proactive {
                exchange.patience = PACED_PATIENCE;
                exchange.send_bytes(&(piece.len() as u32).to_le_bytes()).await?;
            }
            exchange.receive_bytes(piece).await?;
            Self::count(&self.inward, purpose, piece.len());
        }
        exchange.is_behind = false;
        Ok(bytes)
    }
}

/// A timer costs a millisecond, however short it is.
async fn rest(wait: Duration) {
    if !wait.is_zero() {
        sleep(wait).await;
    }
}
