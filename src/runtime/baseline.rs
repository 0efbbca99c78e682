//! Lets a simulation take a part of the design away, to measure what that part is worth. No daemon has this.

use std::cell::Cell;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Baseline {
    #[default]
    Shipped,
    /// A holder is gone once it has been silent for this many hours, and not at all before.
    Timeout {
        hours: u64,
    },
    NoMaster,
}

thread_local! {
    static CURRENT: Cell<Baseline> = const { Cell::new(Baseline::Shipped) };
}

impl Baseline {
    /// It holds for every device on this thread.
    pub fn install(self) {
        CURRENT.set(self);
    }

    pub fn timeout() -> Option<Duration> {
        match CURRENT.get() {
            Self::Timeout { hours } => Some(Duration::from_secs(hours.saturating_mul(3600))),
            _ => None,
        }
    }

    pub fn has_master() -> bool {
        CURRENT.get() != Self::NoMaster
    }
}
