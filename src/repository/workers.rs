//! The repository's background work.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use derive_new::new;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::error::RepositoryError;
use super::history::{Claims, HealthCheck};
use super::holders::Surveyor;
use super::index::{Database, Index, Sorting};
use super::write::{TopUp, Urgency};
use crate::runtime::{Backoff, Clock, LONGEST_BACKOFF_FOR_HOLDERS, Listener, Order, Setback, Tasks, Worker};
use crate::settings::Settings;

const SURVEY_EVERY: Duration = Duration::from_secs(3600);
const LOOK_EVERY: Duration = Duration::from_secs(60);
/// Events come in bursts, and a pass looks at every pack.
const TOP_UP_REST: Duration = Duration::from_millis(200);
/// This is long enough for a recovery to fetch a few files first.
const SORT_AFTER: Duration = Duration::from_secs(30);

/// Says whether a master is at work, and can be left to repair.
pub type HasMaster = Box<dyn Fn() -> bool + Send + Sync>;

#[derive(new)]
pub struct ToppingUp {
    top_up: Arc<TopUp>,
    database: Database,
    has_master: HasMaster,
    settings: watch::Receiver<Settings>,
    events: Listener,
    clock: Clock,
    #[new(default)]
    has_news: bool,
    /// A pack that cannot be topped up may cost a download at each try.
    #[new(default)]
    without_news: Backoff,
}

impl Worker for ToppingUp {
    const NAME: &'static str = "topping up";
    const LONGEST_BACKOFF: Duration = LONGEST_BACKOFF_FOR_HOLDERS;

    async fn work(&mut self) -> Result<(), Setback> {
        self.events.clear();
        let outcome = self.top_up.run(Urgency::Background { has_master: &self.has_master }).await;
        // This saves what surveys and challenges have found out. A mere tick leaves the disk at rest.
        if std::mem::take(&mut self.has_news) {
            self.database.commit().await?;
        }
        match outcome {
            Ok(()) => Ok(()),
            Err(RepositoryError::Waiting(wait)) => Err(Setback::Blocked(wait.into())),
            Err(error) => Err(Setback::Failed(error.into())),
        }
    }

    async fn wait(&mut self) {
        let heartbeat = self.settings.borrow().heartbeat;
        let period = self.without_news.next_pause(heartbeat.min(LOOK_EVERY), heartbeat);
        tokio::select! {
            () = self.events.next() => {
                self.has_news = true;
                self.without_news.reset();
                sleep(TOP_UP_REST).await;
            }
            () = sleep(self.clock.next_tick(period)) => {}
        }
    }
}

/// Surveys the holders every hour, and more often while a pack is short.
#[derive(new)]
pub struct Surveying {
    surveyor: Arc<Surveyor>,
    health: Arc<HealthCheck>,
    claims: Arc<Claims>,
    clock: Clock,
    /// A pack can be short for weeks, and each survey makes every holder list its disk.
    #[new(default)]
    while_short: Backoff,
}

impl Surveying {
    /// Only the wall clock goes on while the machine sleeps.
    fn is_due(&self, surveyed_at: Instant, by_wall: SystemTime, pause_while_short: Duration) -> bool {
        let is_recent_by_wall = self.clock.now().duration_since(by_wall).is_ok_and(|age| age < SURVEY_EVERY);
        if surveyed_at.elapsed() >= SURVEY_EVERY || !is_recent_by_wall {
            return true;
        }
        surveyed_at.elapsed() >= pause_while_short && !self.health.now().is_ok_and(|health| !health.is_short())
    }
}

impl Worker for Surveying {
    const NAME: &'static str = "asking the holders";

    async fn work(&mut self) -> Result<(), Setback> {
        // A state that was rolled back or cloned hears of a claim in its name that is not its own.
        self.claims.renew()?;
        self.surveyor.survey_all().await;
        // The wait takes a health that cannot be worked out for a reason to survey, and this reports it.
        if !self.health.now()?.is_short() {
            self.while_short.reset();
        }
        Ok(())
    }

    async fn wait(&mut self) {
        let surveyed_at = Instant::now();
        let by_wall = self.clock.now();
        let pause_while_short = self.while_short.next_pause(LOOK_EVERY, LONGEST_BACKOFF_FOR_HOLDERS);
        sleep(LOOK_EVERY).await;
        while !self.is_due(surveyed_at, by_wall, pause_while_short) {
            sleep(self.clock.next_tick(LOOK_EVERY)).await;
        }
    }
}

#[derive(new)]
pub struct SortingIndex {
    index: Arc<Index>,
    tasks: Tasks,
}

impl Worker for SortingIndex {
    const NAME: &'static str = "sorting the index";
    const ORDER: Order = Order::WaitFirst;

    async fn wait(&mut self) {
        // The index outlives this receiver, and after the time-out the sorting is due in any case.
        let mut sorting = self.index.sorting();
        drop(sorting.wait_for(|&now| now != Sorting::Done).await);
        drop(timeout(SORT_AFTER, sorting.wait_for(|&now| now == Sorting::Pressing)).await);
    }

    async fn work(&mut self) -> Result<(), Setback> {
        let index = self.index.clone();
        Ok(self.tasks.blocking(move || index.sort()).await?)
    }
}
