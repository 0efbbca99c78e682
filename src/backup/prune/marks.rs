//! The chunks that some snapshots are made of. What they share is read once.

use std::collections::HashMap;

use crate::backup::ReadError;
use crate::backup::tree::{Source, check_depth, list, page};
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Page, Span, Target};

type Result<T> = std::result::Result<T, ReadError>;

#[derive(Clone, Copy, Default)]
pub struct Mark {
    /// It was read as a page, and as a span list.
    was_read: [bool; 2],
    /// It is in one of the snapshots that were marked first.
    pub is_vital: bool,
    /// The census has found it a pack that can be read.
    pub has_home: bool,
    pub is_counted: bool,
}

impl Mark {
    pub fn is_tree(&self) -> bool {
        self.was_read.contains(&true)
    }
}

/// By the first half of each id, which is keyed, so that nobody can make two collide.
#[derive(Default)]
pub struct Marks {
    all: HashMap<[u8; 16], Mark>,
    /// Given to the chunks that are marked from now on.
    pub is_vital: bool,
}

impl Marks {
    pub fn get(&mut self, id: ChunkId) -> Option<&mut Mark> {
        self.all.get_mut(&id.0.as_chunks().0[0])
    }

    pub fn each(&mut self) -> impl ExactSizeIterator<Item = &mut Mark> {
        self.all.values_mut()
    }

    fn mark(&mut self, id: ChunkId) -> &mut Mark {
        self.all.entry(id.0.as_chunks().0[0]).or_insert(Mark { is_vital: self.is_vital, ..Mark::default() })
    }

    /// After an error, what lies below some marked pages is unmarked.
    pub fn add(&mut self, source: &dyn Source, snapshot: &Snapshot) -> Result<()> {
        self.content(source, &snapshot.root.content, 0)?;
        self.content(source, &Content::Directory(snapshot.links), 0)
    }

    fn content(&mut self, source: &dyn Source, content: &Content, depth: usize) -> Result<()> {
        check_depth(depth)?;
        match content {
            Content::File { spans, .. } => self.spans(source, spans, 0),
            Content::Directory(directory) => directory.page.map_or(Ok(()), |id| self.page(source, id, 0, depth)),
            _ => Ok(()),
        }
    }

    fn page(&mut self, source: &dyn Source, id: ChunkId, level: usize, depth: usize) -> Result<()> {
        if std::mem::replace(&mut self.mark(id).was_read[0], true) {
            return Ok(());
        }
        match page(source, id, level)? {
            Page::Pages(pages) => pages.iter().try_for_each(|&(_, id)| self.page(source, id, level + 1, depth)),
            Page::Entries(entries) => entries.iter().try_for_each(|entry| match &entry.target {
                Target::Node(node) => self.content(source, &node.content, depth + 1),
                Target::Link(_) => Ok(()),
            }),
        }
    }

    fn spans(&mut self, source: &dyn Source, spans: &[Span], level: usize) -> Result<()> {
        for span in spans {
            match *span {
                Span::Data(slice) => _ = self.mark(slice.chunk),
                Span::List { list: id, length } if !std::mem::replace(&mut self.mark(id).was_read[1], true) => {
                    self.spans(source, &list(source, id, length, level)?, level + 1)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
