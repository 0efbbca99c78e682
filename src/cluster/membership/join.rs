//! Getting into a circle by invitation.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::Mutex;

use super::borrowing::Borrower;
use super::entrance::Entrance;
use crate::circle::{Circle, Peers};
use crate::cluster::news::Introducer;
use crate::format::invitation::{Invitation, Pass};
use crate::format::keys::Keys;
use crate::format::record::Signed;
use crate::format::text::{count, printable};
use crate::format::wire::Request;
use crate::net::Dialer;
use crate::net::address::relay_of;
use crate::net::connection::CallError;
use crate::repository::index::Database;

pub struct Joiner {
    pub(super) keys: Arc<Keys>,
    pub(super) circle: Arc<Circle>,
    pub(super) peers: Arc<Peers>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) introducer: Arc<Introducer>,
    pub(super) entrance: Arc<Entrance>,
    pub(super) borrower: Arc<Mutex<Borrower>>,
    pub(super) database: Database,
}

impl Joiner {
    /// Returns the inviter's name, and the number of members.
    pub async fn join(&self, invitation: Invitation) -> Result<(String, usize)> {
        let Invitation { inviter, addresses, secret, pass } = invitation;
        ensure!(inviter != self.keys.device, "this machine made that invitation; give it to the friend who is joining");
        if let Some(exclusion) = self.peers.exclusion() {
            bail!(exclusion);
        }
        let others = self.circle.member_count() - 1;
        ensure!(
            others == 0,
            "this machine is already in a circle with {}, and can be in only one",
            count(others, "other member")
        );
        if let Some(pass) = &pass {
            self.knock_at_relays(&addresses, pass).await;
        }
        let place = printable(addresses.join(" or ").as_bytes());
        let dialled = self.dialer.dial(Some(inviter), &addresses).await;
        let connection = dialled.map_err(|cause| anyhow!("the inviter cannot be reached at {place}: {cause}"))?;
        match connection.tell(&Request::Join { secret, consent: self.keys.consent(inviter) }).await {
            Err(CallError::Refused(refusal)) => bail!("the inviter refused: {refusal}. Ask for a new invitation"),
            other => other.context("the inviter failed")?,
        }
        let own_records = self.circle.roster().records();
        self.introducer.introduce(&connection).await.context("the inviter failed")?;
        ensure!(self.entrance.adopt_roster(&connection).await?, "the inviter's roster does not admit this machine");
        self.database.commit().await?;
        // This lets the inviter use this machine as soon as the command returns. The session would get there too.
        if let Err(error) = connection.tell(&Request::publish(own_records)).await {
            tracing::debug!("the inviter does not have this machine's card yet: {error}");
        }
        let home = self.circle.roster().clusters.homes(self.keys.owner).next();
        if home == Some(self.keys.owner) {
            self.borrower.lock().await.borrow_for(self.keys.owner).await?;
        }
        self.dialer.reach(Duration::ZERO).await;
        let roster = self.circle.roster();
        Ok((roster.name_of(inviter), roster.members().count()))
    }

    /// Returns once one of the inviter's relays has agreed to carry this stranger, or all have failed.
    async fn knock_at_relays(&self, addresses: &[String], pass: &Signed<Pass>) {
        let mut knocks = FuturesUnordered::new();
        for (relay, address) in addresses.iter().filter_map(|address| relay_of(address)) {
            knocks.push(async move {
                let connection = self.dialer.dial(Some(relay), &[address.into()]).await.ok()?;
                connection.tell(&Request::Knock(pass.clone())).await.ok()
            });
        }
        while let Some(answer) = knocks.next().await {
            if answer.is_some() {
                return;
            }
        }
    }
}
