//! Answers the commands that read backups. They work with a daemon, and with a command that stands in for one.

use std::time::Duration;

use anyhow::{Context, Result};

use super::node::Node;
use super::protocol::{History, Newest};
use crate::backup::blocking;
use crate::backup::remote::Remote;
use crate::cluster::recovery::{self, Best};

/// A daemon is in touch already. Without one, the circle may know of snapshots that this device does not.
async fn find_best(node: &Node) -> Result<Best> {
    if node.running.get().is_some() {
        return Ok(recovery::read_newest(&node.remote).await?);
    }
    node.remote.net.reach(Duration::ZERO).await;
    Ok(recovery::search(&node.remote).await?)
}

/// Only the older heads say which snapshots are forgotten and which packs are released.
pub async fn learn_history(node: &Node) -> Result<()> {
    if node.running.get().is_none() {
        node.remote.net.reach(Duration::ZERO).await;
    }
    Ok(recovery::complete_history(&node.remote).await?)
}

fn is_confirmed(remote: &Remote) -> bool {
    let peers = remote.net.peers();
    peers.is_empty() || peers.iter().any(|peer| peer.connection.is_some())
}

pub async fn history(node: &Node) -> Result<History> {
    let remote = &node.remote;
    learn_history(node).await?;
    find_best(node).await?;
    let gap = remote.read_indexes().await.err();
    Ok(History {
        snapshots: remote.snapshots(false)?,
        released: Vec::new(),
        gap: gap.map(|gap| gap.to_string()),
        lacks_newest: remote.snapshots_of(&remote.tips()?)?.is_none(),
        is_confirmed: is_confirmed(remote),
    })
}

pub async fn newest(node: &Node) -> Result<Newest> {
    let remote = &node.remote;
    // A member that has only just come back may have what a restore needs.
    if node.running.get().is_some() && !remote.health(&remote.outlook())?.is_readable_now() {
        remote.net.reach(Duration::ZERO).await;
    }
    let Best { heads, shortfall, gap } = find_best(node).await?;
    let last = remote.snapshots_of(&heads)?.and_then(|mut all| all.pop());
    let merging = remote.clone();
    let merged = blocking(move || merging.merged_heads(&heads)).await;
    let mut offline = remote.net.peers();
    offline.retain(|peer| peer.connection.is_none() && last.as_ref().is_none_or(|(.., it)| it.device != peer.device));
    Ok(Newest {
        snapshot: last.map(|(_, head, snapshot)| (head.snapshot, snapshot)),
        merged: merged.context("the machines' snapshots cannot be merged now; name one with --snapshot")?,
        shortfall,
        gap: gap.map(|gap| gap.to_string()),
        offline: offline.into_iter().map(|peer| peer.name).collect(),
        is_confirmed: is_confirmed(remote),
    })
}
