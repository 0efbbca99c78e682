//! What differs between two snapshots. Subtrees with the same hash are not read.

use std::ops::ControlFlow;

use super::ReadError;
use super::tree::{Source, VolumePath, aligned, check_depth, node_at, resolve};
use crate::format::index::Snapshot;
use crate::format::tree::{Directory, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Difference {
    Added,
    Removed,
    Modified,
    /// Only the mode, owner, time or extended attributes.
    Attributes,
}

/// Gets each difference, with the node as it is afterwards or, if it was removed, as it was before.
pub type Visit<'a> = &'a mut dyn FnMut(Difference, &VolumePath, &Node) -> ControlFlow<()>;

struct Comparison<'a> {
    source: &'a dyn Source,
    snapshots: [Option<&'a Snapshot>; 2],
    visit: Visit<'a>,
    has_stopped: bool,
}

/// Returns whether `visit` stopped it.
pub fn compare(
    source: &dyn Source,
    old: Option<&Snapshot>,
    new: &Snapshot,
    path: &VolumePath,
    visit: Visit,
) -> Result<bool, ReadError> {
    let nodes = [old.map(|old| node_at(source, old, path)).transpose()?.flatten(), node_at(source, new, path)?];
    let mut comparison = Comparison { source, snapshots: [old, Some(new)], visit, has_stopped: false };
    comparison.nodes(path, nodes).map(|()| comparison.has_stopped)
}

impl Comparison<'_> {
    fn nodes(&mut self, path: &VolumePath, [old, new]: [Option<Node>; 2]) -> Result<(), ReadError> {
        let directories = [&old, &new].map(|node| node.as_ref().and_then(Node::directory).copied());
        let difference = match (&old, &new) {
            (None, Some(new)) => Some((Difference::Added, new)),
            (Some(old), None) => Some((Difference::Removed, old)),
            (Some(old), Some(new)) if directories.iter().all(Option::is_some) => {
                // A directory's time follows its entries, which are listed themselves.
                let timeless =
                    crate::format::tree::Attributes { modified: new.attributes.modified, ..old.attributes.clone() };
                (timeless != new.attributes).then_some((Difference::Attributes, new))
            }
            (Some(old), Some(new)) if old.content != new.content => Some((Difference::Modified, new)),
            (Some(old), Some(new)) => (old.attributes != new.attributes).then_some((Difference::Attributes, new)),
            (None, None) => None,
        };
        self.has_stopped = difference.is_some_and(|(difference, node)| (self.visit)(difference, path, node).is_break());
        // A file with hard links can change while the directories that name it stay the same.
        let [old_links, new_links] = self.snapshots.map(|snapshot| snapshot.map(|snapshot| snapshot.links));
        if directories[0] == directories[1] && (directories[0].is_none() || old_links == new_links) {
            return Ok(());
        }
        self.directories(path, directories.map(Option::unwrap_or_default))
    }

    fn directories(&mut self, path: &VolumePath, directories: [Directory; 2]) -> Result<(), ReadError> {
        check_depth(path.0.len())?;
        for entry in aligned(self.source, directories) {
            let ((name, targets), mut nodes) = (entry?, [None, None]);
            for (side, target) in targets.into_iter().enumerate() {
                if let Some((target, snapshot)) = target.zip(self.snapshots[side]) {
                    nodes[side] = Some(resolve(self.source, &snapshot.links, target)?);
                }
            }
            self.nodes(&path.join(&name), nodes)?;
            if self.has_stopped {
                break;
            }
        }
        Ok(())
    }
}
