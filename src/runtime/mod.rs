//! What a device takes from the machine that runs it: the wall clock, randomness and tasks.
//!
//! Each is handed to the parts that use it, so that a test can run several devices on one thread, each with its own
//! clock and seed. `clippy.toml` keeps the global ones out. Monotonic time is `tokio::time::Instant` everywhere, which
//! such a test pauses together with the timers.

mod backoff;
#[cfg(any(test, feature = "simulation"))]
mod baseline;
mod clock;
mod events;
mod pause;
#[cfg(any(test, feature = "simulation"))]
mod processor;
mod progress;
mod random;
mod tasks;
mod wiring;
mod worker;

pub use self::backoff::Backoff;
#[cfg(any(test, feature = "simulation"))]
pub use self::baseline::Baseline;
#[cfg(any(test, feature = "simulation"))]
pub use self::clock::SimulatedClock;
pub use self::clock::{Clock, IDLE_TICK};
pub use self::events::{Event, Events, Listener, changed};
pub use self::pause::{pause, pause_since};
#[cfg(any(test, feature = "simulation"))]
pub use self::processor::Processor;
pub use self::progress::{Meter, Progress, report};
pub use self::random::Random;
pub use self::tasks::{Task, Tasks};
pub(crate) use self::wiring::{share, wire};
pub use self::worker::{LONGEST_BACKOFF_FOR_HOLDERS, Order, Setback, Worker, WorkerState, Workers};

#[derive(Clone)]
pub struct Runtime {
    pub clock: Clock,
    pub random: Random,
    pub tasks: Tasks,
    pub events: Events,
}

impl Runtime {
    /// The real clock, the system's randomness, and the threads of a tokio runtime.
    pub fn system(threads: tokio::runtime::Handle) -> Self {
        Self {
            clock: Clock::System,
            random: Random::system(),
            tasks: Tasks::on_threads(threads),
            events: Events::default(),
        }
    }

    /// For `#[tokio::test(flavor = "local", start_paused = true)]`. A test that spawns nothing needs no tokio runtime.
    #[cfg(test)]
    pub fn simulated(seed: u64) -> Self {
        Self {
            clock: Clock::simulated(),
            random: Random::seeded(seed),
            tasks: Tasks::on_one_thread(),
            events: Events::default(),
        }
    }
}
