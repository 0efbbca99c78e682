//! Owns a device's tasks, and keeps slow work off the threads that serve the network.
//!
//! | Work | Start it with |
//! |---|---|
//! | It only waits, for peers, timers or events. | [`Tasks::spawn`] |
//! | It uses the disk or the processor, and waits for no other task. | [`Tasks::blocking`] |
//! | It does both, as a snapshot or a prune does. | [`Tasks::job`] |
//!
//! No work blocks on a future, so all three can also run on one thread.

#![expect(clippy::disallowed_methods, reason = "this is where tasks are started")]

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

#[cfg(any(test, feature = "simulation"))]
use super::processor::Processor;

#[derive(Clone)]
enum Executor {
    Threads(Handle),
    #[cfg(any(test, feature = "simulation"))]
    OneThread(Processor),
}

#[derive(Clone)]
pub struct Tasks {
    executor: Executor,
    stopping: CancellationToken,
}

/// The result of a task. Dropping it lets the task go on alone.
pub struct Task<T>(Option<JoinHandle<Option<T>>>);

impl Tasks {
    pub fn on_threads(threads: Handle) -> Self {
        Self { executor: Executor::Threads(threads), stopping: CancellationToken::new() }
    }

    #[cfg(test)]
    pub fn on_one_thread() -> Self {
        Self::on_processor(Processor::new(std::time::Duration::ZERO, 0, tracing::Dispatch::default()))
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn on_processor(processor: Processor) -> Self {
        Self { executor: Executor::OneThread(processor), stopping: CancellationToken::new() }
    }

    /// A group of tasks that can be stopped by itself, and that also stops with this one.
    pub fn group(&self) -> Self {
        Self { executor: self.executor.clone(), stopping: self.stopping.child_token() }
    }

    /// Ends every task and job of the group where it next waits.
    pub fn stop(&self) {
        self.stopping.cancel();
    }

    pub fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> Task<T> {
        let work = self.stopping.clone().run_until_cancelled_owned(work).in_current_span();
        Task(Some(match &self.executor {
            Executor::Threads(threads) => threads.spawn(work),
            #[cfg(any(test, feature = "simulation"))]
            Executor::OneThread(processor) => processor.spawn(work),
        }))
    }

    pub fn blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Task<T> {
        let span = Span::current();
        let work = move || Some(span.in_scope(work));
        Task(Some(match &self.executor {
            Executor::Threads(threads) => threads.spawn_blocking(work),
            #[cfg(any(test, feature = "simulation"))]
            Executor::OneThread(processor) => processor.spawn(processor.await_disk().map(|()| work())),
        }))
    }

    /// The work gets a thread to itself, so it may use the disk directly. Its future need not be `Send`. Whatever
    /// reads a tree of a snapshot is not, and so the compiler keeps it out of `spawn`.
    pub fn job<T: Send + 'static>(&self, work: impl AsyncFnOnce() -> T + Send + 'static) -> Task<T> {
        let stopping = self.stopping.clone();
        let span = Span::current();
        let start = move || stopping.run_until_cancelled_owned(Box::pin(async { work().await })).instrument(span);
        Task(Some(match &self.executor {
            Executor::Threads(threads) => {
                let driver = threads.clone();
                threads.spawn_blocking(move || driver.block_on(start()))
            }
            #[cfg(any(test, feature = "simulation"))]
            Executor::OneThread(processor) => processor.spawn(start()),
        }))
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(handle) = &mut self.0 else { return Poll::Pending };
        let ended = ready!(handle.poll_unpin(context));
        self.0 = None;
        match ended.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(Some(result)) => Poll::Ready(result),
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The device is stopping, and whoever waits for this task is stopped as well.
            Ok(None) | Err(Err(_)) => Poll::Pending,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test(flavor = "local", start_paused = true)]
    async fn stopping_a_group_ends_its_tasks_and_jobs_and_no_others() {
        let tasks = Tasks::on_one_thread();
        let group = tasks.group();
        let after_a_day = async |done: oneshot::Sender<()>| {
            tokio::time::sleep(Duration::from_secs(86_400)).await;
            done.send(()).unwrap();
        };
        let (task, of_task) = oneshot::channel();
        let (job, of_job) = oneshot::channel();
        let (other, of_other) = oneshot::channel();
        group.spawn(async move { after_a_day(task).await });
        group.job(async move || after_a_day(job).await);
        tasks.job(async move || after_a_day(other).await);
        tokio::task::yield_now().await;
        group.stop();
        assert!(of_task.await.is_err());
        assert!(of_job.await.is_err());
        assert!(of_other.await.is_ok());
    }
}
