//! Getting out of a circle: `leave`, `remove`, `expel` and `revoke`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Cluster;
use super::takeover::{SoleCopy, take_over};
use crate::backup::Meter;
use crate::backup::remote::{PATIENCE, Remote};
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::keys::{MAX_EPOCH, OwnerKeys};
use crate::format::membership::{Certificate, Expulsion, Removal, RosterRecord};
use crate::format::text::{names, size};
use crate::format::wire::Request;
use crate::net::roster::Roster;

const SHUT_OUT_WITHIN: Duration = Duration::from_secs(30);

/// Another device among those that `is_eligible`: by its name, or by its id as `peers` shows it.
pub fn named(remote: &Remote, name: &str, is_eligible: impl Fn(&Roster, &Certificate) -> bool) -> Result<Certificate> {
    let list = |all: &[&Certificate]| {
        all.iter().map(|it| format!("{} ({})", it.name, it.device)).collect::<Vec<_>>().join(", ")
    };
    let (name, roster) = (name.trim().to_lowercase(), remote.net.circle.roster());
    let others: Vec<_> =
        roster.devices().filter(|it| it.device != remote.keys.device && is_eligible(&roster, it)).collect();
    let mut fitting = others.clone();
    fitting.retain(|it| it.name.to_lowercase() == name || it.device.to_string() == name);
    match fitting[..] {
        [only] => Ok(only.clone()),
        [] if remote.keys.name.to_lowercase() == name => bail!("that is this machine; `kithfs leave` takes it out"),
        [] => bail!("no other machine is called {name:?}; there are: {}", list(&others)),
        _ => bail!("several machines are called {name:?}; give the id of one: {}", list(&fitting)),
    }
}

pub fn removal(remote: &Remote, device: DeviceId) -> RosterRecord {
    let circle = remote.net.circle.roster().circle;
    RosterRecord::Removal(remote.keys.sign(&Removal { circle, device, by: remote.keys.device }))
}

/// Gives records to every member that is online, and returns how many took them.
pub async fn publish(remote: &Remote, records: Vec<RosterRecord>) -> usize {
    let (request, peers) = (Request::publish(records), remote.net.acquaintances());
    join_all(peers.iter().filter_map(|peer| Some(timeout(PATIENCE, peer.connection.as_ref()?.tell(&request)))))
        .await
        .iter()
        .flatten()
        .flatten()
        .count()
}

/// Takes records that are on this device's roster to the disk, and to the others. Returns how many have them.
async fn proclaim(remote: &Remote, records: Vec<RosterRecord>) -> Result<usize> {
    remote.commit().await?;
    remote.net.changed();
    Ok(publish(remote, records).await)
}

/// What to do about a machine that has the only copy of something, if nobody else takes that.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfNeeded {
    Refuse,
    Force,
}

/// "8.4 MB of the backup of laptop".
pub fn describe_copies(remote: &Remote, copies: &[SoleCopy]) -> String {
    let roster = remote.net.circle.roster();
    let owners: BTreeSet<_> = copies.iter().map(|copy| copy.owner).collect();
    let machine_of = |owner| roster.members_of(owner).next().map_or_else(|| owner.to_string(), |it| it.name.clone());
    let machines: Vec<_> = owners.into_iter().map(machine_of).collect();
    format!("{} of the backup of {}", size(copies.iter().map(|it| u64::from(it.pack.length)).sum()), names(&machines))
}

/// Whether the roster would take a record. It is asked first, so that nothing is copied for a command that then fails.
fn is_entitled(remote: &Remote, record: &RosterRecord) -> bool {
    !remote.net.circle.roster().clone().merge([record.clone()]).is_empty()
}

/// Returns once the machines that are online among `leaving` have nothing that would be lost with them.
async fn secure(
    cluster: &Arc<Cluster>,
    leaving: &BTreeSet<DeviceId>,
    expelled: Option<OwnerId>,
    name: &str,
    meter: &Meter,
) -> Result<()> {
    cluster.remote.net.reach(Duration::ZERO).await;
    let left = take_over(cluster, leaving, expelled, meter)
        .await
        .context("nothing was changed; --force goes on regardless")?;
    ensure!(
        left.is_empty(),
        "nothing was changed: {name} has the only copy of {}, and no other machine that is online can take it. Try again \
         when more are online or have joined, and traffic is not paused; --force gives that copy up for good",
        describe_copies(&cluster.remote, &left)
    );
    Ok(())
}

/// Completes a refusal with a machine of the founder's, who may remove any other.
fn whom_to_ask(remote: &Remote) -> String {
    let roster = remote.net.circle.roster();
    let founders = roster.members_of(roster.circle).next();
    founders.map_or_else(String::new, |machine| format!("; ask the owner of {}, who founded it", machine.name))
}

/// Returns the name of the device that is now shut out, and how much of this owner's backup was lost with it.
pub async fn remove(cluster: &Arc<Cluster>, name: &str, if_needed: IfNeeded, meter: &Meter) -> Result<(String, u64)> {
    let remote = &cluster.remote;
    let Certificate { device, name, .. } = named(remote, name, |roster, it| roster.is_member(it.device))?;
    let record = removal(remote, device);
    ensure!(
        is_entitled(remote, &record),
        "only its owner, whoever invited that owner, or the circle's founder can remove {name}{}",
        whom_to_ask(remote)
    );
    if if_needed == IfNeeded::Refuse {
        secure(cluster, &[device].into(), None, &name, meter).await?;
    }
    let outlook = remote.outlook();
    let mut lost_bytes = 0;
    remote.ledger.each_pack(|pack, state| {
        let placed = outlook.pack(pack, state);
        let is_lost = placed.lacking(|_| true) == 0 && placed.lacking(|holder| holder != device) > 0;
        lost_bytes += if is_lost { u64::from(pack.length) } else { 0 };
    });
    remote.net.circle.merge([record.clone()]);
    proclaim(remote, vec![record]).await?;
    Ok((name, lost_bytes))
}

