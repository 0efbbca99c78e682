//! The wall clock, and the clock that goes on while the machine sleeps.

#![expect(clippy::disallowed_methods, reason = "this is where the system's clocks are read")]

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

use crate::format::tree::Time;

/// Whatever no event reports is looked for this often, all at the same moment.
pub const IDLE_TICK: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Clock {
    System,
    #[cfg(any(test, feature = "simulation"))]
    Simulated(&'static SimulatedClock),
}

/// A clock that follows tokio's time.
#[cfg(any(test, feature = "simulation"))]
pub struct SimulatedClock {
    started: tokio::time::Instant,
    /// How far the wall clock is ahead of the true time, if it was ever set.
    error_s: parking_lot::Mutex<Option<i64>>,
}

#[cfg(any(test, feature = "simulation"))]
impl SimulatedClock {
    /// This is years ahead, so that every time which the real kernel gives to a file is long ago.
    const START_S: i64 = 2_500_000_000;

    /// The clock is never freed, so that a [`Clock`] can be copied.
    pub fn new() -> &'static Self {
        Box::leak(Box::new(Self { started: tokio::time::Instant::now(), error_s: parking_lot::Mutex::default() }))
    }

    pub fn set_error(&self, error_s: i64) {
        *self.error_s.lock() = Some(error_s);
    }

    pub fn is_wrong(&self) -> bool {
        self.error_s.lock().is_some_and(|error_s| error_s != 0)
    }

    pub fn was_ever_wrong(&self) -> bool {
        self.error_s.lock().is_some()
    }

    fn now(&self) -> SystemTime {
        let start = Time { seconds: Self::START_S + self.error_s.lock().unwrap_or_default(), nanos: 0 };
        SystemTime::from(start) + self.started.elapsed()
    }
}

impl Clock {
    #[cfg(test)]
    pub fn simulated() -> Self {
        Self::Simulated(SimulatedClock::new())
    }

    /// The wall clock may be wrong, and may jump either way. It orders nothing.
    pub fn now(&self) -> SystemTime {
        match self {
            Self::System => SystemTime::now(),
            #[cfg(any(test, feature = "simulation"))]
            Self::Simulated(clock) => clock.now(),
        }
    }

    /// The wall clock, as times are stored.
    pub fn time(&self) -> Time {
        self.now().into()
    }

    /// How far a moment is from now, either way, so that a clock which was set back makes nothing look fresh.
    pub fn age_of(&self, moment: Time) -> Duration {
        self.now().duration_since(moment.into()).unwrap_or_else(|ahead| ahead.duration())
    }

    /// Unlike an `Instant`, this counts the time in which the machine slept.
    pub fn since_boot(&self) -> Duration {
        self.read(ClockId::Boottime)
    }

    /// The time to the next multiple of `period`. Timers that use it fire together, so an idle daemon wakes seldom.
    pub fn next_tick(&self, period: Duration) -> Duration {
        let into_period_ns = self.read(ClockId::Monotonic).as_nanos() % period.as_nanos();
        period - Duration::from_nanos(into_period_ns as u64)
    }

    fn read(&self, id: ClockId) -> Duration {
        match self {
            Self::System => Duration::try_from(clock_gettime(id)).unwrap_or_default(),
            #[cfg(any(test, feature = "simulation"))]
            Self::Simulated(clock) => clock.started.elapsed(),
        }
    }
}
