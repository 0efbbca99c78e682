//! The record of this device's own comings and goings, which says how far its view of the others can be trusted.

use std::io;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::disk::rows::{Rows, Table};
use crate::format::tree::Time;
use crate::policy::Probability;
use crate::policy::election::Fitness;
use crate::policy::failure::HORIZON;
use crate::policy::presence::Presence;

/// A look that comes this much later than planned means that this process stood still.
const LATE: Duration = Duration::from_secs(3);
/// A device counts as reachable for this much running time after another one connected to it.
const REACHABLE_FOR: Duration = Duration::from_secs(14 * 86_400);

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    presence: Presence,
    /// Only this device's own availability rests on the wall clock: nothing else tells how long it was off.
    last_look: Option<Time>,
    reachable_for: Duration,
    fitness: Fitness,
}

pub struct OwnPresence {
    stored: Stored,
    last_look: Instant,
    /// When this device started, or last slept or was cut off.
    awake_since: Instant,
    /// When a member of another cluster last answered.
    visited_at: Option<Instant>,
}

impl OwnPresence {
    pub fn load(rows: &Rows) -> io::Result<Self> {
        let stored = rows.get(&Table::OwnPresence.key(&[]))?.unwrap_or_default();
        Ok(Self { stored, last_look: Instant::now(), awake_since: Instant::now(), visited_at: None })
    }

    pub fn save(&self, rows: &mut Rows) {
        rows.put(Table::OwnPresence.key(&[]), &self.stored);
    }

    /// Adds the time since the last look, and returns how much of it this device spent watching.
    pub fn look(&mut self, now: SystemTime, planned: Duration, acquaintances: usize) -> Duration {
        let passed = self.last_look.elapsed();
        let passed_by_wall = self.passed_by_wall(now).unwrap_or(passed).min(HORIZON);
        self.last_look = Instant::now();
        self.stored.last_look = Some(now.into());

        let has_slept = passed.max(passed_by_wall) > planned + LATE;
        let watched = if has_slept { Duration::ZERO } else { passed };
        if has_slept {
            self.interrupt_watch();
            self.stored.presence.observe(false, passed_by_wall);
        } else {
            self.stored.presence.observe(true, passed);
        }
        let stored = &mut self.stored;
        stored.reachable_for = stored.reachable_for.saturating_sub(watched);
        let is_reachable = !stored.reachable_for.is_zero();
        stored.fitness =
            stored.fitness.next(is_reachable, stored.presence.availability(), stored.presence.observed, acquaintances);
        watched
    }

    fn passed_by_wall(&self, now: SystemTime) -> Option<Duration> {
        now.duration_since(self.stored.last_look?.into()).ok()
    }

    pub fn is_look_overdue(&self, now: SystemTime, planned: Duration) -> bool {
        let passed_by_wall = self.passed_by_wall(now).unwrap_or_default();
        self.last_look.elapsed().max(passed_by_wall) > planned + LATE
    }

    pub fn interrupt_watch(&mut self) {
        self.awake_since = Instant::now();
    }

    pub fn watched(&self) -> Duration {
        self.awake_since.elapsed()
    }

    pub fn note_reachable(&mut self) {
        self.stored.reachable_for = REACHABLE_FOR;
    }

    pub fn note_visit(&mut self) {
        self.visited_at = Some(Instant::now());
    }

    pub fn has_visited_within(&self, span: Duration) -> bool {
        self.visited_at.is_some_and(|at| at.elapsed() < span)
    }

    pub fn fitness(&self) -> Fitness {
        self.stored.fitness
    }

    pub fn availability(&self) -> Probability {
        self.stored.presence.availability()
    }
}
