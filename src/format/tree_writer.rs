//! Splits long directories and span lists by content, so that one change rewrites one small piece.

use serde_bytes::ByteBuf;

use super::ids::{ChunkId, Digest};
use super::record::Record;
use super::tree::{Content, Directory, Entry, Page, Slice, Span, SpanList, Target};

/// A piece ends, on average, after this many items.
const FANOUT: u8 = 128;
const MAX_ITEMS: usize = 1024;
const FULL_PAGE_BYTES: usize = 512 << 10;
const INLINE_SPANS: usize = 8;

/// Stores a page or a list as a chunk.
pub trait TreeSink {
    type Error;

    fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId, Self::Error>;
}

fn ends_piece(count: usize, hash: &[u8; 32], level: usize) -> bool {
    count >= MAX_ITEMS || (count >= 2 && hash[level % 32].is_multiple_of(FANOUT))
}

/// Takes a file's spans in order, and keeps only the unfinished list of each level.
#[derive(Default)]
pub struct FileWriter {
    levels: Vec<Vec<Span>>,
    length: u64,
    data_bytes: u64,
}

impl FileWriter {
    /// Adds data at `offset`. What lies between it and the data before is a hole.
    pub fn push<S: TreeSink>(&mut self, sink: &mut S, offset: u64, slice: Slice) -> Result<(), S::Error> {
        self.extend_to(sink, offset)?;
        self.length += u64::from(slice.length);
        self.data_bytes += u64::from(slice.length);
        self.push_at(sink, 0, Span::Data(slice))
    }

    pub fn finish<S: TreeSink>(mut self, sink: &mut S, size: u64) -> Result<Content, S::Error> {
        self.extend_to(sink, size)?;
        let mut level = 0;
        while level + 1 < self.levels.len() || self.levels.get(level).is_some_and(|top| top.len() > INLINE_SPANS) {
            self.close(sink, level)?;
            level += 1;
        }
        Ok(Content::File { spans: self.levels.pop().unwrap_or_default(), data_bytes: self.data_bytes })
    }

    fn extend_to<S: TreeSink>(&mut self, sink: &mut S, offset: u64) -> Result<(), S::Error> {
        let hole = offset.saturating_sub(self.length);
        self.length += hole;
        if hole > 0 {
            self.push_at(sink, 0, Span::Hole(hole))?;
        }
        Ok(())
    }

    fn push_at<S: TreeSink>(&mut self, sink: &mut S, level: usize, span: Span) -> Result<(), S::Error> {
        if self.levels.len() <= level {
            self.levels.resize(level + 1, Vec::new());
        }
        self.levels[level].push(span);
        let count = self.levels[level].len();
        let ends_list = match span {
            Span::Hole(_) => count >= MAX_ITEMS,
            Span::Data(Slice { chunk: id, .. }) | Span::List { list: id, .. } => {
                count > INLINE_SPANS && ends_piece(count, &id.0, 0)
            }
        };
        if ends_list {
            self.close(sink, level)?;
        }
        Ok(())
    }

    fn close<S: TreeSink>(&mut self, sink: &mut S, level: usize) -> Result<(), S::Error> {
        let spans = std::mem::take(&mut self.levels[level]);
        if spans.is_empty() {
            return Ok(());
        }
        let length = spans.iter().map(Span::length).sum();
        let list = sink.put_tree(&SpanList(spans).encode())?;
        self.push_at(sink, level + 1, Span::List { list, length })
    }
}

/// Takes a directory's entries in order of name.
#[derive(Default)]
pub struct DirectoryWriter {
    entries: Vec<Entry>,
    entry_bytes: usize,
    levels: Vec<Vec<(ByteBuf, ChunkId)>>,
    totals: Directory,
}

impl DirectoryWriter {
    pub fn push<S: TreeSink>(&mut self, sink: &mut S, entry: Entry) -> Result<(), S::Error> {
        if let Target::Node(node) = &entry.target {
            if node.directory().is_some() {
                self.totals.subdirectories += 1;
            }
            self.totals.files += node.files();
            self.totals.bytes = self.totals.bytes.saturating_add(node.size());
        }
        self.entry_bytes += postcard::experimental::serialized_size(&entry).unwrap_or(FULL_PAGE_BYTES);
        let hash = Digest::of(&entry.name);
        self.entries.push(entry);
        if self.entry_bytes >= FULL_PAGE_BYTES || ends_piece(self.entries.len(), &hash.0, 0) {
            self.close_entries(sink)?;
        }
        Ok(())
    }

