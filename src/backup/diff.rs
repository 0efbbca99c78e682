//! What differs between two snapshots. Subtrees with the same hash are not read.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::ReadError;
use super::tree::{Source, VolumePath, entries, node_at, resolve};
use crate::format::FormatError;
use crate::format::index::Snapshot;
use crate::format::tree::{Directory, Entry, MAX_DEPTH, Node};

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
        if path.0.len() > MAX_DEPTH {
            return Err(FormatError::TooLarge { kind: "the depth of a tree", limit: MAX_DEPTH }.into());
        }
        let mut lists = directories.each_ref().map(|directory| entries(self.source, directory));
        let mut next: [Option<Entry>; 2] = [lists[0].next().transpose()?, lists[1].next().transpose()?];
        while !self.has_stopped {
            let (name, order) = match &next {
                [Some(old), Some(new)] => (old.name.clone().min(new.name.clone()), old.name.cmp(&new.name)),
                [Some(old), None] => (old.name.clone(), Ordering::Less),
                [None, Some(new)] => (new.name.clone(), Ordering::Greater),
                [None, None] => break,
            };
            let mut nodes = [None, None];
            for side in [0, 1].into_iter().filter(|&side| [order.is_le(), order.is_ge()][side]) {
                let entry = std::mem::replace(&mut next[side], lists[side].next().transpose()?);
                if let Some((entry, snapshot)) = entry.zip(self.snapshots[side]) {
                    nodes[side] = resolve(self.source, snapshot, entry.target)?;
                }
            }
            self.nodes(&path.join(&name), nodes)?;
        }
        Ok(())
    }
}
