//! When a person is told that the backup needs attention: once for each spell of trouble, and again if it gets worse.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Trouble {
    /// Pending or degraded.
    Behind,
    AtRisk,
}

/// It counts the time in which the daemon ran.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Alarm {
    troubled: Duration,
    at_risk: Duration,
    /// The worst that has gone out on the desktop, and through the command.
    pub told: [Option<Trouble>; 2],
}

impl Alarm {
    /// Returns the worst trouble that has lasted beyond its patience.
    pub fn observe(
        &mut self,
        now: Option<Trouble>,
        passed: Duration,
        [behind, at_risk]: [Duration; 2],
    ) -> Option<Trouble> {
        if now.is_none() {
            *self = Self::default();
            return None;
        }
        self.troubled += passed;
        self.at_risk = if now == Some(Trouble::AtRisk) { self.at_risk + passed } else { Duration::ZERO };
        if self.at_risk >= at_risk { now } else { (self.troubled >= behind).then_some(Trouble::Behind) }
    }
}

#[cfg(test)]
mod tests {
    use super::Trouble::{AtRisk, Behind};
    use super::*;

    #[test]
    fn each_spell_is_told_once_and_again_when_it_gets_worse() {
        let (mut alarm, hour, mut told) = (Alarm::default(), Duration::from_secs(3600), Vec::new());
        let spells = [
            (Some(Behind), 23),
            (None, 1),
            (Some(Behind), 30),
            (Some(AtRisk), 9),
            (Some(Behind), 9),
            (None, 1),
            (Some(AtRisk), 3),
        ];
        for (at, now) in spells.iter().flat_map(|&(now, hours)| vec![now; hours]).enumerate() {
            let due = alarm.observe(now, hour, [24 * hour, 2 * hour]);
            if due > alarm.told[0] {
                alarm.told[0] = due;
                told.push((at, due));
            }
        }
        assert_eq!(told, [(47, Some(Behind)), (55, Some(AtRisk)), (74, Some(AtRisk))]);
    }
}
