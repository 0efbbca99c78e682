//! Shows the other side of a connection that this device is a member.

use std::sync::Arc;

use crate::circle::Circle;
use crate::format::keys::Keys;
use crate::format::membership::RosterRecord;
use crate::format::wire::{Request, Response};
use crate::net::connection::{CallError, Connection};
use crate::net::{Addresses, Connections};

pub struct Introducer {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) connections: Arc<Connections>,
    pub(super) addresses: Arc<Addresses>,
}

impl Introducer {
    pub async fn introduce(&self, connection: &Arc<Connection>) -> Result<(), CallError> {
        let certificate = self.keys.certificate().clone();
        let mut chain = self.circle.roster().chain(self.keys.owner);
        // A device that is being recovered must not get onto the roster by introducing itself.
        if self.circle.roster().is_member(self.keys.device) {
            chain.push(RosterRecord::Certificate(certificate.clone()));
        }
        let request = Request::Introduce { certificate, chain, incarnation: self.connections.incarnation() };
        let Response::Met(seen_as) = connection.ask(&request).await? else { return Err(CallError::UNEXPECTED) };
        if let Some(address) = seen_as {
            self.addresses.seen(connection, address);
        }
        Ok(())
    }
}
