//! The intervals that follow from the settings.

use std::time::Duration;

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
