//! The tokio runtime of the commands that need one, and the one place where a command waits for it.

use std::io;

use tokio::runtime::{Builder, Handle};

use crate::runtime::Runtime;

/// Trees are walked by recursion, down to `MAX_DEPTH`. Only the part of a stack that is used costs memory.
pub const STACK_BYTES: usize = 64 << 20;

/// Starts a runtime, and runs `work` on the calling thread. The tasks that it starts go on afterwards.
#[expect(clippy::disallowed_methods, reason = "a command's main thread waits here")]
pub fn run_async<T>(work: impl AsyncFnOnce(&Runtime) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let threads = start_threads()?;
    let runtime = Runtime::system(threads.clone());
    threads.block_on(work(&runtime))
}

/// The threads are never stopped. That would wait for uploads, which resume by themselves at the next start.
fn start_threads() -> io::Result<Handle> {
    let threads = Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    Ok(Box::leak(Box::new(threads)).handle().clone())
}
