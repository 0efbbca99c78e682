//! A timer that follows the settings as they change.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::events::changed;

/// Returns once an interval has passed since `start`. A change of the settings changes the interval at once.
pub async fn pause_since<Settings>(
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

pub async fn pause<Settings>(settings: &watch::Receiver<Settings>, interval: impl Fn(&Settings) -> Duration) {
    pause_since(Instant::now(), settings, interval).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_pause_ends_early_if_its_interval_is_shortened() {
        let minute = Duration::from_secs(60);
        let (sender, interval) = watch::channel(60 * minute);
        let start = Instant::now();
        let shorten = async {
            tokio::time::sleep(minute).await;
            sender.send_replace(2 * minute);
        };
        tokio::join!(pause(&interval, |&interval| interval), shorten);
        assert_eq!(start.elapsed(), 2 * minute);
    }
}
