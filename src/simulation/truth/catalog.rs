//! All that holders were ever given, decrypted: packs, their chunks, and the snapshots that those make up.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::LocalBoxFuture;

use super::history::History;
use super::versions::{Size, Versions};
use crate::format::erasure::derive;
use crate::format::ids::{ChunkId, OwnerId, PackId, SnapshotId};
use crate::format::index::{IndexFile, Snapshot};
use crate::format::keys::{Keys, OwnerKeys};
use crate::format::manifest::{Manifest, PackRef};
use crate::format::pack::{Header, check};
use crate::format::phrase::Phrase;
use crate::format::record::Record;
use crate::format::tree::{Content, Node};
use crate::repository::ReadError;
use crate::repository::tree::{ChunkSource, Entries, Kind, Read, Slices, resolve};
use crate::simulation::story::{Checked, broken};

pub fn phrase_of(owner: u8) -> Phrase {
    Phrase::from_entropy(&[owner; 32])
}

pub struct Pack {
    pub reference: PackRef,
    /// Up to `needed` fragments, from which any other can be computed.
    fragments: Vec<(u8, Bytes)>,
}

pub struct Chunk {
    pub packs: Vec<PackId>,
    bytes: Bytes,
}

pub struct KnownSnapshot {
    pub id: SnapshotId,
    pub owner: u8,
    pub record: Snapshot,
    /// Any one of these index files has the record.
    pub index_files: Vec<ChunkId>,
    /// This is `None` until all of its trees and content have been seen.
    pub contents: Option<Contents>,
}

#[derive(Default)]
pub struct Contents {
    pub trees: BTreeSet<ChunkId>,
    pub versions: BTreeMap<Size, Vec<ChunkId>>,
    /// For each name of a version, the trees on the way to it.
    pub ways: BTreeMap<Size, Vec<BTreeSet<ChunkId>>>,
}

#[derive(Default)]
pub struct Catalog {
    pub packs: BTreeMap<PackId, Pack>,
    pub chunks: BTreeMap<ChunkId, Chunk>,
    /// These are in the order in which they were found.
    pub snapshots: Vec<KnownSnapshot>,
    pub owners: BTreeMap<OwnerId, (u8, Arc<Keys>)>,
    /// The chunks with which a version was last seen in a snapshot.
    pub chunks_of: BTreeMap<Size, Vec<ChunkId>>,
    has_new_chunks: bool,
}

impl Catalog {
    pub fn add_owner(&mut self, owner: u8) {
        let keys = Keys::repeatable_sample(owner, "checker");
        self.owners.insert(keys.owner, (owner, keys));
    }

    pub fn add_fragment(&mut self, manifest: &Manifest, index: u8, bytes: Bytes) -> Checked {
        let reference = manifest.pack;
        let pack = self.packs.entry(reference.id).or_insert(Pack { reference, fragments: Vec::new() });
        if pack.fragments.len() == usize::from(reference.needed) {
            if derive(reference.needed, &pack.fragments, &[index]).unwrap() != [bytes] {
                broken!(RightBytes, "a holder has a wrong fragment {index} of pack {}", reference.id);
            }
            return Ok(());
        }
        if pack.fragments.iter().all(|(known, _)| *known != index) {
            pack.fragments.push((index, bytes));
        }
        if pack.fragments.len() == usize::from(reference.needed) {
            let first: Vec<_> = (0..reference.needed).collect();
            let mut whole = derive(reference.needed, &pack.fragments, &first).unwrap().concat();
            whole.truncate(reference.length as usize);
            self.add_pack(manifest, whole.into())?;
        }
        Ok(())
    }

    fn add_pack(&mut self, manifest: &Manifest, whole: Bytes) -> Checked {
        let PackRef { id: pack, epoch, .. } = manifest.pack;
        let (owner, keys) = self.owners[&manifest.owner].clone();
        if keys.of_epoch(epoch).is_none() {
            let given = OwnerKeys::new(&phrase_of(owner)).give(epoch, keys.device, &keys.recipient).unwrap();
            keys.follow(epoch, Some(&given.open().unwrap()));
        }
        let Ok((table, _)) = check(&keys, epoch, &whole) else {
            broken!(RightBytes, "the fragments of pack {pack} do not give a sound pack");
        };
        let header = Header::parse(&whole).unwrap();
        let header_length = header.sealed_range(&(0..1), whole.len() as u32).start;
        let payload = [whole.slice(header_length as usize..)];
        let mut reader = header.open(&keys, epoch, header_length, &payload).unwrap();
        let mut block = Bytes::new();
        for (id, position) in table.positions() {
            if position.offset == 0 {
                block = reader.block(&position.block).unwrap();
            }
            let bytes = position.cut(&block).unwrap();
            for record in IndexFile::decode(&bytes).unwrap_or_default().snapshots {
                self.add_snapshot(record.id(&keys), owner, record, id);
            }
            self.chunks.entry(id).or_insert(Chunk { packs: Vec::new(), bytes }).packs.push(pack);
        }
        self.has_new_chunks = true;
        Ok(())
    }

