//! Checks who signed a head, a claim or an envelope, and stores it. It checks signatures, so it blocks.

use std::io;
use std::sync::Arc;

use crate::circle::Circle;
use crate::cluster::wards::is_ward;
use crate::format::claim::Claim;
use crate::format::envelope::{Envelope, Topic};
use crate::format::head::Head;
use crate::format::ids::{DeviceId, OwnerId};
use crate::heads::envelopes::Envelopes;
use crate::repository::history::History;

use crate::format::record::{Signed, VERSION};
use crate::format::wire::Refusal;
use crate::heads::Heads;
use crate::net::connection::CallError;

/// Logs a failure of this device's own database, which ends the call that needed it.
pub fn database_failed(error: io::Error) -> CallError {
    tracing::warn!("the local database failed: {error}");
    CallError::Lost
}

/// Each `take_` method returns whether the record was new.
pub struct Intake {
    pub(super) circle: Arc<Circle>,
    pub(super) heads: Heads,
    pub(super) history: Arc<History>,
    pub(super) envelopes: Arc<Envelopes>,
}

impl Intake {
    fn owner_of(&self, device: DeviceId) -> Result<OwnerId, Refusal> {
        self.circle.roster().owner_of(device).ok_or(Refusal::Invalid)
    }

    fn require_ward(&self, owner: OwnerId) -> Result<(), Refusal> {
        if is_ward(&self.circle, owner) { Ok(()) } else { Err(Refusal::Invalid) }
    }

    /// Stores a head, if a device of its owner signed it.
    pub fn take_head(&self, signed: &Signed<Head>) -> Result<bool, Refusal> {
        if self.heads.get(signed.id()).map_err(|_| Refusal::Disk)?.is_some() {
            return Ok(false);
        }
        let head = signed.open().map_err(|_| Refusal::Invalid)?;
        if self.owner_of(head.device)? != head.owner {
            return Err(Refusal::Invalid);
        }
        self.require_ward(head.owner)?;
        self.history.add_head(signed, &head).map_err(|_| Refusal::Disk)
    }

    /// Stores a claim, if a device of an owner that this one holds for signed it.
    pub fn take_claim(&self, signed: &Signed<Claim>) -> Result<bool, Refusal> {
        let claim = signed.open().map_err(|_| Refusal::Invalid)?;
        self.require_ward(self.owner_of(claim.device)?)?;
        self.heads.add_claim(signed, &claim).map_err(|_| Refusal::Disk)
    }

    /// Stores an envelope, if a device on the roster signed it.
    pub fn take_envelope(&self, signed: &Signed<Envelope>) -> Result<bool, Refusal> {
        let envelope = signed.open().map_err(|_| Refusal::Invalid)?;
        let owner = self.owner_of(envelope.device)?;
        if envelope.topic == Topic::Head {
            self.require_ward(owner)?;
        }
        self.envelopes.add(signed, envelope).map_err(|error| {
            tracing::warn!("a record of a later release was not kept: {error}");
            Refusal::Full
        })
    }

    /// A signed record of a later format cannot even be checked, so all that can be done is to tell the user who has
    /// it.
    pub fn note_later_format(&self, sender: DeviceId, body: &[u8]) {
        if body.first().is_some_and(|&version| version > VERSION) && self.circle.roster().is_member(sender) {
            self.history.note_later_format(sender);
        }
    }
}