    pub fn finish<S: TreeSink>(mut self, sink: &mut S) -> Result<Directory, S::Error> {
        self.close_entries(sink)?;
        let mut level = 0;
        while level + 1 < self.levels.len() || self.levels.get(level).is_some_and(|top| top.len() > 1) {
            self.close_pages(sink, level)?;
            level += 1;
        }
        let page = self.levels.pop().and_then(|mut top| top.pop()).map(|(_, id)| id);
        Ok(Directory { page, ..self.totals })
    }

    fn close_entries<S: TreeSink>(&mut self, sink: &mut S) -> Result<(), S::Error> {
        let Some(first) = self.entries.first().map(|entry| entry.name.clone()) else { return Ok(()) };
        self.entry_bytes = 0;
        let page = Page::Entries(std::mem::take(&mut self.entries));
        let id = sink.put_tree(&page.encode())?;
        self.push_page(sink, 0, first, id)
    }

    fn close_pages<S: TreeSink>(&mut self, sink: &mut S, level: usize) -> Result<(), S::Error> {
        let pages = std::mem::take(&mut self.levels[level]);
        let Some(first) = pages.first().map(|(name, _)| name.clone()) else { return Ok(()) };
        let id = sink.put_tree(&Page::Pages(pages).encode())?;
        self.push_page(sink, level + 1, first, id)
    }

    fn push_page<S: TreeSink>(
        &mut self,
        sink: &mut S,
        level: usize,
        first: ByteBuf,
        id: ChunkId,
    ) -> Result<(), S::Error> {
        let hash = Digest::of(&first);
        if self.levels.len() <= level {
            self.levels.resize(level + 1, Vec::new());
        }
        self.levels[level].push((first, id));
        if ends_piece(self.levels[level].len(), &hash.0, level + 1) {
            self.close_pages(sink, level)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::format::tree::{LinkId, total_length};

    type Chunks = HashMap<ChunkId, Vec<u8>>;

    impl TreeSink for Chunks {
        type Error = ();

        fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId, ()> {
            let id = ChunkId(Digest::of(bytes).0);
            self.insert(id, bytes.to_vec());
            Ok(id)
        }
    }

    fn names(chunks: &Chunks, page: ChunkId) -> Vec<ByteBuf> {
        match Page::decode(&chunks[&page]).unwrap() {
            Page::Entries(entries) => entries.into_iter().map(|entry| entry.name).collect(),
            Page::Pages(pages) => pages.into_iter().flat_map(|(_, page)| names(chunks, page)).collect(),
        }
    }

    fn leaves(chunks: &Chunks, spans: &[Span]) -> Vec<Span> {
        let expand = |span: &Span| match span {
            Span::List { list, .. } => leaves(chunks, &SpanList::decode(&chunks[list]).unwrap().0),
            leaf => vec![*leaf],
        };
        spans.iter().flat_map(expand).collect()
    }

    #[test]
    fn one_removed_name_rewrites_a_few_pages() {
        let mut chunks = Chunks::new();
        let mut write = |count: u32, without: u32| {
            let all: Vec<ByteBuf> =
                (0..count).filter(|&i| i != without).map(|i| format!("{i:06}").into_bytes().into()).collect();
            let before = chunks.len();
            let mut writer = DirectoryWriter::default();
            for name in all.clone() {
                writer.push(&mut chunks, Entry { name, target: Target::Link(LinkId([0; 16])) }).unwrap();
            }
            let page = writer.finish(&mut chunks).unwrap().page;
            assert!(page.map(|page| names(&chunks, page)).unwrap_or_default() == all, "{count}");
            chunks.len() - before
        };
        for count in 0..300 {
            write(count, u32::MAX);
        }
        assert!(write(60_000, u32::MAX) > 300);
        assert!(write(60_000, 30_000) <= 5);
    }

    #[test]
    fn spans_of_any_count_read_back_with_their_holes() {
        for count in (0..300).chain([40_000u64]) {
            let mut chunks = Chunks::new();
            let mut writer = FileWriter::default();
            let mut expected = Vec::new();
            for i in 0..count {
                let slice = Slice::whole(ChunkId(Digest::of(&i.to_le_bytes()).0), 7);
                writer.push(&mut chunks, i * 10, slice).unwrap();
                expected.extend([Span::Data(slice), Span::Hole(3)]);
            }
            let Ok(Content::File { spans, data_bytes }) = writer.finish(&mut chunks, count * 10) else { panic!() };
            assert!(spans.len() <= INLINE_SPANS);
            assert_eq!(total_length(&spans), Some(count * 10));
            assert_eq!(data_bytes, count * 7);
            assert!(leaves(&chunks, &spans) == expected, "{count}");
        }
    }
}
