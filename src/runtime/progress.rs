//! How far a long command has come.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub doing: String,
    pub done_bytes: u64,
    /// Zero if it is not known.
    pub total_bytes: u64,
}

/// It is closed once nobody waits for the command any more.
pub type Meter = tokio::sync::watch::Sender<Progress>;

pub fn report(meter: &Meter, doing: &str, done_bytes: u64, total_bytes: u64) {
    meter.send_replace(Progress { doing: doing.to_owned(), done_bytes, total_bytes });
}
