//! Moves fragments' bytes: counts them, lets urgent ones go first, and keeps them within the limits and the budget.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep, timeout};

use super::address::{TransportKind, ip_of};
use super::connection::{CallError, Connection, Exchange, PIECE_BYTES};
use crate::format::wire::{Purpose, Refusal};
use crate::policy::bucket::{Bucket, PIECE_OVERHEAD_BYTES, TRANSFER_OVERHEAD_BYTES, cost, give_way, piece_bytes};
use crate::policy::delay::Governor;
use crate::runtime::Tasks;

/// What the budget allows for one side's part in a probe, with every header and acknowledgement.
pub(super) const PROBE_BYTES: u64 = 450;
/// The other side may have a small budget, shared among many transfers.
const PACED_PATIENCE: Duration = Duration::from_secs(600);
const LIMITED_RECEIVERS: usize = 2;
const HELD_RELAY_RATE: u64 = 8 << 10;
const MEASURE_DELAY_EVERY: Duration = Duration::from_millis(100);
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(2);
const PURPOSES: usize = Purpose::Proactive as usize + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outward,
    Inward,
}

impl Direction {
    fn opposite(self) -> Self {
        match self {
            Self::Outward => Self::Inward,
            Self::Inward => Self::Outward,
        }
    }
}

/// Why bulk traffic stands still.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Hold {
    #[error("bulk traffic is paused; `kithfs resume` ends that")]
    Paused,
    #[error("this connection is metered; `kithfs config set network.use_metered true` uses it all the same")]
    Metered,
}

/// The traffic in one direction.
#[derive(Default)]
struct Lane {
    bytes: [u64; PURPOSES],
    last_moved: [Option<Instant>; PURPOSES],
    /// This bucket keeps proactive repair within its budget.
    budgeted: Bucket,
    /// This one keeps all repair at the governor's rate.
    governed: Bucket,
    /// This one keeps everything within the user's limit.
    limited: Bucket,
    limit: Option<u64>,
}

#[derive(Default)]
struct RepairPace {
    governor: Governor,
    /// The governor has held a transfer back since it was last adjusted.
    is_binding: bool,
}

pub struct Lanes {
    /// The budget of proactive repair, in bytes a second for each direction.
    budget: AtomicU64,
    keepalive_sent: AtomicU64,
    pub started: Instant,
    tasks: Tasks,
    outward: Mutex<Lane>,
    inward: Mutex<Lane>,
    hold: Mutex<Option<Hold>>,
    repair_pace: Mutex<RepairPace>,
    limited_receivers: Semaphore,
}

impl Lanes {
    pub fn new(tasks: Tasks) -> Self {
        Self {
            budget: AtomicU64::new(0),
            keepalive_sent: AtomicU64::new(0),
            started: Instant::now(),
            tasks,
            outward: Mutex::default(),
            inward: Mutex::default(),
            hold: Mutex::default(),
            repair_pace: Mutex::default(),
            limited_receivers: Semaphore::new(LIMITED_RECEIVERS),
        }
    }

    fn lane(&self, direction: Direction) -> &Mutex<Lane> {
        match direction {
            Direction::Outward => &self.outward,
            Direction::Inward => &self.inward,
        }
    }

    /// With a budget of zero, proactive transfers are refused.
    pub fn set_budget(&self, bytes_per_second: u64) {
        self.budget.store(bytes_per_second, Ordering::Relaxed);
    }

    pub(super) fn set_limit(&self, direction: Direction, bytes_per_second: Option<u64>) {
        self.lane(direction).lock().limit = bytes_per_second;
    }

    pub(super) fn replace_hold(&self, hold: Option<Hold>) -> Option<Hold> {
        std::mem::replace(&mut *self.hold.lock(), hold)
    }

    pub fn hold(&self) -> Option<Hold> {
        *self.hold.lock()
    }

    pub fn is_download_limited(&self) -> bool {
        self.inward.lock().limit.is_some()
    }

    /// The bytes that were sent since the start.
    pub fn sent(&self, purpose: Purpose) -> u64 {
        self.outward.lock().bytes[purpose as usize]
    }

    pub fn received(&self, purpose: Purpose) -> u64 {
        self.inward.lock().bytes[purpose as usize]
    }

    pub fn sent_for_keepalives(&self) -> u64 {
        self.keepalive_sent.load(Ordering::Relaxed)
    }

