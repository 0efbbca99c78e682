//! Getting into a circle: by invitation, or as a new device of an owner who is in it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::borrow::borrow;
use super::depart::{describe_copies, named, publish, removal};
use super::news::pull_roster;
use super::recovery::{self, Best, Shortfall};
use super::session::introduce;
use super::takeover::sole_copies;
use crate::backup::history::Listed;
use crate::backup::remote::Remote;
use crate::format::ids::DeviceId;
use crate::format::invitation::Invitation;
use crate::format::keys::OwnerKeys;
use crate::format::membership::{Certificate, RosterRecord};
use crate::format::text::{count, printable};
use crate::format::wire::{Refusal, Request};
use crate::net::address::{PeerAddress, relay_of};
use crate::net::connection::{CallError, Connection};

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

/// How a new device finds its circle.
pub struct Approach<'a> {
    pub peers: &'a [PeerAddress],
    pub replaces: Option<&'a str>,
    /// It takes over a store. Friends may depend on that, so it gets in even if nobody answers.
    pub has_store: bool,
}

pub struct Recovery {
    /// The newest that can be read.
    pub snapshot: Option<Listed>,
    pub shortfall: Option<Shortfall>,
    pub members: usize,
    /// The members that did not answer, and may know of a newer snapshot.
    pub silent: Vec<String>,
    /// Why part of the index is still unread.
    pub gap: Option<String>,
}

/// Only when all of the learning worked does the circle learn of this device.
pub async fn recover(remote: &Arc<Remote>, owner_keys: &OwnerKeys, approach: &Approach<'_>) -> Result<Recovery> {
    let (recovery, records) = rehearse(remote, owner_keys, approach).await?;
    let witnesses = publish(remote, records.clone()).await;
    ensure!(witnesses > 0 || approach.has_store, "no member took this machine onto the roster; try again");
    remote.net.circle.merge(records);
    remote.commit().await?;
    Ok(Recovery { members: remote.net.member_count(), ..recovery })
}

/// Learns the circle, the heads and the index, and tells nobody anything. Returns what a recovery would publish.
pub async fn rehearse(
    remote: &Arc<Remote>,
    owner_keys: &OwnerKeys,
    approach: &Approach<'_>,
) -> Result<(Recovery, Vec<RosterRecord>)> {
    let net = &remote.net;
    let owner = remote.keys.owner;
    find_circle(remote, approach).await?;
    // Twice: the first members to answer may know of others, or of newer addresses.
    for _ in 0..2 {
        net.reach(Duration::from_secs(10)).await;
    }
    let replaced = match approach.replaces {
        Some(name) => Some(replaceable(remote, name).await?),
        None => None,
    };
    let epoch = net.circle.roster().epoch(owner);
    let given = owner_keys.give(epoch, remote.keys.device, &remote.keys.recipient).filter(|_| epoch > 0);
    remote.keys.follow(epoch, given.as_ref().map(|given| given.open()).transpose()?.as_ref());

    let Best { heads, shortfall, gap } = recovery::search(remote).await?;
    let newest = remote.snapshots_of(&heads)?.and_then(|mut all| all.pop());
    let snapshot = newest.map(|(_, head, snapshot)| (head.snapshot, snapshot));

    let mut silent = net.peers();
    silent.retain(|peer| peer.connection.is_none() && Some(peer.device) != replaced);
    let (own, others): (Vec<_>, Vec<_>) = silent.into_iter().partition(|peer| peer.owner == owner);
    // One of the owner's own is most likely the lost one. Of two, either may hold a head of the other.
    let own = if own.len() + usize::from(replaced.is_some()) > 1 { own } else { Vec::new() };
    let silent: Vec<_> = others.into_iter().chain(own).map(|peer| peer.name).collect();
    if snapshot.is_none() && !silent.is_empty() && !approach.has_store {
        let finding =
            shortfall.map_or("no member that answered has a snapshot of this owner".into(), |it| it.to_string());
        bail!(
            "{finding}. Try again when more of these are online: {}. One that is gone for good can be taken out with \
             `kithfs remove`, by whoever invited its owner",
            silent.join(", ")
        );
    }

    let mut records = remote.credentials();
    records.extend(given.map(RosterRecord::EpochKeys));
    records.extend(replaced.map(|device| removal(remote, device)));
    let gap = gap.map(|gap| gap.to_string());
    Ok((Recovery { snapshot, shortfall, members: net.member_count(), silent, gap }, records))
}

/// Learns the roster from the first address that works. A store that survived has it too.
async fn find_circle(remote: &Arc<Remote>, approach: &Approach<'_>) -> Result<()> {
    let mut failures = Vec::new();
    for peer in approach.peers {
        match enter(remote, peer).await {
            Ok(()) => return Ok(()),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    if approach.has_store && remote.net.member_count() > 1 {
        return Ok(());
    }
    ensure!(
        !failures.is_empty(),
        "the store does not list a circle that this phrase is in; pass --peer ADDRESS as well"
    );
    bail!("{}", failures.join("\n"))
}

/// The machine that `--replaces` names, unless shutting it out would lose something.
async fn replaceable(remote: &Arc<Remote>, name: &str) -> Result<DeviceId> {
    let is_own = |it: &Certificate| it.owner == remote.keys.owner;
    let member = named(remote, name, |roster, it| is_own(it) && roster.is_member(it.device));
    // An earlier try, or a friend, may have removed it already.
    let found = member.or_else(|error| named(remote, name, |_, it| is_own(it)).map_err(|_| error));
    let Certificate { device, name, .. } = found.context("--replaces must name a machine of this phrase's owner")?;
    let copies = sole_copies(remote, &[device].into()).await?;
    ensure!(
        copies.is_empty(),
        "{name} is online, and has the only copy of {}. Recover without --replaces, and then run `kithfs remove {name}`, \
         which copies that elsewhere first",
        describe_copies(remote, &copies)
    );
    Ok(device)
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
    let is_greeted =
        || net.connection(connection.device).is_some() || !net.circle.roster().is_member(connection.device);
    // One that takes longer is waited for later, if it turns out to be needed.
    if tokio::time::timeout(Duration::from_secs(60), net.until(is_greeted)).await.is_err() {
        tracing::debug!("{address} is still saying what it has");
    }
    Ok(())
}

/// Moves to the other side's circle, if its roster admits this owner.
async fn adopt(remote: &Remote, connection: &Arc<Connection>) -> Result<bool> {
    let Some((circle, records)) = pull_roster(remote, connection).await? else { return Ok(true) };
    let is_adopted = remote.net.circle.adopt(circle, records)?;
    remote.net.changed();
    Ok(is_adopted)
}
