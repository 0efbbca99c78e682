//! A device's line to the internet, which all of its streams share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Clone, Copy)]
pub struct LineSpeed {
    pub up_bytes_per_s: f64,
    pub down_bytes_per_s: f64,
    /// The time from the device to the middle of the network.
    pub delay: Duration,
}

impl LineSpeed {
    pub const INSTANT: Self =
        Self { up_bytes_per_s: f64::INFINITY, down_bytes_per_s: f64::INFINITY, delay: Duration::ZERO };
}

pub struct Line {
    speed: LineSpeed,
    up: Mutex<Queue>,
    down: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    busy_until: Option<Instant>,
    total_bytes: u64,
}

impl Queue {
    /// Returns when these bytes will have passed, after all that came before them.
    fn add(&mut self, bytes: usize, bytes_per_s: f64) -> Instant {
        let now = Instant::now();
        let start = self.busy_until.map_or(now, |busy_until| busy_until.max(now));
        self.total_bytes += bytes as u64;
        *self.busy_until.insert(start + Duration::from_secs_f64(bytes as f64 / bytes_per_s))
    }
}

impl Line {
    pub fn new(speed: LineSpeed) -> Self {
        Self { speed, up: Mutex::default(), down: Mutex::default() }
    }

    pub fn delay_to(&self, other: &Self) -> Duration {
        self.speed.delay + other.speed.delay
    }

    /// Returns when the last of the bytes will have left.
    pub fn send(&self, receiver: &Self, bytes: usize) -> Instant {
        let sent = self.up.lock().add(bytes, self.speed.up_bytes_per_s);
        let taken = receiver.down.lock().add(bytes, receiver.speed.down_bytes_per_s);
        sent.max(taken)
    }

    pub fn sent_bytes(&self) -> u64 {
        self.up.lock().total_bytes
    }
}
