//! Merges two trees by their base. Every device gets the same result from the same three.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde_bytes::ByteBuf;

use super::overlay::Overlay;
use crate::backup::ReadError;
use crate::backup::tree::{aligned, check_depth, entries, resolve};
use crate::format::index::Snapshot;
use crate::format::tree::{Attributes, Content, Directory, Entry, LinkId, Node, Target};
use crate::volume::conflicts::conflict_names;

type Result<T> = std::result::Result<T, ReadError>;

/// In this order: the base, the side that was made first, and the side that keeps a name that both want.
type Three<T> = [T; 3];

pub fn listing(node: Option<&Node>) -> Directory {
    node.and_then(Node::directory).copied().unwrap_or_default()
}

pub fn as_directory(target: Option<&Target>) -> Option<&Node> {
    match target? {
        Target::Node(node) if node.directory().is_some() => Some(node),
        _ => None,
    }
}

pub fn attributes(base: Option<&Attributes>, first: &Attributes, second: &Attributes) -> Attributes {
    macro_rules! pick {
        ($field:ident) => {
            if base.is_some_and(|base| base.$field == second.$field) { &first.$field } else { &second.$field }.clone()
        };
    }
    let have_both_moved = base.is_none_or(|base| ![first.modified, second.modified].contains(&base.modified));
    Attributes {
        permissions: pick!(permissions),
        user: pick!(user),
        group: pick!(group),
        modified: if have_both_moved { first.modified.max(second.modified) } else { pick!(modified) },
        xattrs: pick!(xattrs),
        pinned: pick!(pinned),
    }
}

/// None if both changed the content, in different ways.
fn node(base: Option<&Node>, first: &Node, second: &Node) -> Option<Node> {
    let mut attributes = attributes(base.map(|base| &base.attributes), &first.attributes, &second.attributes);
    let mut winner = second;
    if first.content != second.content {
        let base = &base?.content;
        winner = if *base == first.content { second } else { Some(first).filter(|_| *base == second.content)? };
        attributes.modified = winner.attributes.modified;
    }
    Some(Node { attributes, ..winner.clone() })
}

fn is_same(a: &Target, b: &Target) -> bool {
    match (a, b) {
        (Target::Node(a), Target::Node(b)) => a.content == b.content,
        _ => a == b,
    }
}

pub struct Merger<'a> {
    overlay: &'a Overlay<'a>,
    links: Three<Directory>,
    devices: [&'a str; 2],
    /// Files with hard links that cannot stay one file. Each name is merged as a file of its own.
    contested: HashSet<LinkId>,
}

/// The result is `second` with another tree.
pub fn merge(overlay: &Overlay, base: Option<&Snapshot>, first: &Snapshot, second: &Snapshot) -> Result<Snapshot> {
    let mut links = [base.map(|base| base.links).unwrap_or_default(), first.links, second.links];
    let mut base = base.map(|base| &base.root);
    if overlay.is_gone(&links[0])? {
        (base, links[0]) = (None, Directory::default());
    }
    let mut merger = Merger::new(overlay, links, [&first.device_name, &second.device_name]);
    let mut linked = merger.linked()?;
    let root = merger.directory([base, Some(&first.root), Some(&second.root)].map(listing), 0)?;
    let mut counts = HashMap::new();
    (!linked.is_empty()).then(|| merger.count_links(&root, &mut counts, 0)).transpose()?;
    linked.retain(|name, node| counts.get(&name[..]).map(|&count| node.names = count).is_some());
    let attributes = attributes(base.map(|base| &base.attributes), &first.root.attributes, &second.root.attributes);
    Ok(Snapshot {
        root: Node { attributes, names: 1, content: Content::Directory(root) },
        links: overlay.write(linked.into_iter().map(|(name, node)| Entry { name, target: Target::Node(node) }))?,
        is_checkpoint: first.is_checkpoint || second.is_checkpoint,
        ..second.clone()
    })
}

