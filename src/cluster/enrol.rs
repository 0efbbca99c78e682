//! Getting into a circle: by invitation, or as a new device of an owner who is in it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::borrow::borrow;
use super::depart::{named, publish, removal};
use super::news::pull_roster;
use super::session::introduce;
use crate::backup::remote::Remote;
use crate::format::index::Snapshot;
use crate::format::invitation::Invitation;
use crate::format::keys::OwnerKeys;
use crate::format::membership::{Certificate, RosterRecord};
use crate::format::text::{count, printable};
use crate::format::wire::{Refusal, Request};
use crate::net::address::{PeerAddress, relay_of};
use crate::net::connection::{CallError, Connection};
use crate::net::roster::Roster;

/// Returns the inviter's name, and the number of members.
pub async fn join(
    remote: &Arc<Remote>,
    Invitation { inviter, addresses, secret, pass }: Invitation,
) -> Result<(String, usize)> {
    let net = &remote.net;
    ensure!(inviter != remote.keys.device, "this machine made that invitation; give it to the friend who is joining");
    remote.exclusion().map_or(Ok(()), |why| Err(anyhow!(why)))?;
    let others = net.member_count() - 1;
    ensure!(
        others == 0,
        "this machine is already in a circle with {}, and can be in only one",
        count(others, "other member")
    );
    let place = printable(addresses.join(" or ").as_bytes());
    let knocks =
        addresses.iter().filter_map(|address| relay_of(address).zip(pass.clone())).map(async |((relay, at), pass)| {
            net.dial(Some(relay), &[at.into()]).await.ok()?.tell(&Request::Knock(pass)).await.ok()
        });
    let (mut knocks, mut is_relayed) = (knocks.collect::<FuturesUnordered<_>>(), false);
    while !is_relayed && let Some(answer) = knocks.next().await {
        is_relayed = answer.is_some();
    }
    let connection = net
        .dial(Some(inviter), &addresses)
        .await
        .map_err(|cause| anyhow!("the inviter cannot be reached at {place}: {cause}"))?;
    match connection.tell(&Request::Join { secret, consent: remote.keys.consent(inviter) }).await {
        Err(CallError::Refused(refusal)) => bail!("the inviter refused: {refusal}. Ask for a new invitation"),
        other => other.context("the inviter failed")?,
    }
    let own = net.circle.roster().records();
    introduce(remote, &connection).await.context("the inviter failed")?;
    ensure!(adopt(remote, &connection).await?, "the inviter's roster does not admit this machine");
    remote.commit().await?;
    // So that the inviter can use this machine as soon as the command returns. Sessions would get there too.
    _ = connection.tell(&Request::publish(own)).await;
    let home = net.circle.roster().clusters.homes(remote.keys.owner).next();
    if let Some(home) = home.filter(|&home| home == remote.keys.owner) {
        borrow(remote, home).await?;
    }
    net.reach(Duration::ZERO).await;
    let roster = net.circle.roster();
    Ok((roster.name_of(inviter), roster.members().count()))
}

pub struct Recovery {
    pub snapshot: Option<Snapshot>,
    pub members: usize,
    /// The members that did not answer, and may know of a newer snapshot.
    pub silent: Vec<String>,
    /// Why part of the index is still unread.
    pub gap: Option<String>,
}

/// Only when all of the learning worked does the circle learn of this device.
pub async fn recover(
    remote: &Arc<Remote>,
    owner_keys: &OwnerKeys,
    peers: &[PeerAddress],
    replaces: Option<&str>,
) -> Result<Recovery> {
    let (recovery, records) = rehearse(remote, owner_keys, peers, replaces).await?;
    ensure!(publish(remote, records.clone()).await > 0, "no member took this machine onto the roster; try again");
    remote.net.circle.merge(records);
    remote.commit().await?;
    Ok(Recovery { members: remote.net.member_count(), ..recovery })
}

