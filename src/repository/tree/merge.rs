//! Merges two trees by their base. Every device gets the same result from the same three.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde_bytes::ByteBuf;

use super::overlay::Overlay;
use super::walk::{Aligned, Entries, check_depth, resolve};
use crate::format::index::Snapshot;
use crate::format::tree::{Attributes, Content, Directory, Entry, LinkId, Node, Target};
use crate::repository::error::ReadError;
use crate::volume::conflicts::conflict_names;

type Result<T> = std::result::Result<T, ReadError>;

/// The base, the side that was made first, and the side that keeps a name that both want, in this order.
type Three<T> = [T; 3];

const FIRST: usize = 1;
const SECOND: usize = 2;

/// The entries of a node. Anything but a directory has none.
pub fn listing(node: Option<&Node>) -> Directory {
    node.and_then(Node::directory).copied().unwrap_or_default()
}

fn as_node(target: Option<&Target>) -> Option<&Node> {
    match target? {
        Target::Node(node) => Some(node),
        Target::Link(_) => None,
    }
}

pub fn as_directory(target: Option<&Target>) -> Option<&Node> {
    as_node(target).filter(|node| node.directory().is_some())
}

/// The second side's value, unless that side has left it as it was.
fn pick<T: Clone + PartialEq>(base: Option<&T>, first: &T, second: &T) -> T {
    if base == Some(second) { first.clone() } else { second.clone() }
}

pub fn merge_attributes(base: Option<&Attributes>, first: &Attributes, second: &Attributes) -> Attributes {
    let have_both_moved = base.is_none_or(|base| ![first.modified, second.modified].contains(&base.modified));
    let modified = if have_both_moved {
        first.modified.max(second.modified)
    } else {
        pick(base.map(|base| &base.modified), &first.modified, &second.modified)
    };
    Attributes {
        permissions: pick(base.map(|base| &base.permissions), &first.permissions, &second.permissions),
        user: pick(base.map(|base| &base.user), &first.user, &second.user),
        group: pick(base.map(|base| &base.group), &first.group, &second.group),
        modified,
        xattrs: pick(base.map(|base| &base.xattrs), &first.xattrs, &second.xattrs),
        pinned: pick(base.map(|base| &base.pinned), &first.pinned, &second.pinned),
    }
}

/// None if both changed the content, in different ways.
fn merge_nodes(base: Option<&Node>, first: &Node, second: &Node) -> Option<Node> {
    let attributes = merge_attributes(base.map(|base| &base.attributes), &first.attributes, &second.attributes);
    if first.content == second.content {
        return Some(Node { attributes, ..second.clone() });
    }
    let edited = if base?.content == first.content {
        second
    } else if base?.content == second.content {
        first
    } else {
        return None;
    };
    Some(Node { attributes: Attributes { modified: edited.attributes.modified, ..attributes }, ..edited.clone() })
}

fn is_same(one: &Target, other: &Target) -> bool {
    match (one, other) {
        (Target::Node(one), Target::Node(other)) => one.content == other.content,
        _ => one == other,
    }
}

/// Whether one side has edited a file with hard links, and the other has removed some of its names.
fn is_edit_against_deletion(base: Option<&Node>, edited: Option<&Node>, other: Option<&Node>) -> bool {
    let names = other.map_or(0, |other| other.names);
    base.zip(edited).is_some_and(|(base, edited)| base.content != edited.content && names < base.names)
}

/// The result is `second` with another tree.
pub async fn merge(
    overlay: &Overlay<'_>,
    base: Option<&Snapshot>,
    first: &Snapshot,
    second: &Snapshot,
) -> Result<Snapshot> {
    let base = match base {
        Some(base) if !overlay.is_gone(&base.links).await? => Some(base),
        _ => None,
    };
    let links = [base.map(|base| base.links).unwrap_or_default(), first.links, second.links];
    let base_root = base.map(|base| &base.root);
    let mut merger = TreeMerger::new(overlay, links, [&first.device_name, &second.device_name]);
    let linked = merger.linked_files().await?;
    let root = merger.directory([base_root, Some(&first.root), Some(&second.root)].map(listing), 0).await?;

    let mut counts = HashMap::new();
    if !linked.is_empty() {
        merger.count_links(&root, &mut counts, 0).await?;
    }
    let still_named = linked.into_iter().filter_map(|(name, node)| {
        let names = *counts.get(&name[..])?;
        Some(Entry { name, target: Target::Node(Node { names, ..node }) })
    });
    let base_attributes = base_root.map(|root| &root.attributes);
    let attributes = merge_attributes(base_attributes, &first.root.attributes, &second.root.attributes);
    Ok(Snapshot {
        root: Node { attributes, names: 1, content: Content::Directory(root) },
        links: overlay.write(still_named)?,
        is_checkpoint: first.is_checkpoint || second.is_checkpoint,
        ..second.clone()
    })
}

pub struct TreeMerger<'a> {
    overlay: &'a Overlay<'a>,
    links: Three<Directory>,
    /// The names of the machines that made the first and the second side.
    devices: [&'a str; 2],
    /// Files with hard links that cannot stay one file. Each name is merged as a file of its own.
    contested: HashSet<LinkId>,
}