impl<'a> Merger<'a> {
    pub fn new(overlay: &'a Overlay<'a>, links: Three<Directory>, devices: [&'a str; 2]) -> Self {
        Self { overlay, links, devices, contested: HashSet::new() }
    }

    fn linked(&mut self) -> Result<BTreeMap<ByteBuf, Node>> {
        let mut linked = BTreeMap::new();
        for entry in aligned(self.overlay, self.links) {
            let (name, targets) = entry?;
            let [base, first, second] =
                targets.map(|it| if let Some(Target::Node(node)) = it { Some(node) } else { None });
            let is_edit_against_deletion = |edited: &Option<Node>, other: &Option<Node>| {
                let names = other.as_ref().map_or(0, |other| other.names);
                base.as_ref()
                    .zip(edited.as_ref())
                    .is_some_and(|(base, it)| base.content != it.content && names < base.names)
            };
            let merged = match (&first, &second) {
                _ if is_edit_against_deletion(&first, &second) || is_edit_against_deletion(&second, &first) => None,
                (Some(first), Some(second)) => node(base.as_ref(), first, second),
                _ => first.or(second),
            };
            match merged {
                Some(node) => _ = linked.insert(name, node),
                None => self.contested.extend(LinkId::from_name(&name)),
            }
        }
        Ok(linked)
    }

    fn count_links(&self, directory: &Directory, counts: &mut HashMap<Vec<u8>, u32>, depth: usize) -> Result<()> {
        check_depth(depth)?;
        entries(self.overlay, directory).try_for_each(|entry| match entry?.target {
            Target::Link(link) => {
                *counts.entry(link.name()).or_default() += 1;
                Ok(())
            }
            Target::Node(node) => self.count_links(&listing(Some(&node)), counts, depth + 1),
        })
    }

    /// Without its base, a directory keeps all that either side has.
    pub fn directory(&self, [mut base, first, second]: Three<Directory>, depth: usize) -> Result<Directory> {
        check_depth(depth)?;
        if self.contested.is_empty() && (first == second || base == first) {
            return Ok(second);
        } else if self.contested.is_empty() && base == second {
            return Ok(first);
        } else if self.overlay.is_gone(&base)? {
            base = Directory::default();
        }
        let (mut merged, mut losers) = (BTreeMap::new(), Vec::new());
        for entry in aligned(self.overlay, [base, first, second]) {
            let (name, targets) = entry?;
            let directory = self.subdirectory(targets.each_ref().map(|it| as_directory(it.as_ref())), depth + 1)?;
            let mut leaves = self.leaves(targets)?;
            let winner = directory.map(Target::Node).or_else(|| leaves.pop().map(|(_, target)| target));
            losers.extend(leaves.into_iter().map(|loser| (name.clone(), loser)));
            merged.extend(winner.map(|winner| (name, winner)));
        }
        for (name, (side, target)) in losers {
            let time = resolve(self.overlay, &self.links[side], target.clone())?.attributes.modified;
            let is_free = |name: &ByteBuf| merged.get(name).is_none_or(|there| is_same(there, &target));
            let name = conflict_names(&name, self.devices[side - 1], time).map(ByteBuf::from).find(is_free);
            merged.extend(name.map(|name| (name, target)));
        }
        self.overlay.write(merged.into_iter().map(|(name, target)| Entry { name, target }))
    }

    /// One that a side deleted stays if the other side changed something in it.
    fn subdirectory(&self, nodes @ [base, first, second]: Three<Option<&Node>>, depth: usize) -> Result<Option<Node>> {
        let (Some(one), Some(other)) = (first.or(second), second.or(first)) else { return Ok(None) };
        let merged = self.directory(nodes.map(listing), depth)?;
        let attributes = attributes(base.map(|base| &base.attributes), &one.attributes, &other.attributes);
        let stays = base.is_none() || merged.page.is_some() || first.and(second).is_some();
        Ok(stays.then_some(Node { attributes, names: 1, content: Content::Directory(merged) }))
    }

    /// The versions that stay, each with its side.
    fn leaves(&self, targets: Three<Option<Target>>) -> Result<Vec<(usize, Target)>> {
        let mut leaves = targets.map(|target| target.filter(|target| as_directory(Some(target)).is_none()));
        for (links, leaf) in self.links.iter().zip(&mut leaves) {
            if let Some(link) = leaf.take_if(|it| matches!(it, Target::Link(link) if self.contested.contains(link))) {
                *leaf = Some(Target::Node(Node { names: 1, ..resolve(self.overlay, links, link)? }));
            }
        }
        let [base, first, second] = leaves;
        if let (Some(Target::Node(first)), Some(Target::Node(second))) = (&first, &second) {
            let base = if let Some(Target::Node(base)) = &base { Some(base) } else { None };
            if let Some(merged) = node(base, first, second) {
                return Ok(vec![(2, Target::Node(merged))]);
            }
        } else if first == second {
            return Ok(second.map(|second| (2, second)).into_iter().collect());
        }
        let sides = [(1, first), (2, second)].into_iter().filter_map(|(side, leaf)| Some((side, leaf?)));
        Ok(sides.filter(|(_, leaf)| base.as_ref().is_none_or(|base| !is_same(base, leaf))).collect())
    }
}
