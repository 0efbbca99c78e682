//! What a device's release can do. Two devices agree on a protocol version as they connect, and then ask for features.

use serde::{Deserialize, Serialize};

use super::membership::is_valid_name;

const MAX_FEATURES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    V1,
    /// This adds the request for features to version 1. Everything later is a feature.
    V2,
}

impl Protocol {
    /// The preferred one is first.
    pub const ALL: [Self; 2] = [Self::V2, Self::V1];
}

impl AsRef<str> for Protocol {
    fn as_ref(&self) -> &str {
        match self {
            Self::V1 => "/kithfs/1",
            Self::V2 => "/kithfs/2",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Envelopes,
    OwnTips,
    Reserve,
    StoredHeads,
}

impl Feature {
    pub const ALL: [Self; 4] = [Self::StoredHeads, Self::Reserve, Self::OwnTips, Self::Envelopes];

    /// The name is what is sent, so it never changes its meaning.
    pub fn name(self) -> &'static str {
        match self {
            Self::Envelopes => "envelopes",
            Self::OwnTips => "own-tips",
            Self::Reserve => "reserve",
            Self::StoredHeads => "stored-heads",
        }
    }

    /// Completes "It must upgrade to …".
    pub fn benefit(self) -> &'static str {
        match self {
            Self::Envelopes => "pass on the records of later releases",
            Self::OwnTips => "let a recovery start sooner",
            Self::Reserve => "take a deletion when it is full",
            Self::StoredHeads => "keep your list of snapshots if its database is lost",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub version: String,
    /// Features are kept by name, so that those of a later release can be listed too.
    features: Vec<String>,
}

impl Release {
    pub fn this() -> Self {
        let features = Feature::ALL.iter().map(|feature| feature.name().to_owned()).collect();
        Self { version: env!("CARGO_PKG_VERSION").into(), features }
    }

    /// The only release that speaks just version 1 of the protocol.
    pub fn first() -> Self {
        Self { version: "0.1.0".into(), features: Vec::new() }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.iter().any(|name| name == feature.name())
    }

    /// Returns the features that the running release has and this one lacks.
    pub fn lacking(&self) -> Vec<Feature> {
        Feature::ALL.into_iter().filter(|&feature| !self.has(feature)).collect()
    }

    pub fn is_valid(&self) -> bool {
        self.features.len() <= MAX_FEATURES
            && self.features.iter().all(|name| is_valid_name(name))
            && is_valid_name(&self.version)
    }
}
