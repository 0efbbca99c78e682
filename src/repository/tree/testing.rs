//! Trees in memory, for tests.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{LocalBoxFuture, ready};
use futures::stream::LocalBoxStream;
use futures::{FutureExt, StreamExt};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{ChunkSource, Entries, Kind, Read, Slices};
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::format::tree::{Attributes, Content, Directory, Entry, Node, Slice, Target};
use crate::format::tree_writer::{DirectoryWriter, FileWriter, TreeSink};
use crate::repository::ReadError;
use crate::restore::ChunkStream;
use crate::volume::inode::{group, user};

/// Each file's names from the root, with its text.
pub type Files = BTreeMap<Vec<String>, String>;

/// It sets the file at a path, or deletes what is there.
pub type Edit = (Vec<String>, Option<String>);

pub fn config(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

/// There are few names, so edits often meet.
pub fn edits(most: usize) -> impl Strategy<Value = Vec<Edit>> {
    let path = prop::collection::vec("[a-c]", 1..4);
    prop::collection::vec((path, prop::option::weighted(0.7, Just(String::new()))), 0..=most)
}

/// Every version that is written gets a text of its own, which begins with `author`.
pub fn edited(mut files: Files, edits: &[Edit], author: &str) -> Files {
    for (number, (path, text)) in edits.iter().enumerate() {
        files.retain(|other, _| !other.starts_with(path) && !path.starts_with(other));
        if text.is_some() {
            files.insert(path.clone(), format!("{author} {number}"));
        }
    }
    files
}

pub fn files(paths: &[(&str, &str)]) -> Files {
    paths.iter().map(|(path, text)| (path.split('/').map(String::from).collect(), text.to_string())).collect()
}

fn node(content: Content) -> Node {
    let own_user = user(rustix::process::geteuid().as_raw());
    let own_group = group(rustix::process::getegid().as_raw());
    Node {
        attributes: Attributes { permissions: 0o750, user: own_user, group: own_group, ..Attributes::default() },
        names: 1,
        content,
    }
}

pub fn empty_snapshot() -> Snapshot {
    Snapshot {
        counter: 0,
        parents: Vec::new(),
        time: Default::default(),
        device: Default::default(),
        device_name: "desk".into(),
        is_checkpoint: false,
        root: node(Content::Directory(Directory::default())),
        links: Directory::default(),
    }
}

/// Chunks in memory are there at once, so nothing that reads them ever waits.
pub fn at_once<T>(work: impl Future<Output = T>) -> T {
    work.now_or_never().expect("reading from memory does not wait")
}

pub struct MemoryChunks {
    pub keys: Arc<Keys>,
    chunks: RefCell<HashMap<ChunkId, Bytes>>,
}

impl Default for MemoryChunks {
    fn default() -> Self {
        static KEYS: std::sync::LazyLock<Arc<Keys>> = std::sync::LazyLock::new(|| Keys::repeatable_sample(1, "desk"));
        Self { keys: KEYS.clone(), chunks: RefCell::default() }
    }
}

impl MemoryChunks {
    fn put(&self, bytes: &[u8]) -> ChunkId {
        let id = self.keys.chunk_id(bytes);
        self.chunks.borrow_mut().insert(id, Bytes::copy_from_slice(bytes));
        id
    }

    pub fn lose(&self, id: ChunkId) {
        assert!(self.chunks.borrow_mut().remove(&id).is_some());
    }

    pub fn snapshot(&self, files: &Files) -> Snapshot {
        Snapshot { root: self.node(files), ..empty_snapshot() }
    }

    fn node(&self, files: &Files) -> Node {
        let mut sink = self;
        if let Some(text) = files.get(&Vec::new()) {
            let mut writer = FileWriter::default();
            writer.push(&mut sink, 0, Slice::whole(self.put(text.as_bytes()), text.len())).unwrap();
            return node(writer.finish(&mut sink, text.len() as u64).unwrap());
        }
        let mut children = BTreeMap::<_, Files>::new();
        for (path, text) in files {
            children.entry(path[0].clone()).or_default().insert(path[1..].to_vec(), text.clone());
        }
        let mut writer = DirectoryWriter::default();
        for (name, below) in children {
            writer
                .push(&mut sink, Entry { name: name.into_bytes().into(), target: Target::Node(self.node(&below)) })
                .unwrap();
        }
        node(Content::Directory(writer.finish(&mut sink).unwrap()))
    }
}

/// Reads back the files below a node.
pub async fn read_files(source: &dyn ChunkSource, node: &Node) -> Result<Files, ReadError> {
    if let Content::File { spans, .. } = &node.content {
        let mut bytes = Vec::new();
        for (_, slice) in Slices::new(source, spans).take(usize::MAX).await? {
            bytes.extend(slice.of(&source.chunk(slice.chunk, Kind::Data).await?).unwrap());
        }
        return Ok([(Vec::new(), String::from_utf8(bytes).unwrap())].into());
    }
    let mut all = Files::new();
    for Entry { name, target } in Entries::new(source, node.directory().unwrap()).all().await? {
        let Target::Node(child) = target else { panic!("these trees have no hard links") };
        for (mut path, text) in Box::pin(read_files(source, &child)).await? {
            path.insert(0, String::from_utf8(name.to_vec()).unwrap());
            all.insert(path, text);
        }
    }
    Ok(all)
}

impl TreeSink for &MemoryChunks {
    type Error = ReadError;

    fn put_tree(&mut self, bytes: &[u8]) -> Result<ChunkId, ReadError> {
        Ok(self.put(bytes))
    }
}

impl ChunkSource for MemoryChunks {
    fn chunk(&self, id: ChunkId, _: Kind) -> LocalBoxFuture<'_, Read> {
        ready(self.chunks.borrow().get(&id).cloned().ok_or(ReadError::Gone)).boxed_local()
    }
}

impl ChunkStream for MemoryChunks {
    fn stream(&self, ids: Vec<ChunkId>) -> LocalBoxStream<'_, io::Result<Read>> {
        futures::stream::iter(ids).then(|id| self.chunk(id, Kind::Bulk).map(Ok)).boxed_local()
    }
}
