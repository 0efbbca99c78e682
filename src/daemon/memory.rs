//! Sets glibc's allocator up for packs and fragments. With another C library it does nothing.

use std::time::Duration;

use tokio::time::sleep;

use crate::runtime::{Clock, Listener, Order, Runtime, Setback, Worker};

const GIVE_BACK_EVERY: Duration = Duration::from_secs(5);
/// An idle daemon touches fewer fresh pages than this, and they are not worth giving back.
const FEW_PAGES: u64 = 256;

/// Returns the memory that is kept to the system, after there has been work.
pub(super) struct MemoryTrimmer {
    clock: Clock,
    events: Listener,
    faults_at_last_trim: u64,
}

impl MemoryTrimmer {
    pub fn new(runtime: &Runtime) -> Self {
        Self { clock: runtime.clock, events: runtime.events.listen_with_looks(), faults_at_last_trim: 0 }
    }
}

impl Worker for MemoryTrimmer {
    const NAME: &'static str = "giving memory back";
    const ORDER: Order = Order::WaitFirst;

    async fn work(&mut self) -> Result<(), Setback> {
        self.faults_at_last_trim = page_faults();
        give_back();
        Ok(())
    }

    /// Work that emits no event is noticed after the next look at the circle, which does.
    async fn wait(&mut self) {
        sleep(self.clock.next_tick(GIVE_BACK_EVERY)).await;
        while page_faults() <= self.faults_at_last_trim + FEW_PAGES {
            self.events.next().await;
        }
    }
}

/// The process grows only by faulting pages in, whichever part of it does the work.
fn page_faults() -> u64 {
    // SAFETY: `rusage` consists of numbers, and `getrusage` only writes to the one that it is given.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        usage
    };
    usage.ru_minflt as u64
}

/// Fresh pages cost more than encrypting them, so freed buffers are kept for the next pack. Call it before any other
/// thread runs.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` only sets numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 128 << 20);
    }
}

fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes the allocator's own lock, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
