//! The processor of a simulated machine, which runs all of its tasks on the present thread.

use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tracing::Dispatch;
use tracing::instrument::WithSubscriber;

use super::random::Random;

#[derive(Default)]
enum State {
    #[default]
    Running,
    /// It has the tasks that wanted to run meanwhile.
    Frozen(Vec<Waker>),
    Halted,
}

#[derive(Clone)]
pub struct Processor {
    state: Arc<Mutex<State>>,
    slowest_disk: Duration,
    random: Random,
    log: Dispatch,
}

impl Processor {
    /// Blocking work waits a random time up to `slowest_disk`, so that each seed has another order of tasks.
    pub fn new(slowest_disk: Duration, seed: u64, log: Dispatch) -> Self {
        Self { state: Arc::default(), slowest_disk, random: Random::seeded(seed), log }
    }

    /// No task runs until `thaw`. Time goes on meanwhile, as it does for a process that is stopped.
    pub fn freeze(&self) {
        let mut state = self.state.lock();
        if matches!(*state, State::Running) {
            *state = State::Frozen(Vec::new());
        }
    }

    pub fn thaw(&self) {
        self.enter(State::Running);
    }

    /// Each task is dropped when it next wakes, without taking another step.
    pub fn halt(&self) {
        self.enter(State::Halted);
    }

    fn enter(&self, state: State) {
        let before = std::mem::replace(&mut *self.state.lock(), state);
        if let State::Frozen(waiting) = before {
            waiting.into_iter().for_each(Waker::wake);
        }
    }

    pub fn is_frozen(&self) -> bool {
        matches!(*self.state.lock(), State::Frozen(_))
    }

    pub(super) fn spawn<T: 'static>(&self, work: impl Future<Output = Option<T>> + 'static) -> JoinHandle<Option<T>> {
        let state = self.state.clone();
        let mut work = work.with_subscriber(self.log.clone()).boxed_local();
        tokio::task::spawn_local(std::future::poll_fn(move |context| {
            match &mut *state.lock() {
                State::Running => {}
                State::Frozen(waiting) => {
                    waiting.push(context.waker().clone());
                    return Poll::Pending;
                }
                State::Halted => return Poll::Ready(None),
            }
            work.poll_unpin(context)
        }))
    }

    pub(super) fn await_disk(&self) -> impl Future<Output = ()> + use<> {
        // Most work is quick, and a little takes long.
        let delay = self.slowest_disk.mul_f64(self.random.value::<f64>().powi(4));
        async move {
            if delay >= Duration::from_millis(1) {
                tokio::time::sleep(delay).await;
            }
        }
    }
}
