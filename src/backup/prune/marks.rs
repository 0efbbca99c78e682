//! The chunks that some snapshots are made of. What they share is read once.

use std::collections::HashMap;

use crate::backup::ReadError;
use crate::backup::tree::{Source, list, page};
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Page, Span, Target};

type Result<T> = std::result::Result<T, ReadError>;

/// What a chunk that leads to others is to be read as.
#[derive(Clone, Copy)]
enum Tree {
    Page { level: usize },
    List { length: u64, level: usize },
}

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
        self.add_readable(source, snapshot).into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Marks all that can be reached. Returns the pages and lists that could not be read.
    pub fn add_readable(&mut self, source: &dyn Source, snapshot: &Snapshot) -> Vec<(ChunkId, ReadError)> {
        let mut unread = Vec::new();
        self.content(&snapshot.root.content, &mut unread);
        self.content(&Content::Directory(snapshot.links), &mut unread);
        let mut failures = Vec::new();
        // A stack and no recursion, so that no depth of directories stops a prune.
        while let Some((id, tree)) = unread.pop() {
            let kind = usize::from(matches!(tree, Tree::List { .. }));
            if std::mem::replace(&mut self.mark(id).was_read[kind], true) {
                continue;
            }
            if let Err(error) = self.read(source, id, tree, &mut unread) {
                // Another snapshot that needs it must fail too.
                self.mark(id).was_read[kind] = false;
                failures.push((id, error));
            }
        }
        failures
    }

    fn read(&mut self, source: &dyn Source, id: ChunkId, tree: Tree, unread: &mut Vec<(ChunkId, Tree)>) -> Result<()> {
        match tree {
            Tree::List { length, level } => self.spans(&list(source, id, length, level)?, level + 1, unread),
            Tree::Page { level } => match page(source, id, level)? {
                Page::Pages(pages) => unread.extend(pages.iter().map(|&(_, id)| (id, Tree::Page { level: level + 1 }))),
                Page::Entries(entries) => {
                    for entry in &entries {
                        if let Target::Node(node) = &entry.target {
                            self.content(&node.content, unread);
                        }
                    }
                }
            },
        }
        Ok(())
    }

    fn content(&mut self, content: &Content, unread: &mut Vec<(ChunkId, Tree)>) {
        match content {
            Content::File { spans, .. } => self.spans(spans, 0, unread),
            Content::Directory(directory) => unread.extend(directory.page.map(|id| (id, Tree::Page { level: 0 }))),
            _ => {}
        }
    }

    fn spans(&mut self, spans: &[Span], level: usize, unread: &mut Vec<(ChunkId, Tree)>) {
        for span in spans {
            match *span {
                Span::Data(slice) => _ = self.mark(slice.chunk),
                Span::List { list, length } => unread.push((list, Tree::List { length, level })),
                Span::Hole(_) => {}
            }
        }
    }
}
