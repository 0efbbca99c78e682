//! Learns a circle from one of its members, and moves into it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::time::timeout;

use crate::circle::{Circle, Peers};
use crate::cluster::news::{Introducer, NewsPuller};
use crate::format::wire::Refusal;
use crate::net::Dialer;
use crate::net::address::PeerAddress;
use crate::net::connection::{CallError, Connection};
use crate::runtime::{Event, Events, Tasks};

/// A member that takes longer to say what it has is waited for later, if it turns out to be needed.
const GREETING_PATIENCE: Duration = Duration::from_secs(60);

pub struct Entrance {
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) introducer: Arc<Introducer>,
    pub(super) puller: Arc<NewsPuller>,
    pub(super) events: Events,
    pub(super) tasks: Tasks,
}

impl Entrance {
    /// Enters the circle at an address, as a new device of an owner who is in it.
    pub async fn enter(&self, peer: &PeerAddress) -> Result<()> {
        let address = &peer.address;
        let dialled = self.dialer.dial(peer.device, std::slice::from_ref(address)).await;
        let connection = dialled.map_err(|cause| anyhow!("{address} cannot be reached: {cause}"))?;
        match self.introducer.introduce(&connection).await {
            Err(CallError::Refused(Refusal::Stranger)) => bail!(
                "the phrase is valid, but the circle at {address} does not know it. \
                 Check that it is the right phrase, and that the address is of a member of your circle"
            ),
            other => other.with_context(|| address.clone())?,
        }
        let is_adopted = self.adopt_roster(&connection).await.with_context(|| address.clone())?;
        ensure!(is_adopted, "the roster at {address} does not have this owner");
        let is_greeted = || self.peers.is_online(connection.device) || !self.circle.is_member(connection.device);
        if timeout(GREETING_PATIENCE, self.events.until(is_greeted)).await.is_err() {
            tracing::debug!("{address} is still saying what it has");
        }
        Ok(())
    }

    /// Moves to the other side's circle. Returns whether its roster admits this owner.
    pub async fn adopt_roster(&self, connection: &Arc<Connection>) -> Result<bool> {
        let Some((founder, records)) = self.puller.fetch_roster(connection).await? else { return Ok(true) };
        let circle = self.circle.clone();
        let is_adopted = self.tasks.blocking(move || circle.adopt(founder, records)).await?;
        self.events.emit(Event::Roster);
        Ok(is_adopted)
    }
}
