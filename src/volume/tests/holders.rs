//! Stands in for the holders, and for the code that takes snapshots and fetches from them.

use std::collections::{HashMap, HashSet};

use crate::format::ids::{ChunkId, DeviceId, Digest};
use crate::format::index::Snapshot;
use crate::format::record::append;
use crate::format::tree::{Content, Directory, Entry, Node, Slice, Span, Target, Time};
use crate::volume::frozen::{Frozen, Receipt};
use crate::volume::inode::{Body, Ino, Saved};
use crate::volume::{Result, Supplied, Volume, VolumeError};

/// A file with more spans than this keeps them in a list, so that it has to be loaded.
const MAX_INLINE_SPANS: usize = 2;

#[derive(Default)]
pub struct Holders {
    chunks: Supplied,
    pages: HashMap<ChunkId, Vec<Entry>>,
    lists: HashMap<ChunkId, Vec<Span>>,
}

fn id_of(bytes: &[u8]) -> ChunkId {
    ChunkId(Digest::of(bytes).0)
}

impl Holders {
    pub fn upload(&mut self, bytes: &[u8]) -> Slice {
        self.chunks.insert(id_of(bytes), bytes.to_vec().into());
        Slice::whole(id_of(bytes), bytes.len())
    }

    pub fn file_content(&mut self, mut spans: Vec<Span>) -> Content {
        let data_bytes = spans.iter().filter(|span| matches!(span, Span::Data(_))).map(Span::length).sum();
        if spans.len() > MAX_INLINE_SPANS {
            let list = id_of(&append(&spans, b"list".into()));
            let length = spans.iter().map(Span::length).sum();
            self.lists.insert(list, spans);
            spans = vec![Span::List { list, length }];
        }
        Content::File { spans, data_bytes }
    }

    pub fn snapshot(&mut self, volume: &Volume) -> Snapshot {
        self.publish(volume.freeze())
    }

    pub fn publish(&mut self, frozen: Frozen) -> Snapshot {
        let root = self.save(&frozen, Ino::ROOT);
        let links = *self.save(&frozen, Ino::LINKS).directory().unwrap();
        frozen.published();
        Snapshot {
            counter: 1,
            parents: Vec::new(),
            time: Time::default(),
            device: DeviceId([1; 32]),
            device_name: "laptop".into(),
            is_checkpoint: false,
            root,
            links,
        }
    }

    /// Like the real walk, it trusts the volume's marks and looks into nothing that is clean.
    fn save(&mut self, frozen: &Frozen, ino: Ino) -> Node {
        let inode = frozen.inode(ino).unwrap();
        let is_unchanged = !inode.is_dirty() || inode.is_unloaded();
        let content = match inode.body {
            _ if is_unchanged => inode.saved.unwrap().content,
            Body::File(file) => self.save_file(frozen, ino, file.size),
            Body::Directory(_) => self.save_directory(frozen, ino),
            Body::Other(content) => content,
        };
        if !is_unchanged {
            let modified = inode.attributes.modified;
            let saved = Saved { generation: frozen.generation, content: content.clone(), modified, rules: 0 };
            frozen.accept(Receipt::Saved(ino, saved)).unwrap();
        }
        Node { attributes: inode.attributes, names: inode.names, content }
    }

    fn save_file(&mut self, frozen: &Frozen, ino: Ino, size: u64) -> Content {
        let mut spans = Vec::new();
        let mut end = 0;
        for piece in frozen.pieces(ino).map(Result::unwrap) {
            if piece.start > end {
                spans.push(Span::Hole(piece.start - end));
            }
            let slice = piece.slice.unwrap_or_else(|| {
                let mut bytes = vec![0; piece.length() as usize];
                frozen.read(ino, piece.start, &mut bytes).unwrap();
                let slice = self.upload(&bytes);
                frozen.accept(Receipt::Sealed { ino, offset: piece.start, slice }).unwrap();
                slice
            });
            spans.push(Span::Data(slice));
            end = piece.end;
        }
        if size > end {
            spans.push(Span::Hole(size - end));
        }
        self.file_content(spans)
    }

