//! The intervals that follow from the settings, and a timer that follows the settings as they change.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::runtime::changed;
use crate::settings::Settings;

/// Changes to a store within this time make one heartbeat.
pub const HEARTBEAT_DELAY: Duration = Duration::from_millis(500);
const LONGEST_SETTLE: Duration = Duration::from_secs(60);
/// A pack's fragments land seconds apart, however short the heartbeat is.
const LEAST_FRESH: Duration = Duration::from_secs(5);

/// How often a device notes who is there.
pub fn look_interval(settings: &Settings) -> Duration {
    (settings.typical_downtime.min(settings.heartbeat) / 4).clamp(Duration::from_millis(200), Duration::from_secs(60))
}

/// How long a change in who is online must last before the master changes.
pub fn settle(settings: &Settings) -> Duration {
    settings.heartbeat.min(LONGEST_SETTLE)
}

/// How long a new pack is left to its owner.
pub fn fresh_for(settings: &Settings) -> Duration {
    settle(settings).max(LEAST_FRESH)
}

/// Returns once an interval has passed since `start`. A change of the settings changes the interval at once.
pub async fn pause_since(
    start: Instant,
    settings: &watch::Receiver<Settings>,
    interval: impl Fn(&Settings) -> Duration,
) {
    let mut settings = settings.clone();
    loop {
        let left = interval(&settings.borrow_and_update()).saturating_sub(start.elapsed());
        if timeout(left, changed(&mut settings)).await.is_err() {
            return;
        }
    }
}

pub async fn pause(settings: &watch::Receiver<Settings>, interval: impl Fn(&Settings) -> Duration) {
    pause_since(Instant::now(), settings, interval).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_pause_ends_early_if_its_interval_is_shortened() {
        let minute = Duration::from_secs(60);
        let (sender, settings) = watch::channel(Settings { heartbeat: 60 * minute, ..Settings::defaults() });
        let start = Instant::now();
        let shorten = async {
            tokio::time::sleep(minute).await;
            sender.send_modify(|settings| settings.heartbeat = 2 * minute);
        };
        tokio::join!(pause(&settings, |settings| settings.heartbeat), shorten);
        assert_eq!(start.elapsed(), 2 * minute);
    }
}
