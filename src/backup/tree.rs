//! Walks a snapshot's tree. A page that cannot be read yields an error, and the walk goes on.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ReadError;
use super::reader::{Kind, Read};
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::record::Record;
use crate::format::text::printable;
use crate::format::tree::{
    Directory, Entry, MAX_DEPTH, MAX_LEVELS, Node, Page, Slice, Span, SpanList, Target, total_length,
};
use crate::format::{FormatError, within};

/// Gives checked chunks. It may block.
pub trait Source {
    fn chunk(&self, id: ChunkId, kind: Kind) -> Read;
}

/// The names that lead from the volume's root to something.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumePath(pub Vec<ByteBuf>);

impl VolumePath {
    pub fn join(&self, name: &[u8]) -> Self {
        Self(self.0.iter().cloned().chain([ByteBuf::from(name)]).collect())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().map(|name| &name[..]).collect::<Vec<_>>().join(&b'/')
    }
}

impl fmt::Display for VolumePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&if self.0.is_empty() { ".".into() } else { printable(&self.to_bytes()) })
    }
}

fn too_deep() -> ReadError {
    FormatError::TooLarge { kind: "the depth of a list", limit: MAX_LEVELS }.into()
}

pub(super) fn page(source: &dyn Source, id: ChunkId, level: usize) -> Result<Page, ReadError> {
    if level > MAX_LEVELS { Err(too_deep()) } else { Ok(Page::decode(&source.chunk(id, Kind::Tree)?)?) }
}

/// A directory's entries in order, a page at a time.
pub fn pages<'a>(
    source: &'a dyn Source,
    directory: &Directory,
) -> impl Iterator<Item = Result<Vec<Entry>, ReadError>> + use<'a> {
    let mut stack: Vec<_> = directory.page.map(|id| (id, 0)).into_iter().collect();
    std::iter::from_fn(move || {
        loop {
            let (id, level) = stack.pop()?;
            match page(source, id, level) {
                Ok(Page::Pages(pages)) => stack.extend(pages.iter().rev().map(|(_, id)| (*id, level + 1))),
                Ok(Page::Entries(entries)) => return Some(Ok(entries)),
                Err(error) => return Some(Err(error)),
            }
        }
    })
}

pub fn entries<'a>(
    source: &'a dyn Source,
    directory: &Directory,
) -> impl Iterator<Item = Result<Entry, ReadError>> + use<'a> {
    pages(source, directory)
        .flat_map(|page| page.map_or_else(|error| vec![Err(error)], |all| all.into_iter().map(Ok).collect()))
}

pub(super) fn list(source: &dyn Source, id: ChunkId, length: u64, level: usize) -> Result<Vec<Span>, ReadError> {
    let SpanList(spans) =
        if level > MAX_LEVELS { Err(too_deep()) } else { Ok(SpanList::decode(&source.chunk(id, Kind::Tree)?)?) }?;
    if total_length(&spans) == Some(length) { Ok(spans) } else { Err(FormatError::Damaged(SpanList::KIND).into()) }
}

/// A file's data in order, each slice with its offset.
pub fn slices<'a>(
    source: &'a dyn Source,
    spans: &[Span],
) -> impl Iterator<Item = Result<(u64, Slice), ReadError>> + use<'a> {
    let (mut stack, mut offset) = (spans.iter().rev().map(|span| (*span, 0)).collect::<Vec<_>>(), 0);
    std::iter::from_fn(move || {
        loop {
            let (span, level) = stack.pop()?;
            let found = match span {
                Span::Hole(_) => None,
                Span::Data(slice) => Some(Ok((offset, slice))),
                Span::List { list: id, length } => match list(source, id, length, level) {
                    Ok(spans) => {
                        stack.extend(spans.into_iter().rev().map(|span| (span, level + 1)));
                        continue;
                    }
                    Err(error) => Some(Err(error)),
                },
            };
            offset += span.length();
            if found.is_some() {
                return found;
            }
        }
    })
}

pub fn find(source: &dyn Source, directory: &Directory, name: &[u8]) -> Result<Option<Target>, ReadError> {
    let (mut next, mut level) = (directory.page, 0);
    while let Some(id) = next {
        match page(source, id, level)? {
            Page::Entries(entries) => {
                return Ok(entries.into_iter().find(|entry| entry.name == name).map(|entry| entry.target));
            }
            Page::Pages(pages) => next = pages.iter().rev().find(|(first, _)| &first[..] <= name).map(|(_, id)| *id),
        }
        level += 1;
    }
    Ok(None)
}

/// Follows a hard link, given the snapshot's links directory.
pub fn resolve(source: &dyn Source, links: &Directory, target: Target) -> Result<Node, ReadError> {
    match target {
        Target::Node(node) => Ok(node),
        Target::Link(link) => match find(source, links, &link.name())? {
            Some(Target::Node(node)) if node.directory().is_none() => Ok(node),
            _ => Err(FormatError::Damaged("a hard link").into()),
        },
    }
}

/// The names in some directories, in order, each with what it is in every one of them.
pub fn aligned<'a, const N: usize>(
    source: &'a dyn Source,
    directories: [Directory; N],
) -> impl Iterator<Item = Result<(ByteBuf, [Option<Target>; N]), ReadError>> + use<'a, N> {
    let mut lists = directories.map(|directory| entries(source, &directory).peekable());
    std::iter::from_fn(move || {
        if let Some(Err(error)) = lists.iter_mut().find_map(|list| list.next_if(Result::is_err)) {
            return Some(Err(error));
        }
        let name = lists.iter_mut().filter_map(|list| Some(&list.peek()?.as_ref().ok()?.name)).min()?.clone();
        let is_it = |entry: &Result<Entry, _>| entry.as_ref().is_ok_and(|entry| entry.name == name);
        let targets = lists.each_mut().map(|list| Some(list.next_if(is_it)?.ok()?.target));
        Some(Ok((name, targets)))
    })
}

pub fn check_depth(depth: usize) -> Result<(), ReadError> {
    Ok(within("the depth of a tree", depth, MAX_DEPTH)?)
}

pub fn node_at(source: &dyn Source, snapshot: &Snapshot, path: &VolumePath) -> Result<Option<Node>, ReadError> {
    let mut node = Some(snapshot.root.clone());
    for name in &path.0 {
        let Some(directory) = node.as_ref().and_then(Node::directory) else { return Ok(None) };
        let Some(target) = find(source, directory, name)? else { return Ok(None) };
        node = Some(resolve(source, &snapshot.links, target)?);
    }
    Ok(node)
}
