//! What `status` and `peers` report. The field names are those of the JSON, and are only ever added to.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use crate::cluster::Activity;
use crate::format::text::{duration, names};
use crate::policy::verdict::State;
use crate::runtime::WorkerState;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub addresses: Vec<String>,
    pub mounted: bool,
    pub folder: Option<String>,
    pub state: State,
    /// The same, whatever the problems of kept imports.
    pub folder_state: State,
    /// The state in a sentence.
    pub summary: String,
    /// The one thing to do next, in a sentence.
    pub next_step: Option<String>,
    /// The newest snapshot can be fetched from those who are online.
    pub readable_now: bool,
    /// Since holders last confirmed it.
    pub confirmed_s: Option<u64>,
    /// RFC 3339.
    pub last_safe: Option<String>,
    pub remote_only_bytes: u64,
    pub pending_bytes: u64,
    pub survives: usize,
    pub levels: Vec<Level>,
    /// The estimated chance that the holders lose part of the backup within a year. None without a backup.
    pub yearly_loss: Option<f64>,
    pub members: usize,
    /// Of this device's cluster, without the holders that it has borrowed.
    pub cluster_size: usize,
    pub online: usize,
    pub clusters: usize,
    pub master: String,
    pub successors: Vec<String>,
    /// What repair is doing, in a sentence.
    pub repair: String,
    pub cluster: Activity,
    /// In the newest snapshot.
    pub files: u64,
    pub bytes: u64,
    pub stored_bytes: u64,
    pub offer_bytes: u64,
    /// The part of `stored_bytes` beyond the offer, which is being moved to other holders.
    pub leaving_bytes: u64,
    pub cache_bytes: u64,
    pub ignored_bytes: u64,
    pub traffic: Traffic,
    pub uptime_s: u64,
    pub budgets: Budgets,
    pub network: Network,
    pub sources: Vec<Source>,
    /// The paths of second versions, up to a limit.
    pub conflicts: Vec<String>,
    pub upgrades: Vec<Upgrade>,
    pub warnings: Vec<String>,
    /// This stays the last field, so that a command and a daemon understand each other if only one knows of it.
    #[serde(deserialize_with = "empty_if_absent")]
    pub workers: Vec<WorkerReport>,
}

/// How many of this owner's packs outlive the loss of how many holders. Below zero, they cannot be read now.
#[derive(Debug, Serialize, Deserialize)]
pub struct Level {
    pub survives: isize,
    pub packs: u64,
}

/// In bytes a second.
#[derive(Debug, Serialize, Deserialize)]
pub struct Budgets {
    pub proactive: u64,
    pub keepalive: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Stretch {
    pub online: bool,
    pub seconds: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Network {
    /// Whether a machine on another network has a way to this one, as far as is known.
    pub reachable: bool,
    pub behind_nat: bool,
    /// The members that relay to this one.
    pub relays: Vec<String>,
    pub tcp_timeout_s: Option<u32>,
    pub quic_timeout_s: Option<u32>,
    pub paused: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub backup_sent: u64,
    pub restore_received: u64,
    pub repair_sent: u64,
    pub repair_received: u64,
    pub keepalive_sent: u64,
    /// The part of repair that is paced by the budget.
    pub proactive_sent: u64,
    pub proactive_received: u64,
    pub audit_sent: u64,
    pub audit_received: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Source {
    pub path: String,
    pub destination: String,
    /// Since the start of the last import without a problem.
    pub age_s: Option<u64>,
    /// The first one of the last import.
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub id: String,
    /// Of kithfs, when this device last met it.
    pub version: Option<String>,
    pub site: Option<String>,
    /// False for a holder that one of the two clusters has borrowed.
    pub same_cluster: bool,
    pub online: bool,
    pub path: Option<String>,
    pub transport: Option<String>,
    /// Why it cannot be reached.
    pub obstacle: Option<String>,
    pub availability: f64,
    pub gone_probability: f64,
    /// Counted only while this device was running.
    pub away_s: u64,
    pub keepalive_s: u64,
    pub nat_timeout_s: Option<u32>,
    pub offer_bytes: u64,
    /// What it holds for this owner.
    pub holds_bytes: u64,
    /// What this device holds for its owner.
    pub held_bytes: u64,
    /// Newest first, in the time that this device was running.
    pub timeline: Vec<Stretch>,
}

impl Peer {
    /// Says how long a peer that is offline has been away.
    pub fn absence(&self) -> String {
        match self.away_s {
            0 => "away".into(),
            away => format!("away for {} ({:.0}% likely gone)", duration(away), self.gone_probability * 100.0),
        }
    }
}

/// A machine whose release lacks something that this one uses.
#[derive(Debug, Serialize, Deserialize)]
pub struct Upgrade {
    pub name: String,
    pub version: String,
    /// Each completes "It must upgrade to …".
    pub needed_to: Vec<String>,
}

impl fmt::Display for Upgrade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} runs kithfs {}, and must upgrade to {}", self.name, self.version, names(&self.needed_to))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerReport {
    pub name: String,
    pub state: WorkerCondition,
    /// Why it is waiting or failing.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WorkerCondition {
    Working,
    Idle,
    Waiting,
    Failing,
}

impl WorkerReport {
    /// A setback shows until the work succeeds, so it does not flicker while the worker tries again.
    pub fn new(name: &str, state: WorkerState) -> Self {
        let condition = if state.failure.is_some() {
            WorkerCondition::Failing
        } else if state.obstacle.is_some() {
            WorkerCondition::Waiting
        } else if state.is_working {
            WorkerCondition::Working
        } else {
            WorkerCondition::Idle
        };
        Self { name: name.into(), state: condition, cause: state.failure.or(state.obstacle) }
    }
}

/// Postcard does not name its fields, so one that is absent shows only as an error at the end of the frame.
fn empty_if_absent<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<WorkerReport>, D::Error> {
    Ok(Vec::deserialize(input).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_that_tries_again_still_shows_its_failure() {
        let state = WorkerState { is_working: true, failure: Some("no disk".into()), ..WorkerState::default() };
        let json = serde_json::to_string(&WorkerReport::new("saving", state)).unwrap();
        assert_eq!(json, r#"{"name":"saving","state":"failing","cause":"no disk"}"#);
    }

    #[test]
    fn a_status_without_workers_can_be_read() {
        // Every other field is zero, empty or absent, and the floats are all optional.
        let longest = [0; 200];
        let status: Status = postcard::from_bytes(&longest).unwrap();
        let mut bytes = postcard::to_stdvec(&status).unwrap();
        bytes.pop();
        assert!(postcard::from_bytes::<Status>(&bytes).unwrap().workers.is_empty());
    }
}
