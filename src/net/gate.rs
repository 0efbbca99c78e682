//! Says whom this device relays for: the members, and those who are on their way onto the roster.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::connection::{Connection, ConnectionId};
use crate::circle::Circle;
use crate::format::ids::DeviceId;
use crate::format::invitation::Pass;
use crate::format::record::Signed;
use crate::format::wire::Refusal;
use crate::runtime::Clock;

pub struct Gate {
    circle: Arc<Circle>,
    clock: Clock,
    /// A guest is admitted for as long as its connection lasts.
    guests: Mutex<HashMap<ConnectionId, DeviceId>>,
}

impl Gate {
    pub(super) fn new(circle: Arc<Circle>, clock: Clock) -> Self {
        Self { circle, clock, guests: Mutex::default() }
    }

    /// Whether a device may be reached through this one.
    pub(super) fn may_reserve(&self, device: DeviceId) -> bool {
        self.circle.is_member(device)
    }

    /// Whether a device may reach others through this one.
    pub(super) fn may_pass(&self, device: DeviceId) -> bool {
        self.circle.is_member(device) || self.guests.lock().values().any(|guest| *guest == device)
    }

    pub fn welcome(&self, connection: &Connection) {
        if !self.circle.is_member(connection.device) {
            self.guests.lock().insert(connection.id, connection.device);
        }
    }

    /// Welcomes the bearer of a pass that a member signed.
    pub fn knock(&self, connection: &Connection, pass: &Signed<Pass>) -> Result<(), Refusal> {
        let pass = pass.open().map_err(|_| Refusal::UnknownInvitation)?;
        if !self.circle.is_member(pass.by) {
            return Err(Refusal::UnknownInvitation);
        }
        if pass.expires < self.clock.time() {
            return Err(Refusal::ExpiredInvitation);
        }
        self.welcome(connection);
        Ok(())
    }

    pub(super) fn dismiss(&self, connection: &Connection) {
        self.guests.lock().remove(&connection.id);
    }
}
