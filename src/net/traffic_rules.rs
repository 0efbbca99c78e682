//! Sets the lanes' limits and hold from the settings, the time of day, a pause and a metered connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use tokio::sync::watch;

use super::lanes::{Direction, Hold, Lanes};
use crate::disk::db::Db;
use crate::disk::rows::{Rows, Table};
use crate::format::tree::Time;
use crate::runtime::{Clock, Event, Events};
use crate::settings::Settings;

const END_OF_TIME: Time = Time { seconds: i64::MAX, nanos: 0 };

pub struct TrafficRules {
    lanes: Arc<Lanes>,
    db: Arc<Db<Rows>>,
    settings: watch::Receiver<Settings>,
    clock: Clock,
    events: Events,
    is_metered: AtomicBool,
}

impl TrafficRules {
    pub(super) fn new(
        lanes: Arc<Lanes>,
        db: Arc<Db<Rows>>,
        settings: watch::Receiver<Settings>,
        clock: Clock,
        events: Events,
    ) -> Self {
        Self { lanes, db, settings, clock, events, is_metered: AtomicBool::new(false) }
    }

    /// Holds bulk traffic for a time, until further notice (`Duration::MAX`), or no longer (zero). The caller commits.
    pub fn pause(&self, duration: Duration) {
        let end = self.clock.now().checked_add(duration).map_or(END_OF_TIME, Time::from);
        let until = if duration.is_zero() { None } else { Some(end) };
        self.db.lock().put(Table::Pause.key(&[]), &until);
        self.apply();
    }

    /// The next [`apply`](Self::apply) acts on this.
    pub(super) fn set_metered(&self, is_metered: bool) {
        self.is_metered.store(is_metered, Ordering::Relaxed);
    }

    /// Brings the lanes in line with the rules as they are now.
    pub fn apply(&self) {
        let settings = self.settings.borrow().clone();
        let minute = self.minute_of_day();
        self.lanes.set_limit(Direction::Outward, settings.upload_limit.at(minute));
        self.lanes.set_limit(Direction::Inward, settings.download_limit.at(minute));
        let hold = if self.pause_end().is_some() {
            Some(Hold::Paused)
        } else if self.is_metered.load(Ordering::Relaxed) && !settings.uses_metered {
            Some(Hold::Metered)
        } else {
            None
        };
        if self.lanes.replace_hold(hold) != hold {
            tracing::debug!(?hold, "the hold on bulk traffic has changed");
            self.events.emit(Event::Settings);
        }
    }

    /// How long until a pause ends, or until the next minute if a limit depends on the time of day.
    pub(super) fn time_to_next_change(&self) -> Duration {
        let now = self.clock.time();
        let mut wait = Duration::MAX;
        match self.pause_end() {
            Some(end) if end != END_OF_TIME => {
                wait = SystemTime::from(end).duration_since(now.into()).unwrap_or_default()
            }
            // The pause has ended since the rules were last applied.
            None if self.lanes.hold() == Some(Hold::Paused) => return Duration::ZERO,
            _ => {}
        }
        let settings = self.settings.borrow();
        let mut rules = settings.upload_limit.0.iter().chain(&settings.download_limit.0);
        if rules.any(|(_, hours)| hours.is_some()) {
            wait = wait.min(Duration::from_secs(60 - now.seconds.rem_euclid(60) as u64));
        }
        wait
    }

    /// When the pause ends, if there is one now. A row that cannot be read counts as none, so that the backup goes on.
    fn pause_end(&self) -> Option<Time> {
        let Ok(Some(Some(end))) = self.db.lock().get::<Option<Time>>(&Table::Pause.key(&[])) else { return None };
        (end > self.clock.time()).then_some(end)
    }

    fn minute_of_day(&self) -> u16 {
        let Ok(now) = jiff::ZonedDateTime::try_from(self.clock.now()) else { return 0 };
        now.hour() as u16 * 60 + now.minute() as u16
    }
}
