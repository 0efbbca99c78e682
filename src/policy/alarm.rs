//! When a person is told of one cause of trouble: once, after it has lasted for long enough.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// An alarm exists for as long as its cause does, and counts the time in which the daemon ran.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Alarm {
    lasted: Duration,
    /// The alarm has gone out on the desktop.
    pub is_shown: bool,
    /// The alarm has gone to the log and through the command.
    pub is_sent: bool,
}

impl Alarm {
    /// Returns whether the trouble has lasted beyond the patience.
    pub fn observe(&mut self, passed: Duration, patience: Duration) -> bool {
        self.lasted = self.lasted.saturating_add(passed);
        self.lasted >= patience
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_due_once_the_running_time_adds_up_to_the_patience() {
        let hour = Duration::from_secs(3600);
        let mut alarm = Alarm::default();
        let due: Vec<_> = (0..4).map(|_| alarm.observe(hour, 3 * hour)).collect();
        assert_eq!(due, [false, false, true, true]);
    }
}
