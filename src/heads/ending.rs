//! The decisions about when a release or an expulsion ends. They use no disk and no clock.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::format::claim::Claim;
use crate::format::ids::{DeviceId, HeadId};

/// How long a release has been watched once more time has `passed`. The count stops after the grace, so that a release
/// which is opposed for months is not written again and again.
pub fn watched_after(watched: Duration, passed: Duration, grace: Duration) -> Duration {
    if watched < grace { watched + passed } else { watched }
}

/// The heads that must descend from a prune if its releases are to end: the tips, and those of the claims that it did
/// not see. There is no answer if such a claim names no head, since nothing then shows that its device knew of the
/// prune.
pub fn must_follow_prune(
    tips: BTreeSet<HeadId>,
    claims: &[Claim],
    honoured: &[(DeviceId, u64)],
) -> Option<BTreeSet<HeadId>> {
    let mut heads = tips;
    for claim in claims {
        if honoured.contains(&(claim.device, claim.counter)) {
            continue;
        }
        if claim.heads.is_empty() {
            return None;
        }
        heads.extend(&claim.heads);
    }
    Some(heads)
}

/// The grace of one owner's expulsion.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Expelled {
    /// An owner that is let in and expelled again has a new counter, and a new grace.
    pub counter: u64,
    watched: Duration,
    pub has_ended: bool,
}

impl Expelled {
    /// An expulsion that was not `known` is not credited with the time that has passed.
    pub fn after(known: Option<Self>, counter: u64, passed: Duration, grace: Duration) -> Self {
        let watched = known.map_or(Duration::ZERO, |known| known.watched + passed);
        Self { counter, watched, has_ended: watched >= grace }
    }
}