    fn add_snapshot(&mut self, id: SnapshotId, owner: u8, record: Snapshot, index_file: ChunkId) {
        match self.snapshots.iter_mut().rfind(|known| known.id == id) {
            Some(known) => known.index_files.push(index_file),
            None => {
                self.snapshots.push(KnownSnapshot { id, owner, record, index_files: vec![index_file], contents: None })
            }
        }
    }

    pub fn snapshot(&self, id: SnapshotId) -> Option<&KnownSnapshot> {
        self.snapshots.iter().rfind(|known| known.id == id)
    }

    /// The given snapshots, and all that they were built on. Of two with one tree, either stands for both.
    pub fn with_ancestors(&self, ids: impl IntoIterator<Item = SnapshotId>, history: &History) -> BTreeSet<SnapshotId> {
        let mut found = BTreeSet::new();
        let mut next: Vec<_> = ids.into_iter().collect();
        while let Some(id) = next.pop() {
            if !found.insert(id) {
                continue;
            }
            next.extend(history.parents_of(id));
            let Some(known) = self.snapshot(id) else { continue };
            next.extend(&known.record.parents);
            let twins = self.snapshots.iter().filter(|other| other.record.has_tree_of(&known.record));
            next.extend(twins.filter(|twin| twin.owner == known.owner).map(|twin| twin.id));
        }
        found
    }

    /// Lists the snapshots that have become complete, and checks that each file in them is a version that a user made.
    pub fn list_new_snapshots(&mut self, versions: &Versions) -> Checked {
        if !std::mem::take(&mut self.has_new_chunks) {
            return Ok(());
        }
        for known in self.snapshots.iter_mut().filter(|known| known.contents.is_none()) {
            let walker = Walker { chunks: &self.chunks, snapshot: &known.record, trees: RefCell::default() };
            let Ok(files) = walker.files().now_or_never().unwrap() else { continue };
            let mut contents = Contents { trees: walker.trees.take().into_iter().collect(), ..Contents::default() };
            for file in files {
                let size = file.parts.iter().map(Bytes::len).sum();
                let is_checked = self.chunks_of.get(&size) == Some(&file.chunks);
                let is_right = || versions.all.get(&size).is_some_and(|version| version.bytes == file.parts.concat());
                if !is_checked && !file.name.starts_with('.') && !is_right() {
                    broken!(RightBytes, "snapshot {} has {} with {size} bytes that nobody wrote", known.id, file.name);
                }
                self.chunks_of.insert(size, file.chunks.clone());
                contents.versions.insert(size, file.chunks);
                contents.ways.entry(size).or_default().push(file.way);
            }
            known.contents = Some(contents);
        }
        Ok(())
    }
}

struct FileInSnapshot {
    name: String,
    way: BTreeSet<ChunkId>,
    chunks: Vec<ChunkId>,
    parts: Vec<Bytes>,
}

/// Reads one snapshot from the catalog, and notes the chunks of its trees.
struct Walker<'a> {
    chunks: &'a BTreeMap<ChunkId, Chunk>,
    snapshot: &'a Snapshot,
    trees: RefCell<Vec<ChunkId>>,
}

impl ChunkSource for Walker<'_> {
    fn chunk(&self, id: ChunkId, _: Kind) -> LocalBoxFuture<'_, Read> {
        self.trees.borrow_mut().push(id);
        std::future::ready(self.bytes_of(id)).boxed_local()
    }
}

impl Walker<'_> {
    fn bytes_of(&self, id: ChunkId) -> Read {
        self.chunks.get(&id).map(|chunk| chunk.bytes.clone()).ok_or(ReadError::Gone)
    }

    async fn files(&self) -> Result<Vec<FileInSnapshot>, ReadError> {
        let mut files = Vec::new();
        let mut nodes: Vec<(String, Node, _)> = vec![(String::new(), self.snapshot.root.clone(), BTreeSet::new())];
        while let Some((name, node, mut way)) = nodes.pop() {
            let read_before = self.trees.borrow().len();
            if let Some(directory) = node.directory() {
                let entries = Entries::new(self, directory).all().await?;
                way.extend(&self.trees.borrow()[read_before..]);
                for entry in entries {
                    let name = String::from_utf8_lossy(&entry.name).into();
                    nodes.push((name, resolve(self, &self.snapshot.links, entry.target).await?, way.clone()));
                }
            } else if let Content::File { spans, .. } = &node.content {
                let slices = Slices::new(self, spans).take(usize::MAX).await?;
                way.extend(&self.trees.borrow()[read_before..]);
                let mut file = FileInSnapshot { name, way, chunks: Vec::new(), parts: Vec::new() };
                for (_, slice) in slices {
                    let chunk = self.bytes_of(slice.chunk)?;
                    file.parts.push(chunk.slice_ref(slice.of(&chunk).ok_or(ReadError::Gone)?));
                    file.chunks.push(slice.chunk);
                }
                files.push(file);
            }
        }
        Ok(files)
    }
}
