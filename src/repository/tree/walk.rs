//! Walks a snapshot's tree. A page that cannot be read yields an error, and the walk goes on.

use std::collections::VecDeque;

use serde_bytes::ByteBuf;

use super::path::VolumePath;
use super::source::{ChunkSource, Kind};
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::record::Record;
use crate::format::tree::{
    Directory, Entry, MAX_DEPTH, MAX_LEVELS, Node, Page, Slice, Span, SpanList, Target, total_length,
};
use crate::format::{FormatError, within};
use crate::repository::error::ReadError;

type Result<T> = std::result::Result<T, ReadError>;

fn check_level(level: usize) -> Result<()> {
    Ok(within("the depth of a list", level, MAX_LEVELS)?)
}

pub fn check_depth(depth: usize) -> Result<()> {
    Ok(within("the depth of a tree", depth, MAX_DEPTH)?)
}

pub async fn read_page(source: &dyn ChunkSource, id: ChunkId, level: usize) -> Result<Page> {
    check_level(level)?;
    Ok(Page::decode(&source.chunk(id, Kind::Tree).await?)?)
}

pub async fn read_list(source: &dyn ChunkSource, id: ChunkId, length: u64, level: usize) -> Result<Vec<Span>> {
    check_level(level)?;
    let SpanList(spans) = SpanList::decode(&source.chunk(id, Kind::Tree).await?)?;
    if total_length(&spans) == Some(length) { Ok(spans) } else { Err(FormatError::Damaged(SpanList::KIND).into()) }
}

/// A directory's entries in order, a page at a time.
pub struct Pages<'a> {
    source: &'a dyn ChunkSource,
    /// The pages that are still to be read, each with its level. The next is last.
    stack: Vec<(ChunkId, usize)>,
}

impl<'a> Pages<'a> {
    pub fn new(source: &'a dyn ChunkSource, directory: &Directory) -> Self {
        Self { source, stack: directory.page.map(|id| (id, 0)).into_iter().collect() }
    }

    pub async fn next(&mut self) -> Option<Result<Vec<Entry>>> {
        loop {
            let (id, level) = self.stack.pop()?;
            match read_page(self.source, id, level).await {
                Ok(Page::Pages(pages)) => self.stack.extend(pages.iter().rev().map(|(_, id)| (*id, level + 1))),
                Ok(Page::Entries(entries)) => return Some(Ok(entries)),
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

/// A directory's entries in order.
pub struct Entries<'a> {
    pages: Pages<'a>,
    page: VecDeque<Entry>,
}

impl<'a> Entries<'a> {
    pub fn new(source: &'a dyn ChunkSource, directory: &Directory) -> Self {
        Self { pages: Pages::new(source, directory), page: VecDeque::new() }
    }

    /// Afterwards `page` is empty only at the end.
    async fn refill(&mut self) -> Result<()> {
        while self.page.is_empty()
            && let Some(page) = self.pages.next().await
        {
            self.page = page?.into();
        }
        Ok(())
    }

    pub async fn next(&mut self) -> Option<Result<Entry>> {
        match self.refill().await {
            Ok(()) => self.page.pop_front().map(Ok),
            Err(error) => Some(Err(error)),
        }
    }

    /// It fails if any page cannot be read.
    pub async fn all(mut self) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        while let Some(entry) = self.next().await {
            entries.push(entry?);
        }
        Ok(entries)
    }
}

/// The names in some directories, in order, each with what it is in every one of them.
pub struct Aligned<'a, const N: usize>([Entries<'a>; N]);

impl<'a, const N: usize> Aligned<'a, N> {
    pub fn new(source: &'a dyn ChunkSource, directories: [Directory; N]) -> Self {
        Self(directories.map(|directory| Entries::new(source, &directory)))
    }

    pub async fn next(&mut self) -> Result<Option<(ByteBuf, [Option<Target>; N])>> {
        for side in &mut self.0 {
            side.refill().await?;
        }
        let first_names = self.0.iter().filter_map(|side| Some(&side.page.front()?.name));
        let Some(name) = first_names.min().cloned() else { return Ok(None) };
        let targets = self.0.each_mut().map(|side| {
            let has_name = side.page.front()?.name == name;
            if has_name { side.page.pop_front().map(|entry| entry.target) } else { None }
        });
        Ok(Some((name, targets)))
    }
}

/// A file's data in order, each slice with its offset.
pub struct Slices<'a> {
    source: &'a dyn ChunkSource,
    /// The spans that are still to come, each with its level. The next is last.
    stack: Vec<(Span, usize)>,
    offset: u64,
}

impl<'a> Slices<'a> {
    pub fn new(source: &'a dyn ChunkSource, spans: &[Span]) -> Self {
        Self { source, stack: spans.iter().rev().map(|span| (*span, 0)).collect(), offset: 0 }
    }

    pub async fn next(&mut self) -> Option<Result<(u64, Slice)>> {
        loop {
            let (span, level) = self.stack.pop()?;
            let found = match span {
                Span::Hole(_) => None,
                Span::Data(slice) => Some(Ok((self.offset, slice))),
                Span::List { list, length } => match read_list(self.source, list, length, level).await {
                    Ok(spans) => {
                        self.stack.extend(spans.into_iter().rev().map(|span| (span, level + 1)));
                        continue;
                    }
                    Err(error) => Some(Err(error)),
                },
            };
            self.offset += span.length();
            if found.is_some() {
                return found;
            }
        }
    }

    /// The next `most` slices, or fewer at the end.
    pub async fn take(&mut self, most: usize) -> Result<Vec<(u64, Slice)>> {
        let mut slices = Vec::new();
        while slices.len() < most
            && let Some(slice) = self.next().await
        {
            slices.push(slice?);
        }
        Ok(slices)
    }
}

pub async fn find(source: &dyn ChunkSource, directory: &Directory, name: &[u8]) -> Result<Option<Target>> {
    let mut next = directory.page;
    let mut level = 0;
    while let Some(id) = next {
        match read_page(source, id, level).await? {
            Page::Entries(entries) => {
                return Ok(entries.into_iter().find(|entry| entry.name == name).map(|entry| entry.target));
            }
            Page::Pages(pages) => next = pages.iter().rev().find(|(first, _)| &first[..] <= name).map(|(_, id)| *id),
        }
        level += 1;
    }
    Ok(None)
}

/// Follows a hard link, given the snapshot's directory of links.
pub async fn resolve(source: &dyn ChunkSource, links: &Directory, target: Target) -> Result<Node> {
    match target {
        Target::Node(node) => Ok(node),
        Target::Link(link) => match find(source, links, &link.name()).await? {
            Some(Target::Node(node)) if node.directory().is_none() => Ok(node),
            _ => Err(FormatError::Damaged("a hard link").into()),
        },
    }
}

pub async fn node_at(source: &dyn ChunkSource, snapshot: &Snapshot, path: &VolumePath) -> Result<Option<Node>> {
    let mut node = snapshot.root.clone();
    for name in &path.0 {
        let Some(directory) = node.directory() else { return Ok(None) };
        let Some(target) = find(source, directory, name).await? else { return Ok(None) };
        node = resolve(source, &snapshot.links, target).await?;
    }
    Ok(Some(node))
}
