//! Background work. A worker alternates between working and waiting for a reason to, and backs off after a failure.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;
use tracing::Instrument;

use super::backoff::Backoff;
use super::events::Events;
use super::tasks::Tasks;

const SHORTEST_BACKOFF: Duration = Duration::from_millis(200);
/// Each try of work that needs the holders costs them too, and an event tells of nearly all that could help it.
pub const LONGEST_BACKOFF_FOR_HOLDERS: Duration = Duration::from_secs(15 * 60);

/// What a worker begins with, at the start and after a setback. Only more work clears a setback from its state, so
/// `WaitFirst` does not suit a worker whose work others may do meanwhile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    WorkFirst,
    WaitFirst,
}

/// Why a piece of work was not done. Either way it is tried again.
pub enum Setback {
    /// It needs something that passes by itself, such as a holder that is off.
    Blocked(anyhow::Error),
    Failed(anyhow::Error),
}

impl From<std::io::Error> for Setback {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.into())
    }
}

pub trait Worker: Send + 'static {
    /// What it does. `status` says "… is failing" of it.
    const NAME: &'static str;
    const ORDER: Order = Order::WorkFirst;
    const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

    fn work(&mut self) -> impl Future<Output = Result<(), Setback>> + Send;

    /// Returns when there may be more to do.
    fn wait(&mut self) -> impl Future<Output = ()> + Send;

    /// Returns when someone wants the work so much that a back-off should end.
    fn urged(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }
}

#[derive(Clone, Debug, Default)]
pub struct WorkerState {
    pub is_working: bool,
    /// How often it has ended a piece of work, well or not.
    pub rounds: u64,
    /// Why the last piece of work was blocked, if it was.
    pub obstacle: Option<String>,
    /// Why the last piece of work failed, if it did.
    pub failure: Option<String>,
}

#[derive(Clone)]
pub struct Workers {
    tasks: Tasks,
    events: Events,
    states: Arc<Mutex<BTreeMap<&'static str, WorkerState>>>,
}

impl Workers {
    pub fn new(tasks: &Tasks, events: &Events) -> Self {
        Self { tasks: tasks.group(), events: events.clone(), states: Arc::default() }
    }

    pub fn start<W: Worker>(&self, worker: W) {
        self.update::<W>(|_| {});
        let span = tracing::debug_span!(parent: None, "worker", name = W::NAME);
        self.tasks.spawn(self.clone().supervise(worker).instrument(span));
    }

    /// No worker begins anything after this. A job that one has started runs to its end.
    pub fn stop(&self) {
        self.tasks.stop();
    }

    pub fn states(&self) -> BTreeMap<&'static str, WorkerState> {
        self.states.lock().clone()
    }

    fn update<W: Worker>(&self, change: impl FnOnce(&mut WorkerState)) {
        change(self.states.lock().entry(W::NAME).or_default());
    }

    async fn supervise<W: Worker>(self, mut worker: W) {
        let mut backoff = Backoff::default();
        let mut listener = self.events.listen();
        loop {
            if W::ORDER == Order::WaitFirst {
                worker.wait().await;
            }
            listener.clear();
            self.update::<W>(|state| state.is_working = true);
            let setback = worker.work().await.err();
            self.record::<W>(setback.as_ref());
            match setback {
                None => {
                    backoff.reset();
                    if W::ORDER == Order::WorkFirst {
                        worker.wait().await;
                    }
                    continue;
                }
                // Its own attempts to reach holders emit events, which are no reason to try again.
                Some(Setback::Blocked(_)) => listener.clear(),
                Some(Setback::Failed(_)) => {}
            }
            tokio::select! {
                () = sleep(backoff.next_pause(SHORTEST_BACKOFF, W::LONGEST_BACKOFF)) => {}
                () = worker.urged() => {}
                () = listener.next() => sleep(SHORTEST_BACKOFF).await,
            }
        }
    }

    /// A cause is logged once, however often it comes again.
    fn record<W: Worker>(&self, setback: Option<&Setback>) {
        let (obstacle, failure) = match setback {
            None => (None, None),
            Some(Setback::Blocked(cause)) => (Some(format!("{cause:#}")), None),
            Some(Setback::Failed(cause)) => (None, Some(format!("{cause:#}"))),
        };
        self.update::<W>(|state| {
            if let Some(cause) = obstacle.as_ref().filter(|_| obstacle != state.obstacle) {
                tracing::debug!("{} is waiting: {cause}", W::NAME);
            }
            if let Some(cause) = failure.as_ref().filter(|_| failure != state.failure) {
                tracing::warn!("{} failed: {cause}", W::NAME);
            }
            *state = WorkerState { is_working: false, rounds: state.rounds + 1, obstacle, failure };
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fails three times, and then has nothing more to do.
    struct Flaky(u32);

    impl Worker for Flaky {
        const NAME: &'static str = "flaking";

        async fn work(&mut self) -> Result<(), Setback> {
            self.0 += 1;
            if self.0 <= 3 { Err(Setback::Failed(anyhow::anyhow!("attempt {}", self.0))) } else { Ok(()) }
        }

        async fn wait(&mut self) {
            std::future::pending().await
        }
    }

    #[tokio::test(flavor = "local", start_paused = true)]
    async fn a_failure_shows_until_the_work_succeeds_and_the_pauses_double() {
        let workers = Workers::new(&Tasks::on_one_thread(), &Events::default());
        workers.start(Flaky(0));
        sleep(SHORTEST_BACKOFF * 6).await;
        assert_eq!(workers.states()["flaking"].failure.as_deref(), Some("attempt 3"));
        sleep(SHORTEST_BACKOFF * 2).await;
        let state = &workers.states()["flaking"];
        assert_eq!((state.rounds, state.failure.as_deref()), (4, None));
    }

    #[tokio::test(flavor = "local", start_paused = true)]
    async fn a_stopped_worker_begins_nothing() {
        let workers = Workers::new(&Tasks::on_one_thread(), &Events::default());
        workers.start(Flaky(0));
        sleep(SHORTEST_BACKOFF / 2).await;
        workers.stop();
        sleep(Flaky::LONGEST_BACKOFF).await;
        assert_eq!(workers.states()["flaking"].rounds, 1);
    }
}
