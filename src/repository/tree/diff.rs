//! What differs between two snapshots. Subtrees with the same hash are not read.

use std::ops::ControlFlow;

use super::path::VolumePath;
use super::source::ChunkSource;
use super::walk::{Aligned, check_depth, node_at, resolve};
use crate::format::index::Snapshot;
use crate::format::tree::{Attributes, Directory, Node};
use crate::repository::error::ReadError;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Difference {
    Added,
    Removed,
    Modified,
    /// Only the mode, owner, time or extended attributes differ.
    Attributes,
}

/// Gets each difference, with the node as it is afterwards or, if it was removed, as it was before.
pub type Visit<'a> = &'a mut dyn FnMut(Difference, &VolumePath, &Node) -> ControlFlow<()>;

struct Comparison<'a> {
    source: &'a dyn ChunkSource,
    /// The old one comes first.
    snapshots: [Option<&'a Snapshot>; 2],
    visit: Visit<'a>,
    has_stopped: bool,
}

/// Returns whether `visit` stopped it.
pub async fn compare(
    source: &dyn ChunkSource,
    old: Option<&Snapshot>,
    new: &Snapshot,
    path: &VolumePath,
    visit: Visit<'_>,
) -> Result<bool, ReadError> {
    let old_node = match old {
        Some(old) => node_at(source, old, path).await?,
        None => None,
    };
    let new_node = node_at(source, new, path).await?;
    let mut comparison = Comparison { source, snapshots: [old, Some(new)], visit, has_stopped: false };
    comparison.nodes(path, [old_node, new_node]).await?;
    Ok(comparison.has_stopped)
}

fn difference<'n>(old: Option<&'n Node>, new: Option<&'n Node>) -> Option<(Difference, &'n Node)> {
    match (old, new) {
        (None, None) => None,
        (None, Some(new)) => Some((Difference::Added, new)),
        (Some(old), None) => Some((Difference::Removed, old)),
        (Some(old), Some(new)) if old.directory().is_some() && new.directory().is_some() => {
            // A directory's time follows its entries, which are listed themselves.
            let timeless = Attributes { modified: new.attributes.modified, ..old.attributes.clone() };
            (timeless != new.attributes).then_some((Difference::Attributes, new))
        }
        (Some(old), Some(new)) if old.content != new.content => Some((Difference::Modified, new)),
        (Some(old), Some(new)) => (old.attributes != new.attributes).then_some((Difference::Attributes, new)),
    }
}

impl Comparison<'_> {
    async fn nodes(&mut self, path: &VolumePath, [old, new]: [Option<Node>; 2]) -> Result<(), ReadError> {
        self.has_stopped = match difference(old.as_ref(), new.as_ref()) {
            Some((difference, node)) => (self.visit)(difference, path, node).is_break(),
            None => false,
        };
        let directories = [&old, &new].map(|node| node.as_ref().and_then(Node::directory).copied());
        // A file with hard links can change while the directories that name it stay the same.
        let [old_links, new_links] = self.snapshots.map(|snapshot| snapshot.map(|snapshot| snapshot.links));
        if directories[0] == directories[1] && (directories[0].is_none() || old_links == new_links) {
            return Ok(());
        }
        Box::pin(self.directories(path, directories.map(Option::unwrap_or_default))).await
    }

    async fn directories(&mut self, path: &VolumePath, directories: [Directory; 2]) -> Result<(), ReadError> {
        check_depth(path.0.len())?;
        let mut names = Aligned::new(self.source, directories);
        while let Some((name, targets)) = names.next().await? {
            let mut nodes = [None, None];
            for (side, target) in targets.into_iter().enumerate() {
                if let Some((target, snapshot)) = target.zip(self.snapshots[side]) {
                    nodes[side] = Some(resolve(self.source, &snapshot.links, target).await?);
                }
            }
            self.nodes(&path.join(&name), nodes).await?;
            if self.has_stopped {
                break;
            }
        }
        Ok(())
    }
}
