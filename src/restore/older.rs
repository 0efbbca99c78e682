//! For what a restore could not read from its snapshot, brings the newest older version that can be read.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::path::Path;

use serde_bytes::ByteBuf;

use super::job::{Listener, Overwrite, Restore, Setback};
use super::plan;
use crate::disk::files::path_in;
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Node};
use crate::repository::index::Listed;
use crate::repository::tree::{VolumePath, node_at};
use crate::runtime::Tasks;

/// Notes whether anything went wrong.
#[derive(Default)]
struct Attempt {
    has_failed: bool,
}

impl Listener for Attempt {
    fn advance(&mut self, _: u64) {}

    fn setback(&mut self, kind: Setback, _: &VolumePath, _: &dyn Display) {
        self.has_failed |= kind != Setback::Inexact;
    }

    fn restored(&mut self, _: u64) {}

    fn kept(&mut self, _: u64) {}
}

/// A name that is still missing.
struct Wanted {
    name: ByteBuf,
    /// The version of it that was tried last.
    tried: Option<Content>,
}

async fn readable_node(restore: &Restore<'_>, snapshot: &Snapshot, path: &VolumePath) -> Option<Node> {
    node_at(restore.chunks, snapshot, path).await.ok().flatten()
}

/// `restore` wrote `top` into `target`, but for the `unreadable` paths. `history` is oldest first. Returns the paths
/// that are there now, each with the snapshot that it came from. Nothing that is in the target is replaced.
pub async fn restore_older<'h>(
    restore: &Restore<'_>,
    top: &VolumePath,
    target: &Path,
    unreadable: &[VolumePath],
    history: &'h [Listed],
    tasks: &Tasks,
) -> io::Result<Vec<(VolumePath, &'h Listed)>> {
    let mut directories = BTreeMap::<Vec<ByteBuf>, Vec<Wanted>>::new();
    for path in unreadable {
        if let Some((name, above)) = path.0.split_last() {
            let tried = readable_node(restore, restore.snapshot, path).await.map(|node| node.content);
            directories.entry(above.to_vec()).or_default().push(Wanted { name: name.clone(), tried });
        }
    }

    let mut restored = Vec::new();
    for (above, mut wanted) in directories {
        let below_target = VolumePath(above[top.0.len().saturating_sub(1)..].to_vec());
        let into = target.join(path_in(&below_target.to_bytes()));
        let above = VolumePath(above);
        let mut last_listing = None;
        for listed in history.iter().rev().filter(|(_, snapshot)| snapshot.counter <= restore.snapshot.counter) {
            let (_, snapshot) = listed;
            if wanted.is_empty() {
                break;
            }
            // Most snapshots leave a directory as it was.
            let listing = readable_node(restore, snapshot, &above).await.map(|node| (node.content, snapshot.links));
            if listing.is_none() || listing == last_listing {
                continue;
            }
            last_listing = listing;
            let older = Restore { snapshot, overwrite: Overwrite::Never, ..*restore };
            for mut missing in std::mem::take(&mut wanted) {
                let path = above.join(&missing.name);
                if try_version(&older, &path, &into, &mut missing.tried, tasks).await? {
                    restored.push((path, listed));
                } else {
                    wanted.push(missing);
                }
            }
        }
    }
    Ok(restored)
}

/// Restores a path from an older snapshot, unless that has the version that was `tried`. Returns whether it is there.
async fn try_version(
    older: &Restore<'_>,
    path: &VolumePath,
    into: &Path,
    tried: &mut Option<Content>,
    tasks: &Tasks,
) -> io::Result<bool> {
    let node = readable_node(older, older.snapshot, path).await;
    let Some(node) = node.filter(|node| Some(&node.content) != tried.as_ref()) else { return Ok(false) };
    let mut attempt = Attempt::default();
    plan::restore(older, &node, path, into, tasks, &mut attempt).await?;
    *tried = Some(node.content);
    Ok(!attempt.has_failed)
}
