//! What this device knows of another member at one moment.

use std::sync::Arc;
use std::time::Duration;

use crate::format::ids::{DeviceId, OwnerId};
use crate::format::membership::Card;
use crate::format::wire::Refusal;
use crate::policy::Probability;

/// Another member, as it is now.
#[derive(Clone)]
pub struct Peer {
    pub device: DeviceId,
    pub owner: OwnerId,
    pub name: String,
    pub card: Option<Arc<Card>>,
    pub availability: Probability,
    pub was_seen: bool,
    /// How long it has been silent, counted only while this device was watching.
    pub away: Duration,
    /// How much longer it has been silent, while this device heard from nobody at all.
    pub unheard: Duration,
    /// The chance that it will not come back.
    pub gone: Probability,
    /// The same chance, without the `unheard` time.
    pub gone_when_heard: Probability,
    /// For how long it has been online, or offline, if that began in this run.
    pub lasted: Option<Duration>,
    /// There is a connection to it on which both sides have caught up.
    pub is_online: bool,
    /// Why it would not talk to this device.
    pub problem: Option<Problem>,
    /// Why it could not be dialled, in words for a person.
    pub obstacle: Option<String>,
}

impl Peer {
    pub fn offers_space(&self) -> bool {
        self.card.as_ref().is_some_and(|card| card.offer_bytes > 0)
    }
}

/// Why a member that is connected does not count as online.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error(transparent)]
    Refused(Refusal),
    /// The greeting failed in another way. The text is only ever shown.
    #[error("{0}")]
    Failed(String),
}

/// Why this device can back nothing up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Exclusion {
    #[error(
        "this machine has left the circle, or was removed from it. To come back, run `kithfs recover` with a new --home"
    )]
    Removed,
    #[error(
        "this owner was expelled from the circle, and the holders will drop the backup. Run `kithfs pin /` to fetch everything first"
    )]
    Expelled,
}