    /// Counts what this side puts on the wire for one probe, whoever began it.
    pub(super) fn count_probe(&self, connection: &Connection) {
        let bytes = match connection.route.transport {
            // After a silence, yamux adds a ping of its own in each direction.
            TransportKind::Tcp => 360,
            TransportKind::Quic => 130,
            TransportKind::Relay => PROBE_BYTES,
        };
        self.keepalive_sent.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Refuses a transfer that is held, and pays for a proactive one's messages before they are sent.
    pub async fn admit(&self, direction: Direction, purpose: Purpose) -> Result<(), CallError> {
        self.check_hold(direction, purpose)?;
        if purpose == Purpose::Proactive {
            let outward_wait = self.charge_budget(Direction::Outward, TRANSFER_OVERHEAD_BYTES)?;
            let inward_wait = self.charge_budget(Direction::Inward, TRANSFER_OVERHEAD_BYTES)?;
            sleep(outward_wait.max(inward_wait)).await;
        }
        Ok(())
    }

    /// Under a limit, few transfers run at once, since each sender must see progress.
    pub async fn queue_to_receive(&self, purpose: Purpose) -> Option<SemaphorePermit<'_>> {
        if !self.is_download_limited() || purpose == Purpose::Proactive {
            return None;
        }
        self.limited_receivers.acquire().await.ok()
    }

    pub async fn send(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        mut bytes: &[u8],
        purpose: Purpose,
    ) -> Result<(), CallError> {
        // The receiver of a proactive transfer grants each piece.
        let mut credit = if purpose == Purpose::Proactive { 0 } else { bytes.len() };
        while !bytes.is_empty() {
            if credit == 0 {
                let mut granted = [0; 4];
                exchange.patience = PACED_PATIENCE;
                exchange.receive_bytes(&mut granted).await?;
                credit = (u32::from_le_bytes(granted) as usize).max(1);
            }
            let most = self.piece_bytes(Direction::Outward, &exchange.connection, purpose)?;
            let (piece, rest) = bytes.split_at(bytes.len().min(credit).min(most));
            self.await_turn(Direction::Outward, &exchange.connection, purpose, piece.len()).await?;
            exchange.send_bytes(piece).await?;
            self.count(Direction::Outward, purpose, piece.len());
            bytes = rest;
            credit -= piece.len();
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
            let most = self.piece_bytes(Direction::Inward, &exchange.connection, purpose)?;
            // The buffer is cleared a piece at a time, so that it is in the processor's cache when it is filled.
            let filled = bytes.len();
            bytes.resize(length.min(filled + most), 0);
            let piece = &mut bytes[filled..];
            self.await_turn(Direction::Inward, &exchange.connection, purpose, piece.len()).await?;
            // Reading slowly would not do: the sender could fill every buffer on the way in one burst.
            if purpose == Purpose::Proactive {
                exchange.patience = PACED_PATIENCE;
                exchange.send_bytes(&(piece.len() as u32).to_le_bytes()).await?;
            }
            exchange.receive_bytes(piece).await?;
            self.count(Direction::Inward, purpose, piece.len());
        }
        exchange.is_behind = false;
        Ok(bytes)
    }

    /// How long to wait after relaying some bytes. While bulk traffic is held, enough goes through to stay in touch.
    pub(super) fn charge_relayed(&self, bytes: usize) -> Duration {
        let ceiling = self.hold().map(|_| HELD_RELAY_RATE);
        let outward_wait = self.charge_limit(Direction::Outward, bytes, ceiling);
        let inward_wait = self.charge_limit(Direction::Inward, bytes, ceiling);
        outward_wait.max(inward_wait)
    }

    /// The size of the next piece suits the lowest rate that applies to it.
    fn piece_bytes(&self, direction: Direction, connection: &Connection, purpose: Purpose) -> Result<usize, CallError> {
        let governed = is_governed(connection, purpose).then(|| self.repair_pace.lock().governor.rate() / 10);
        let budget = if purpose == Purpose::Proactive { Some(self.budget_rate()?) } else { None };
        let limit = self.lane(direction).lock().limit;
        let lowest_rate = [governed, budget, limit].into_iter().flatten().min();
        Ok(lowest_rate.map_or(PIECE_BYTES, piece_bytes))
    }

