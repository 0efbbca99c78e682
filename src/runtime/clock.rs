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
    /// It showed `wall` at the moment `started`, and follows tokio's time.
    #[cfg(test)]
    Simulated {
        wall: SystemTime,
        started: tokio::time::Instant,
    },
}

impl Clock {
    #[cfg(test)]
    pub fn simulated() -> Self {
        let wall = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        Self::Simulated { wall, started: tokio::time::Instant::now() }
    }

    /// The wall clock may be wrong, and may jump either way. It orders nothing.
    pub fn now(&self) -> SystemTime {
        match self {
            Self::System => SystemTime::now(),
            #[cfg(test)]
            Self::Simulated { wall, started } => *wall + started.elapsed(),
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
            #[cfg(test)]
            Self::Simulated { started, .. } => started.elapsed(),
        }
    }
}