/// Expels the owner of a device, or undoes that. Returns the names of all that owner's devices.
pub async fn expel(
    cluster: &Arc<Cluster>,
    name: &str,
    is_undone: bool,
    if_needed: IfNeeded,
    meter: &Meter,
) -> Result<Vec<String>> {
    let remote = &cluster.remote;
    let Certificate { owner, name, .. } = named(remote, name, |_, it| it.owner != remote.keys.owner)?;
    let (circle, (counter, stands), names) = {
        let roster = remote.net.circle.roster();
        let names = roster.devices().filter(|it| it.owner == owner).map(|it| it.name.clone()).collect();
        (roster.circle, roster.expulsion(owner), names)
    };
    ensure!(stands == is_undone, "the owner of {name} is {} expelled", if stands { "already" } else { "not" });
    let expulsion = Expulsion { circle, owner, by: remote.keys.device, counter: counter.saturating_add(1), is_undone };
    let record = RosterRecord::Expulsion(remote.keys.sign(&expulsion));
    ensure!(
        is_entitled(remote, &record),
        "only whoever invited the owner of {name}, or the circle's founder, can decide that"
    );
    if !is_undone && if_needed == IfNeeded::Refuse {
        let devices = remote.net.circle.roster().devices_of(owner);
        secure(cluster, &devices, Some(owner), &name, meter).await?;
    }
    remote.net.circle.merge([record.clone()]);
    proclaim(remote, vec![record]).await.map(|_| names)
}

#[derive(Serialize, Deserialize)]
pub struct Revoked {
    pub device: DeviceId,
    pub name: String,
    /// How many other members have heard of it.
    pub witnesses: usize,
    /// The owner's devices that could not be given the new key.
    pub keyless: Vec<String>,
}

/// Removes one of the owner's devices, and gives the others a key that it does not have.
pub async fn revoke(remote: &Remote, name: &str, owner: &OwnerKeys) -> Result<Revoked> {
    let keys = &remote.keys;
    ensure!(owner.owner() == keys.owner, "the phrase is valid, but it is not that of this machine's owner");
    remote.net.reach(Duration::ZERO).await;
    remote.exclusion().map_or(Ok(()), |why| Err(anyhow!(why)))?;
    let Certificate { device, name, .. } = named(remote, name, |_, it| it.owner == keys.owner)?;
    let (mut records, mut keyless) = (vec![removal(remote, device)], Vec::new());
    {
        let roster = remote.net.circle.roster();
        let epoch_of = |device| roster.epoch_keys(device).map_or(0, |given| given.epoch);
        let epoch = roster.epoch(keys.owner).max(epoch_of(device) + 1);
        ensure!(epoch <= MAX_EPOCH, "an owner's key can be changed {MAX_EPOCH} times, and has been");
        let lacks_it = |it: &&Certificate| it.owner == keys.owner && it.device != device && epoch_of(it.device) < epoch;
        for other in roster.members().filter(lacks_it) {
            let announced = || roster.card(other.device)?.recipient.as_ref();
            let recipient = if other.device == keys.device { Some(&keys.recipient) } else { announced() };
            match recipient.and_then(|recipient| owner.give(epoch, other.device, recipient)) {
                Some(given) => records.push(RosterRecord::EpochKeys(given)),
                None => keyless.push(other.name.clone()),
            }
        }
    }
    remote.net.circle.merge(records.clone());
    Ok(Revoked { device, name, witnesses: proclaim(remote, records).await?, keyless })
}

impl Cluster {
    /// The caller has set the offer to nothing. Returns the bytes that stay on this disk because `insists`.
    pub async fn leave(self: &Arc<Self>, insists: bool, meter: &Meter) -> Result<u64> {
        let remote = &self.remote;
        ensure!(
            remote.net.member_count() > 1 && remote.net.circle.roster().is_member(remote.keys.device),
            "this machine is in no circle"
        );
        remote.net.reach(Duration::ZERO).await;
        let (problem, left) = (remote.store.problem(), self.shed(meter).await);
        if let Some(problem) = problem.filter(|_| !insists) {
            bail!("{problem}. `kithfs leave --force` leaves without handing anything over");
        }
        ensure!(
            left == 0 || insists,
            "no other holder that is online can take the last {} of fragments. Try again when more are online or have joined; \
             `kithfs leave --force` leaves at once, and lowers your friends' redundancy",
            size(left)
        );
        let record = removal(remote, remote.keys.device);
        let is_in_touch = remote.net.acquaintances().iter().any(|peer| peer.connection.is_some());
        // A member shuts this device out as soon as it hears, which can cut off its own answer.
        let shut_out = async || timeout(SHUT_OUT_WITHIN, remote.net.until(|| remote.is_refused())).await.is_ok();
        let is_heard = is_in_touch && (publish(remote, vec![record.clone()]).await > 0 || shut_out().await);
        ensure!(is_heard, "no other member is online to hear of it");
        remote.net.circle.merge([record]);
        remote.commit().await?;
        remote.net.changed();
        Ok(left)
    }
}
