//! A recovery through any member gets the newest snapshots that the reachable fragments allow, and all that is left of
//! them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;

use crate::cluster::membership::Approach;
use crate::daemon::node::Node;
use crate::format::ids::{ChunkId, SnapshotId};
use crate::format::keys::OwnerKeys;
use crate::net::address::PeerAddress;
use crate::repository::ReadError;
use crate::repository::tree::Kind;
use crate::simulation::story::{Checked, broken};
use crate::simulation::truth::Truth;
use crate::simulation::truth::catalog::{Catalog, phrase_of};
use crate::simulation::truth::margins::Margins;

#[derive(Default)]
pub struct Recovered {
    snapshots: Vec<SnapshotId>,
    unread: BTreeMap<ChunkId, ReadError>,
}

/// Does what `recover` and `restore` do, and tells the circle nothing.
pub async fn rehearse(node: Arc<Node>, owner: u8, peers: &[PeerAddress], catalog: &Catalog) -> Result<Recovered> {
    let approach = Approach { peers, replaces: None, has_store: false, is_forced: false };
    node.cluster.membership.recoverer.rehearse(&OwnerKeys::new(&phrase_of(owner)), &approach).await?;
    let first = restore(&node, catalog).await?;
    // Reading can bring rot to light, after which other copies are looked for. `restore` says to run it again.
    if first.unread.is_empty() { Ok(first) } else { restore(&node, catalog).await }
}

async fn restore(node: &Node, catalog: &Catalog) -> Result<Recovered> {
    let best = node.cluster.membership.search.search().await?;
    let mut recovered = Recovered::default();
    for (_, head, _) in node.repository.history.snapshots_of(&best.heads)?.unwrap_or_default() {
        recovered.snapshots.push(head.snapshot);
        let Some(contents) = catalog.snapshot(head.snapshot).and_then(|known| known.contents.as_ref()) else {
            continue;
        };
        let trees: Vec<_> = contents.trees.iter().copied().collect();
        let data: Vec<_> = contents.versions.values().flatten().copied().collect();
        for (ids, kind) in [(trees, Kind::Tree), (data, Kind::Bulk)] {
            let reads = node.repository.reader.chunks(&ids, kind).await;
            recovered.unread.extend(ids.into_iter().zip(reads).filter_map(|(id, read)| Some((id, read.err()?))));
        }
    }
    Ok(recovered)
}

/// `margins` count the fragments that could be reached from the start of the recovery to its end.
pub fn found_the_best(
    truth: &Truth,
    margins: &Margins,
    owner: u8,
    published_before: &BTreeSet<SnapshotId>,
    outcome: &Result<Recovered>,
) -> Checked {
    let nothing = Recovered::default();
    let recovered = outcome.as_ref().unwrap_or(&nothing);
    let covered = truth.catalog.with_ancestors(recovered.snapshots.iter().copied(), &truth.history);
    for snapshot in truth.catalog.snapshots.iter().rev().filter(|snapshot| snapshot.owner == owner) {
        let is_kept = published_before.contains(&snapshot.id) && !truth.history.forgotten.contains(&snapshot.id);
        let is_missed = is_kept && !covered.contains(&snapshot.id) && !truth.cut_off.contains(&snapshot.id);
        if is_missed && margins.of_snapshot(snapshot) >= 0 {
            let got = match outcome {
                Ok(recovered) => {
                    format!("it got {:?}", recovered.snapshots.iter().map(ToString::to_string).collect::<Vec<_>>())
                }
                Err(error) => format!("it failed: {error:#}"),
            };
            let writer = &snapshot.record.device_name;
            broken!(RecoveryFindsTheBest, "all of snapshot {} by {writer} could be reached, but {got}", snapshot.id);
        }
    }
    if let Some((chunk, error)) = recovered.unread.iter().find(|(chunk, _)| margins.of_chunk(chunk) >= 0) {
        let packs: Vec<_> = truth.catalog.chunks[chunk].packs.iter().map(ToString::to_string).collect();
        broken!(RecoveryFindsTheBest, "a chunk in {packs:?} had enough fragments within reach, but {error}");
    }
    Ok(())
}