    fn save_directory(&mut self, frozen: &Frozen, ino: Ino) -> Content {
        let mut directory = Directory::default();
        let mut page = Vec::new();
        for (name, entry) in frozen.entries(ino, b"").unwrap() {
            let inode = frozen.inode(entry.ino).unwrap();
            if inode.is_directory() {
                directory.subdirectories += 1;
            }
            let target = match inode.link {
                Some(link) if ino != Ino::LINKS => Target::Link(link),
                _ => Target::Node(self.save(frozen, entry.ino)),
            };
            page.push(Entry { name: name.into(), target });
        }
        if !page.is_empty() {
            let id = id_of(&append(&page, b"page".into()));
            self.pages.insert(id, page);
            directory.page = Some(id);
        }
        Content::Directory(directory)
    }

    pub fn entries(&self, directory: &Directory) -> &[Entry] {
        directory.page.map_or(&[], |page| &self.pages[&page])
    }

    /// A file's spans, with those of its list in the list's place.
    pub fn spans(&self, content: &Content) -> Vec<Span> {
        let Content::File { spans, .. } = content else { panic!("{content:?} is no file") };
        match spans[..] {
            [Span::List { list, .. }] => self.lists[&list].clone(),
            _ => spans.clone(),
        }
    }

    pub fn slices(&self, content: &Content) -> Vec<(u64, Slice)> {
        let mut slices = Vec::new();
        let mut offset = 0;
        for span in self.spans(content) {
            if let Span::Data(slice) = span {
                slices.push((offset, slice));
            }
            offset += span.length();
        }
        slices
    }

    pub fn bytes(&self, node: &Node) -> Vec<u8> {
        let mut bytes = vec![0; node.size() as usize];
        for (offset, slice) in self.slices(&node.content) {
            let part = slice.of(&self.chunks[&slice.chunk]).unwrap();
            bytes[offset as usize..][..part.len()].copy_from_slice(part);
        }
        bytes
    }

    /// Runs an operation until it lacks no directory or list.
    pub fn with<T>(&self, volume: &Volume, operation: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            match operation() {
                Err(VolumeError::Unloaded(ino)) => self.load(volume, ino),
                done => return done,
            }
        }
    }

    fn load(&self, volume: &Volume, ino: Ino) {
        let content = volume.inode(ino).unwrap().saved.unwrap().content;
        let add = || match &content {
            Content::Directory(directory) => volume.load_entries(ino, self.entries(directory)),
            file => volume.load_slices(ino, &self.slices(file)),
        };
        // A load that was cut short is begun again, so adding the same twice must do no harm.
        self.with(volume, add).unwrap();
        self.with(volume, add).unwrap();
        volume.finish_loading(ino).unwrap();
    }

    /// Reads a whole file, supplying only what the volume reports as absent, and keeping none of it.
    pub fn read(&self, volume: &Volume, ino: Ino) -> Vec<u8> {
        let mut supplied = Supplied::new();
        if let Err(VolumeError::Absent(slices)) = self.with(volume, || volume.read(ino, 0, usize::MAX, &supplied)) {
            supplied.extend(slices.iter().map(|(_, slice)| (slice.chunk, self.chunks[&slice.chunk].clone())));
        }
        volume.read(ino, 0, usize::MAX, &supplied).unwrap()
    }

    pub fn fill(&self, volume: &Volume, ino: Ino) {
        for (offset, slice) in self.with(volume, || volume.absent(ino, 0..u64::MAX)).unwrap() {
            volume.fill(ino, offset, slice, &self.chunks[&slice.chunk]).unwrap();
        }
    }

    /// Returns how many bytes went.
    pub fn evict(&self, volume: &Volume, ino: Ino, from: u64) -> u64 {
        let slices = volume.evictable(ino, from, u64::MAX).unwrap();
        let proven: HashSet<_> = slices.iter().map(|(_, slice)| slice.chunk).collect();
        volume.evict(ino, from..u64::MAX, &proven).unwrap()
    }
}
