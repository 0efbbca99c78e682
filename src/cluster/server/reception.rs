//! The requests that are open to strangers: joining, introducing oneself, and asking to be relayed.

use std::sync::Arc;

use tokio::sync::watch;

use super::access::{disk_failed, member};
use crate::circle::Circle;
use crate::format::invitation::{Pass, Secret};
use crate::format::membership::{Certificate, Consent, RosterRecord};
use crate::format::record::Signed;
use crate::format::wire::{Refusal, Response};
use crate::net::address::ip_of;
use crate::net::connection::Connection;
use crate::net::{Connections, Gate};
use crate::repository::index::Database;
use crate::runtime::{Event, Events, Tasks};
use crate::settings::Settings;

pub struct Reception {
    pub(super) circle: Arc<Circle>,
    pub(super) connections: Arc<Connections>,
    pub(super) gate: Arc<Gate>,
    pub(super) database: Database,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) events: Events,
    pub(super) tasks: Tasks,
}

impl Reception {
    pub async fn admit(
        &self,
        connection: &Connection,
        secret: Secret,
        consent: Signed<Consent>,
    ) -> Result<Response, Refusal> {
        let max_size = self.settings.borrow().max_cluster_size as usize;
        let circle = self.circle.clone();
        let device = connection.device;
        self.tasks.blocking(move || circle.admit(&secret, consent, device, max_size)).await?;
        self.database.commit().await.map_err(disk_failed)?;
        Ok(Response::Done)
    }

    pub async fn meet(
        &self,
        connection: &Connection,
        certificate: Signed<Certificate>,
        mut chain: Vec<RosterRecord>,
        incarnation: u64,
    ) -> Result<Response, Refusal> {
        // The sender may be removed or expelled, so nothing is taken that could shut anyone out.
        chain.retain(|record| matches!(record, RosterRecord::Certificate(_) | RosterRecord::Admission(_)));
        let circle = self.circle.clone();
        let device = connection.device;
        let verify = move || {
            let certificate =
                certificate.open().ok().filter(|opened| opened.device == device).ok_or(Refusal::Invalid)?;
            circle.merge(chain);
            if circle.roster().admits(certificate.owner) { Ok(certificate.owner) } else { Err(Refusal::Stranger) }
        };
        let owner = self.tasks.blocking(verify).await?;
        connection.set_incarnation(incarnation);
        let is_first_meeting = connection.owner.set(owner).is_ok();
        self.connections.met(connection);
        connection.attention.notify_one();
        // A device that is refused goes on introducing itself, which is no reason to wake the workers.
        if is_first_meeting {
            self.events.emit(Event::Connection);
        }
        member(&self.circle, connection)?;
        self.gate.welcome(connection);
        let seen_as = if connection.is_relayed() { None } else { ip_of(&connection.route.address) };
        Ok(Response::Met(seen_as))
    }

    pub async fn knock(&self, connection: Arc<Connection>, pass: Signed<Pass>) -> Result<Response, Refusal> {
        let gate = self.gate.clone();
        self.tasks.blocking(move || gate.knock(&connection, &pass)).await?;
        Ok(Response::Done)
    }
}
