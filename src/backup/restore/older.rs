//! For what a restore could not read from its snapshot, brings the newest older version that can be read.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::path::Path;

use serde_bytes::ByteBuf;

use super::{Restore, Setback, Witness};
use crate::backup::history::Listed;
use crate::backup::tree::{VolumePath, node_at};
use crate::disk::files::path_in;
use crate::format::index::Snapshot;
use crate::format::tree::Content;

/// Notes whether anything went wrong.
#[derive(Default)]
struct Attempt {
    has_failed: bool,
}

impl Witness for Attempt {
    fn advance(&mut self, _: u64) {}

    fn setback(&mut self, kind: Setback, _: &VolumePath, _: &dyn Display) {
        self.has_failed |= kind != Setback::Inexact;
    }

    fn restored(&mut self, _: u64, _: bool) {}
}

/// A name that is still missing, with the version of it that was tried last.
type Wanted = (ByteBuf, Option<Content>);

/// `restore` wrote `top` into `target`, but for the `unreadable` paths. `history` is oldest first. Returns the paths
/// that are there now, each with the snapshot that it came from. Nothing that is in the target is replaced.
pub fn restore_older<'h>(
    restore: &Restore,
    top: &VolumePath,
    target: &Path,
    unreadable: &[VolumePath],
    history: &'h [Listed],
) -> io::Result<Vec<(VolumePath, &'h Listed)>> {
    let content_at = |snapshot: &Snapshot, path: &VolumePath| node_at(restore.supplier, snapshot, path).ok().flatten();
    let mut directories = BTreeMap::<Vec<ByteBuf>, Vec<Wanted>>::new();
    for path in unreadable {
        if let Some((name, above)) = path.0.split_last() {
            let tried = content_at(restore.snapshot, path).map(|node| node.content);
            directories.entry(above.to_vec()).or_default().push((name.clone(), tried));
        }
    }
    let mut restored = Vec::new();
    for (above, mut wanted) in directories {
        let below_target = VolumePath(above[top.0.len().saturating_sub(1)..].to_vec());
        let into = target.join(path_in(&below_target.to_bytes()));
        let above = VolumePath(above);
        let mut last_listing = None;
        for listed @ (_, snapshot) in history.iter().rev().filter(|(_, it)| it.counter <= restore.snapshot.counter) {
            // Most snapshots leave a directory as it was.
            let listing = content_at(snapshot, &above).map(|node| (node.content, snapshot.links));
            if wanted.is_empty() || listing.is_none() || listing == last_listing {
                continue;
            }
            last_listing = listing;
            let older = Restore { snapshot, overwrites: false, ..*restore };
            let mut still_wanted = Vec::new();
            for (name, tried) in wanted {
                let path = above.join(&name);
                let Some(node) = content_at(snapshot, &path).filter(|node| Some(&node.content) != tried.as_ref())
                else {
                    still_wanted.push((name, tried));
                    continue;
                };
                let mut attempt = Attempt::default();
                older.run(&node, &path, &into, &mut attempt)?;
                if attempt.has_failed {
                    still_wanted.push((name, Some(node.content)));
                } else {
                    restored.push((path, listed));
                }
            }
            wanted = still_wanted;
        }
    }
    Ok(restored)
}
