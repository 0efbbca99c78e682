//! The tokio runtime of the commands that need one, and the one place where a command waits for it.

use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use crate::runtime::{IDLE_TICK, Runtime};

/// Trees are walked by recursion, down to `MAX_DEPTH`. Only the part of a stack that is used costs memory.
pub const STACK_BYTES: usize = 64 << 20;

/// The threads of one idle tick serve the next, so they are not ended and started again each time.
const KEEP_THREADS_FOR: Duration = IDLE_TICK.saturating_mul(2);

/// Runs `work` on the calling thread. The tasks that it starts go on afterwards, on the process's one tokio runtime.
#[expect(clippy::disallowed_methods, reason = "a command's main thread waits here")]
pub fn run_async<T>(work: impl AsyncFnOnce(&Runtime) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let threads = threads()?;
    let runtime = Runtime::system(threads.clone());
    threads.block_on(work(&runtime))
}

/// The threads are never stopped. That would wait for uploads, which resume by themselves at the next start.
fn threads() -> io::Result<Handle> {
    static THREADS: OnceLock<tokio::runtime::Runtime> = OnceLock::new();
    if let Some(threads) = THREADS.get() {
        return Ok(threads.handle().clone());
    }
    let threads = Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_BYTES)
        .thread_keep_alive(KEEP_THREADS_FOR)
        .build()?;
    Ok(THREADS.get_or_init(|| threads).handle().clone())
}
