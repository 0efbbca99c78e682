//! Getting out of a circle: `leave` and `remove`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::future::join_all;
use tokio::time::timeout;

use super::Cluster;
use crate::backup::Meter;
use crate::backup::remote::Remote;
use crate::format::ids::DeviceId;
use crate::format::membership::{Removal, RosterRecord};
use crate::format::text::size;
use crate::format::wire::Request;
use crate::net::Peer;

const SHUT_OUT_WITHIN: Duration = Duration::from_secs(30);

/// By its name, or by its id as `peers` shows it.
pub fn named<'a>(peers: &'a [Peer], name: &str) -> Result<&'a Peer> {
    let list =
        |peers: &[&Peer]| peers.iter().map(|it| format!("{} ({})", it.name, it.device)).collect::<Vec<_>>().join(", ");
    let name = name.trim().to_lowercase();
    match peers
        .iter()
        .filter(|peer| peer.name.to_lowercase() == name || peer.device.to_string() == name)
        .collect::<Vec<_>>()[..]
    {
        [only] => Ok(only),
        [] => bail!("no other machine is called {name:?}; there are: {}", list(&peers.iter().collect::<Vec<_>>())),
        ref several => bail!("several machines are called {name:?}; give the id of one: {}", list(several)),
    }
}

pub fn removal(remote: &Remote, device: DeviceId) -> RosterRecord {
    let circle = remote.net.circle.roster().circle;
    RosterRecord::Removal(remote.keys.sign(&Removal { circle, device, by: remote.keys.device }))
}

/// Gives records to every member that is online, and returns how many took them.
pub async fn publish(remote: &Remote, records: Vec<RosterRecord>) -> usize {
    let (request, peers) = (Request::Publish { records, heads: Vec::new() }, remote.net.peers());
    join_all(peers.iter().filter_map(|peer| Some(peer.connection.as_ref()?.tell(&request))))
        .await
        .iter()
        .flatten()
        .count()
}

/// Returns the name of the device that is now shut out.
pub async fn remove(remote: &Remote, name: &str) -> Result<String> {
    ensure!(
        !name.trim().eq_ignore_ascii_case(&remote.keys.name)
            || remote.net.peers().iter().any(|it| it.name == remote.keys.name),
        "that is this machine; `kithfs leave` takes it out"
    );
    let peer = named(&remote.net.peers(), name)?.clone();
    let record = removal(remote, peer.device);
    ensure!(
        remote.net.circle.merge([record.clone()]),
        "only its owner, whoever invited that owner, or the circle's founder can remove {}",
        peer.name
    );
    remote.commit().await?;
    remote.net.changed();
    publish(remote, vec![record]).await;
    Ok(peer.name)
}

impl Cluster {
    /// The caller has set the offer to nothing. Returns the bytes that stay on this disk because `insists`.
    pub async fn leave(self: &Arc<Self>, insists: bool, meter: &Meter) -> Result<u64> {
        let remote = &self.remote;
        ensure!(
            !remote.net.peers().is_empty() && remote.net.circle.roster().is_member(remote.keys.device),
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
        let is_in_touch = remote.net.peers().iter().any(|peer| peer.connection.is_some());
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
