//! The chunks that some snapshots are made of. What they share is read once.

use std::collections::HashMap;

use super::source::ChunkSource;
use super::walk::{read_list, read_page};
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Page, Span, Target};
use crate::repository::error::ReadError;

/// What a chunk that leads to others is to be read as.
#[derive(Clone, Copy)]
enum Tree {
    Page { level: usize },
    List { length: u64, level: usize },
}

type Unread = Vec<(ChunkId, Tree)>;

#[derive(Clone, Copy, Default)]
pub struct Mark {
    was_read_as_page: bool,
    was_read_as_list: bool,
    /// It is in one of the snapshots that were marked as vital.
    pub is_vital: bool,
    /// The census has found it a pack that can be read.
    pub has_home: bool,
    /// The census has found it in some pack.
    pub is_counted: bool,
}

impl Mark {
    pub fn is_tree(&self) -> bool {
        self.was_read_as_page || self.was_read_as_list
    }

    fn was_read_as(&mut self, tree: Tree) -> &mut bool {
        match tree {
            Tree::Page { .. } => &mut self.was_read_as_page,
            Tree::List { .. } => &mut self.was_read_as_list,
        }
    }
}

#[derive(Default)]
pub struct Marks {
    /// The key is the first half of each id. Ids are keyed hashes, so nobody can make two collide.
    all: HashMap<[u8; 16], Mark>,
    /// The chunks that are marked from now on get this.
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

    /// Marks all that can be reached. Returns the pages and lists that could not be read.
    pub async fn add(&mut self, source: &dyn ChunkSource, snapshot: &Snapshot) -> Vec<(ChunkId, ReadError)> {
        let mut unread = Unread::new();
        self.content(&snapshot.root.content, &mut unread);
        self.content(&Content::Directory(snapshot.links), &mut unread);
        let mut failures = Vec::new();
        // There is no recursion here, so that no depth of directories stops a prune.
        while let Some((id, tree)) = unread.pop() {
            if *self.mark(id).was_read_as(tree) {
                continue;
            }
            match self.read(source, id, tree, &mut unread).await {
                Ok(()) => *self.mark(id).was_read_as(tree) = true,
                // It stays unread, because another snapshot that needs it must fail too.
                Err(error) => failures.push((id, error)),
            }
        }
        failures
    }

    async fn read(
        &mut self,
        source: &dyn ChunkSource,
        id: ChunkId,
        tree: Tree,
        unread: &mut Unread,
    ) -> Result<(), ReadError> {
        match tree {
            Tree::List { length, level } => self.spans(&read_list(source, id, length, level).await?, level + 1, unread),
            Tree::Page { level } => match read_page(source, id, level).await? {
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

    fn content(&mut self, content: &Content, unread: &mut Unread) {
        match content {
            Content::File { spans, .. } => self.spans(spans, 0, unread),
            Content::Directory(directory) => unread.extend(directory.page.map(|id| (id, Tree::Page { level: 0 }))),
            _ => {}
        }
    }

    fn spans(&mut self, spans: &[Span], level: usize, unread: &mut Unread) {
        for span in spans {
            match *span {
                Span::Data(slice) => {
                    self.mark(slice.chunk);
                }
                Span::List { list, length } => unread.push((list, Tree::List { length, level })),
                Span::Hole(_) => {}
            }
        }
    }
}
