//! Tells systemd how the daemon is. Without systemd, none of it does anything.

use sd_notify::NotifyState;
use tokio::time::sleep;

use super::circle_workers::CircleWatcher;
use crate::control::{Alerts, WorkerStates};
use crate::folder::Committing;
use crate::runtime::{Worker, Workers};

/// Between them, these take the disks and the locks that all other workers need.
const VITAL: [&str; 3] = [Committing::NAME, CircleWatcher::NAME, Alerts::NAME];

/// A slow piece of work has the period from the last look before it began, so the looks must be close together.
const LOOKS_PER_PERIOD: u32 = 20;

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("systemd was not notified: {error}");
    }
}

pub fn report_ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

pub fn report_status(status: &str) {
    notify(&[NotifyState::Status(status)]);
}

pub fn report_stopping() {
    notify(&[NotifyState::Stopping]);
}

/// A vital worker that hangs starves the watchdog, and systemd then restarts the daemon.
pub async fn feed_watchdog(workers: Workers) {
    let Some(period) = sd_notify::watchdog_enabled() else { return };
    let mut before = workers.states();
    loop {
        sleep(period / LOOKS_PER_PERIOD).await;
        let now = workers.states();
        match stuck_worker(&before, &now) {
            None => notify(&[NotifyState::Watchdog]),
            Some(name) => tracing::debug!("the watchdog is not fed, because {name} has not moved"),
        }
        before = now;
    }
}

fn stuck_worker(before: &WorkerStates, now: &WorkerStates) -> Option<&'static str> {
    VITAL.into_iter().find(|name| match (before.get(name), now.get(name)) {
        (Some(before), Some(now)) => now.is_working && now.rounds == before.rounds,
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::WorkerState;

    #[test]
    fn only_a_vital_worker_that_stays_in_one_round_is_stuck() {
        let idle = |name, rounds| WorkerStates::from([(name, WorkerState { rounds, ..WorkerState::default() })]);
        let working = |name, rounds| {
            WorkerStates::from([(name, WorkerState { is_working: true, rounds, ..WorkerState::default() })])
        };
        let vital = Alerts::NAME;
        assert_eq!(stuck_worker(&idle(vital, 1), &idle(vital, 1)), None);
        assert_eq!(stuck_worker(&working(vital, 1), &working(vital, 2)), None);
        assert_eq!(stuck_worker(&working(vital, 1), &working(vital, 1)), Some(vital));
        assert_eq!(stuck_worker(&working("uploading", 1), &working("uploading", 1)), None);
    }
}
