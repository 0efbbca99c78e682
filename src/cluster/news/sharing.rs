//! Which news this device shares with another member, and a digest by which the two see whether they differ.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::circle::Circle;
use crate::format::envelope::{Envelope, Slot, Topic};
use crate::format::ids::{DeviceId, Digest, OwnerId};
use crate::format::keys::Keys;
use crate::format::record::{Signed, append};
use crate::format::release::Feature;
use crate::heads::Heads;
use crate::heads::envelopes::Envelopes;
use crate::heads::envelopes::Label;
use crate::net::connection::Connection;

/// The owners that two members both hold for, and their devices.
pub struct Shared {
    pub owners: BTreeSet<OwnerId>,
    pub devices: Vec<DeviceId>,
}

pub struct Sharing {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) heads: Heads,
    pub(super) envelopes: Arc<Envelopes>,
}

impl Sharing {
    pub fn with(&self, other: OwnerId) -> Shared {
        let roster = self.circle.roster();
        let owners = roster.clusters.shared(self.keys.owner, other);
        let devices = owners.iter().flat_map(|&owner| roster.members_of(owner)).map(|member| member.device).collect();
        Shared { owners, devices }
    }

    pub fn with_device(&self, device: DeviceId) -> Shared {
        let owner = self.circle.roster().owner_of(device);
        self.with(owner.unwrap_or_default())
    }

    /// Whether both keep an envelope.
    fn covers(&self, shared: &Shared, label: &Label) -> bool {
        let signer = self.circle.roster().owner_of(label.device);
        label.topic == Topic::Roster || signer.is_some_and(|owner| shared.owners.contains(&owner))
    }

    pub fn envelope_digest(&self, shared: &Shared) -> Digest {
        self.envelopes.digest(|label| self.covers(shared, label))
    }

    pub fn envelope_page(&self, shared: &Shared, after: Option<Slot>) -> io::Result<Vec<Signed<Envelope>>> {
        self.envelopes.page(after, |label| self.covers(shared, label))
    }

    /// Two devices with the same digest have nothing to tell each other.
    pub fn digest(&self, shared: &Shared, connection: &Connection) -> io::Result<Digest> {
        let has_envelopes = connection.has(Feature::Envelopes);
        let mut digest = if has_envelopes { self.envelope_digest(shared) } else { Digest::default() };
        for tip in self.heads.tips_of(&shared.owners)? {
            digest.toggle(&tip.0);
        }
        for edition in self.heads.editions(&shared.devices)? {
            digest.toggle(&append(&edition, Vec::new()));
        }
        digest.toggle(&self.circle.roster().digest.0);
        Ok(digest)
    }
}