    async fn await_turn(
        self: &Arc<Self>,
        direction: Direction,
        connection: &Arc<Connection>,
        purpose: Purpose,
        bytes: usize,
    ) -> Result<(), CallError> {
        self.check_hold(direction, purpose)?;
        let is_proactive = purpose == Purpose::Proactive;
        let last_moved = self.lane(direction).lock().last_moved;
        let more_urgent = last_moved[..purpose as usize].iter().flatten().map(Instant::elapsed);
        let courtesy = give_way(more_urgent, is_proactive);
        rest(courtesy).await;
        if is_proactive {
            self.charge_budget(direction.opposite(), PIECE_OVERHEAD_BYTES)?;
            sleep(self.charge_budget(direction, cost(bytes))?).await;
        }
        if is_governed(connection, purpose) {
            self.measure_delay_if_due(connection);
            rest(self.charge_governor(direction, bytes)).await;
        }
        rest(self.charge_limit(direction, bytes, None)).await;
        Ok(())
    }

    /// What a user reads was asked for, and is not held.
    fn check_hold(&self, direction: Direction, purpose: Purpose) -> Result<(), CallError> {
        let is_read_by_user = direction == Direction::Inward && purpose == Purpose::Restore;
        if self.hold().is_some() && !is_read_by_user {
            return Err(Refusal::Paused.into());
        }
        Ok(())
    }

    fn budget_rate(&self) -> Result<u64, CallError> {
        match self.budget.load(Ordering::Relaxed) {
            0 => Err(Refusal::Busy.into()),
            rate => Ok(rate),
        }
    }

    fn charge_budget(&self, direction: Direction, bytes: u64) -> Result<Duration, CallError> {
        let rate = self.budget_rate()?;
        Ok(self.lane(direction).lock().budgeted.take(bytes, rate, self.started.elapsed()))
    }

    fn charge_governor(&self, direction: Direction, bytes: usize) -> Duration {
        let mut pace = self.repair_pace.lock();
        let wait = self.lane(direction).lock().governed.take(cost(bytes), pace.governor.rate(), self.started.elapsed());
        if !wait.is_zero() {
            pace.is_binding = true;
        }
        wait
    }

    fn charge_limit(&self, direction: Direction, bytes: usize, ceiling: Option<u64>) -> Duration {
        let mut lane = self.lane(direction).lock();
        let Some(rate) = lane.limit.into_iter().chain(ceiling).min() else { return Duration::ZERO };
        let with_headers = bytes as u64 * 104 / 100;
        lane.limited.take(with_headers, rate, self.started.elapsed())
    }

    fn measure_delay_if_due(self: &Arc<Self>, connection: &Arc<Connection>) {
        let mut round_trips = connection.round_trips.lock();
        if round_trips.next_at.is_none_or(|at| at <= Instant::now()) {
            round_trips.next_at = Some(Instant::now() + LONGEST_ROUND_TRIP);
            self.tasks.spawn(self.clone().measure_delay(connection.clone()));
        }
    }

    async fn measure_delay(self: Arc<Self>, connection: Arc<Connection>) {
        let round_trip = match timeout(LONGEST_ROUND_TRIP, connection.probe()).await {
            Ok(Ok(round_trip)) => round_trip,
            // The transfer finds out by itself that the connection is lost.
            Ok(Err(_)) => return,
            Err(_) => LONGEST_ROUND_TRIP,
        };
        let mut round_trips = connection.round_trips.lock();
        round_trips.next_at = Some(Instant::now() + MEASURE_DELAY_EVERY.max(round_trip));
        let queueing = round_trips.delays.add(round_trip);
        let mut pace = self.repair_pace.lock();
        let was_binding = std::mem::take(&mut pace.is_binding);
        pace.governor.adjust(queueing, was_binding);
    }

    fn count(&self, direction: Direction, purpose: Purpose, bytes: usize) {
        let mut lane = self.lane(direction).lock();
        lane.bytes[purpose as usize] += bytes as u64;
        lane.last_moved[purpose as usize] = Some(Instant::now());
    }
}

/// Repair has no hurry that is worth a slow video call. Nothing else shares a loopback.
fn is_governed(connection: &Connection, purpose: Purpose) -> bool {
    matches!(purpose, Purpose::Repair | Purpose::Proactive)
        && !ip_of(&connection.route.address).is_some_and(|ip| ip.is_loopback())
}

/// A timer costs a millisecond, however short it is.
async fn rest(wait: Duration) {
    if !wait.is_zero() {
        sleep(wait).await;
    }
}