/// Learns the circle, the heads and the index, and tells nobody anything. Returns what a recovery would publish.
pub async fn rehearse(
    remote: &Arc<Remote>,
    owner_keys: &OwnerKeys,
    peers: &[PeerAddress],
    replaces: Option<&str>,
) -> Result<(Recovery, Vec<RosterRecord>)> {
    let (net, owner) = (&remote.net, remote.keys.owner);
    let mut failures = Vec::new();
    for peer in peers {
        match enter(remote, peer).await {
            Ok(()) => break,
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    ensure!(failures.len() < peers.len(), "{}", failures.join("\n"));
    let is_own = |roster: &Roster, it: &Certificate| it.owner == owner && roster.is_member(it.device);
    let replaced = replaces
        .map(|name| named(remote, name, is_own).context("--replaces must name a machine of this phrase's owner"))
        .transpose()?;
    // Twice: the first members to answer may know of others, or of newer addresses.
    for _ in 0..2 {
        net.reach(Duration::from_secs(10)).await;
    }
    let epoch = net.circle.roster().epoch(owner);
    let given = owner_keys.give(epoch, remote.keys.device, &remote.keys.recipient).filter(|_| epoch > 0);
    remote.keys.follow(epoch, given.as_ref().map(|given| given.open()).transpose()?.as_ref());
    remote.survey_all().await;
    let gap = remote.read_indexes().await.err();
    let mut silent = net.peers();
    silent.retain(|peer| peer.connection.is_none() && replaced.as_ref().is_none_or(|it| it.device != peer.device));
    let (own, others): (Vec<_>, Vec<_>) = silent.into_iter().partition(|peer| peer.owner == owner);
    // One of the owner's own is most likely the lost one. Of two, either may hold a head of the other.
    let own = if own.len() + usize::from(replaced.is_some()) > 1 { own } else { Vec::new() };
    let (has_heard_all, silent): (_, Vec<_>) =
        (others.is_empty(), others.into_iter().chain(own).map(|peer| peer.name).collect());
    let offline = if silent.is_empty() {
        String::new()
    } else {
        format!(" Try again when more of these are online: {}", silent.join(", "))
    };
    let snapshot = remote
        .newest_snapshot()
        .map_err(|error| anyhow!("the newest snapshot cannot be read: {}.{offline}", gap.as_ref().unwrap_or(&error)))?;
    ensure!(snapshot.is_some() || has_heard_all, "no member that answered has a snapshot of this owner.{offline}");

    let mut records = remote.credentials();
    records.extend(given.map(RosterRecord::EpochKeys));
    records.extend(replaced.map(|peer| removal(remote, peer.device)));
    Ok((Recovery { snapshot, members: net.member_count(), silent, gap: gap.map(|gap| gap.to_string()) }, records))
}

async fn enter(remote: &Arc<Remote>, peer: &PeerAddress) -> Result<()> {
    let (net, address) = (&remote.net, &peer.address);
    let connection = net
        .dial(peer.device, std::slice::from_ref(address))
        .await
        .map_err(|cause| anyhow!("{address} cannot be reached: {cause}"))?;
    match introduce(remote, &connection).await {
        Err(CallError::Refused(Refusal::Stranger)) => bail!(
            "the phrase is valid, but the circle at {address} does not know it. \
             Check that it is the right phrase, and that the address is of a member of your circle"
        ),
        other => other.with_context(|| address.clone())?,
    }
    let is_adopted = adopt(remote, &connection).await.with_context(|| address.clone())?;
    ensure!(is_adopted, "the roster at {address} does not have this owner");
    _ = tokio::time::timeout(
        Duration::from_secs(60),
        net.until(|| net.connection(connection.device).is_some() || !net.circle.roster().is_member(connection.device)),
    )
    .await;
    Ok(())
}

/// Moves to the other side's circle, if its roster admits this owner.
async fn adopt(remote: &Remote, connection: &Arc<Connection>) -> Result<bool> {
    let Some((circle, records)) = pull_roster(remote, connection).await? else { return Ok(true) };
    let is_adopted = remote.net.circle.adopt(circle, records)?;
    remote.net.changed();
    Ok(is_adopted)
}
