//! Moves fragments' bytes: counts them, lets urgent ones go first, and keeps proactive ones within the budget.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::connection::{CallError, Exchange, PIECE_BYTES};
use crate::format::wire::{Purpose, Refusal};
use crate::policy::bucket::{Bucket, PIECE_OVERHEAD_BYTES, TRANSFER_OVERHEAD_BYTES, cost, give_way, piece_bytes};

/// The other side may have a small budget, shared among many transfers.
const PACED_PATIENCE: Duration = Duration::from_secs(600);
const PURPOSES: usize = Purpose::Proactive as usize + 1;

#[derive(Default)]
struct Direction {
    bytes: [u64; PURPOSES],
    last_moved: [Option<Instant>; PURPOSES],
    bucket: Bucket,
}

pub struct Lanes {
    /// In bytes a second, for each direction.
    pub budget: AtomicU64,
    pub keepalive_sent: AtomicU64,
    outward: Mutex<Direction>,
    inward: Mutex<Direction>,
    started: Instant,
}

impl Lanes {
    pub(super) fn new() -> Self {
        let (budget, keepalive_sent, outward, inward) = Default::default();
        Self { budget, keepalive_sent, outward, inward, started: Instant::now() }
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

    /// Pays for a proactive exchange's messages, before they are sent.
    pub async fn admit(&self, purpose: Purpose) -> Result<(), CallError> {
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
        &self,
        direction: &Mutex<Direction>,
        back: &Mutex<Direction>,
        purpose: Purpose,
        bytes: usize,
    ) -> Result<(), CallError> {
        let last_moved = direction.lock().last_moved;
        let pause = give_way(
            last_moved[..purpose as usize].iter().flatten().map(Instant::elapsed),
            purpose == Purpose::Proactive,
        );
        if !pause.is_zero() {
            sleep(pause).await;
        }
        if purpose == Purpose::Proactive {
            self.charge(back, PIECE_OVERHEAD_BYTES)?;
            sleep(self.charge(direction, cost(bytes))?).await;
        }
        Ok(())
    }

    fn count(direction: &Mutex<Direction>, purpose: Purpose, bytes: usize) {
        let mut direction = direction.lock();
        direction.bytes[purpose as usize] += bytes as u64;
        direction.last_moved[purpose as usize] = Some(Instant::now());
    }

    pub async fn send(&self, exchange: &mut Exchange, mut bytes: &[u8], purpose: Purpose) -> Result<(), CallError> {
        let mut credit = if purpose == Purpose::Proactive { 0 } else { bytes.len() };
        while !bytes.is_empty() {
            if credit == 0 {
                let mut granted = [0; 4];
                exchange.patience = PACED_PATIENCE;
                exchange.receive_bytes(&mut granted).await?;
                credit = (u32::from_le_bytes(granted) as usize).max(1);
            }
            let most = if purpose == Purpose::Proactive { piece_bytes(self.rate()?) } else { PIECE_BYTES };
            let (piece, rest) = bytes.split_at(bytes.len().min(credit).min(most));
            self.turn(&self.outward, &self.inward, purpose, piece.len()).await?;
            exchange.send_bytes(piece).await?;
            Self::count(&self.outward, purpose, piece.len());
            (bytes, credit) = (rest, credit - piece.len());
        }
        Ok(())
    }

    pub async fn receive(
        &self,
        exchange: &mut Exchange,
        length: usize,
        purpose: Purpose,
    ) -> Result<Vec<u8>, CallError> {
        let mut bytes = vec![0; length];
        let most = if purpose == Purpose::Proactive { piece_bytes(self.rate()?) } else { PIECE_BYTES };
        for piece in bytes.chunks_mut(most) {
            self.turn(&self.inward, &self.outward, purpose, piece.len()).await?;
            // Reading slowly would not do: the sender could fill every buffer on the way in one burst.
            if purpose == Purpose::Proactive {
                exchange.patience = PACED_PATIENCE;
                exchange.send_bytes(&(piece.len() as u32).to_le_bytes()).await?;
            }
            exchange.receive_bytes(piece).await?;
            Self::count(&self.inward, purpose, piece.len());
        }
        Ok(bytes)
    }
}