impl<'a> TreeMerger<'a> {
    pub fn new(overlay: &'a Overlay<'a>, links: Three<Directory>, devices: [&'a str; 2]) -> Self {
        Self { overlay, links, devices, contested: HashSet::new() }
    }

    async fn linked_files(&mut self) -> Result<BTreeMap<ByteBuf, Node>> {
        let mut linked = BTreeMap::new();
        let mut names = Aligned::new(self.overlay, self.links);
        while let Some((name, targets)) = names.next().await? {
            let [base, first, second] = targets.each_ref().map(|target| as_node(target.as_ref()));
            let is_contested =
                is_edit_against_deletion(base, first, second) || is_edit_against_deletion(base, second, first);
            let merged = match (first, second) {
                _ if is_contested => None,
                (Some(first), Some(second)) => merge_nodes(base, first, second),
                _ => first.or(second).cloned(),
            };
            match merged {
                Some(node) => {
                    linked.insert(name, node);
                }
                None => self.contested.extend(LinkId::from_name(&name)),
            }
        }
        Ok(linked)
    }

    async fn count_links(&self, directory: &Directory, counts: &mut HashMap<Vec<u8>, u32>, depth: usize) -> Result<()> {
        check_depth(depth)?;
        let mut entries = Entries::new(self.overlay, directory);
        while let Some(entry) = entries.next().await {
            match entry?.target {
                Target::Link(link) => *counts.entry(link.name()).or_default() += 1,
                Target::Node(node) => Box::pin(self.count_links(&listing(Some(&node)), counts, depth + 1)).await?,
            }
        }
        Ok(())
    }

    /// Without its base, a directory keeps all that either side has.
    pub async fn directory(&self, [mut base, first, second]: Three<Directory>, depth: usize) -> Result<Directory> {
        check_depth(depth)?;
        if self.contested.is_empty() && (first == second || base == first) {
            return Ok(second);
        }
        if self.contested.is_empty() && base == second {
            return Ok(first);
        }
        if self.overlay.is_gone(&base).await? {
            base = Directory::default();
        }

        let mut merged = BTreeMap::new();
        let mut losers = Vec::new();
        let mut names = Aligned::new(self.overlay, [base, first, second]);
        while let Some((name, targets)) = names.next().await? {
            let directories = targets.each_ref().map(|target| as_directory(target.as_ref()));
            let directory = self.subdirectory(directories, depth + 1).await?;
            let mut leaves = self.leaves(targets).await?;
            let winner = match directory {
                Some(directory) => Some(Target::Node(directory)),
                None => leaves.pop().map(|(_, target)| target),
            };
            losers.extend(leaves.into_iter().map(|loser| (name.clone(), loser)));
            if let Some(winner) = winner {
                merged.insert(name, winner);
            }
        }
        for (name, (side, target)) in losers {
            let time = resolve(self.overlay, &self.links[side], target.clone()).await?.attributes.modified;
            let is_free = |name: &ByteBuf| merged.get(name).is_none_or(|there| is_same(there, &target));
            if let Some(name) = conflict_names(&name, self.devices[side - FIRST], time).map(ByteBuf::from).find(is_free)
            {
                merged.insert(name, target);
            }
        }
        self.overlay.write(merged.into_iter().map(|(name, target)| Entry { name, target }))
    }

    /// A directory that one side deleted stays if the other side changed something in it.
    async fn subdirectory(&self, nodes: Three<Option<&Node>>, depth: usize) -> Result<Option<Node>> {
        let [base, first, second] = nodes;
        let Some((one, other)) = first.or(second).zip(second.or(first)) else { return Ok(None) };
        let merged = Box::pin(self.directory(nodes.map(listing), depth)).await?;
        let attributes = merge_attributes(base.map(|base| &base.attributes), &one.attributes, &other.attributes);
        let stays = base.is_none() || merged.page.is_some() || (first.is_some() && second.is_some());
        Ok(stays.then_some(Node { attributes, names: 1, content: Content::Directory(merged) }))
    }

    /// The versions of anything but a directory that stay, each with its side.
    async fn leaves(&self, targets: Three<Option<Target>>) -> Result<Vec<(usize, Target)>> {
        let mut leaves = targets.map(|target| target.filter(|target| as_directory(Some(target)).is_none()));
        for (links, leaf) in self.links.iter().zip(&mut leaves) {
            if let Some(link) = leaf.take_if(|leaf| matches!(leaf, Target::Link(link) if self.contested.contains(link)))
            {
                let node = resolve(self.overlay, links, link).await?;
                *leaf = Some(Target::Node(Node { names: 1, ..node }));
            }
        }
        let [base, first, second] = leaves;
        if let Some((first, second)) = as_node(first.as_ref()).zip(as_node(second.as_ref())) {
            if let Some(merged) = merge_nodes(as_node(base.as_ref()), first, second) {
                return Ok(vec![(SECOND, Target::Node(merged))]);
            }
        } else if first == second {
            return Ok(second.map(|second| (SECOND, second)).into_iter().collect());
        }
        let sides = [(FIRST, first), (SECOND, second)].into_iter().filter_map(|(side, leaf)| Some((side, leaf?)));
        Ok(sides.filter(|(_, leaf)| base.as_ref().is_none_or(|base| !is_same(base, leaf))).collect())
    }
}
