//! Random operations on a volume and on the model must give the same answers, the same tree and the same snapshots.

use std::collections::{BTreeMap, HashSet};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::holders::Holders;
use super::model::{self, Answer, Model, Path, Tree};
use super::scratch::{Scratch, errno};
use crate::format::index::Snapshot;
use crate::format::tree::{Attributes, Directory, Node, Span, Target};
use crate::volume::attributes::{Change, SetIdBits, XattrMode};
use crate::volume::graft::{Incoming, Occupant};
use crate::volume::inode::{Body, Ino};
use crate::volume::names::Rename;
use crate::volume::{Allocation, Result};

const XATTR: &[u8] = b"user.note";

/// A name in one of the directories that exist when the step runs.
#[derive(Clone, Copy, Debug)]
struct Place(Index, u8);

/// These can happen while a snapshot is being taken. An `Index` picks among the paths that exist when it runs.
#[derive(Clone, Debug)]
enum Operation {
    MakeFile(Place),
    MakeDirectory(Place),
    OnFile(Index, FileOperation),
    Rename(Index, Place, Rename),
    Remove(Index),
    SetPermissions(Index, u16),
    SetXattr(Index, Option<u8>),
    Commit,
    Reclaim,
}

#[derive(Clone, Debug)]
enum FileOperation {
    Write { offset: usize, length: usize, byte: u8 },
    Truncate(usize),
    Fallocate { offset: usize, length: usize, allocation: Allocation },
    Link(Place),
    EvictFrom(u64),
    Fill,
}

#[derive(Clone, Debug)]
enum Step {
    Do(Operation),
    /// The operations run between the freeze and the receipts.
    Snapshot(Vec<Operation>),
    /// Another device has added a byte to a file.
    Graft(Index, u8),
    Restart,
    Crash,
    /// A blank volume adopts a snapshot of this one, and takes its place.
    Recover,
}

fn place() -> impl Strategy<Value = Place> {
    (any::<Index>(), b'a'..=b'd').prop_map(|(directory, name)| Place(directory, name))
}

fn file_operation() -> impl Strategy<Value = FileOperation> {
    let allocation = select(&[Allocation::KeepSize, Allocation::Extend, Allocation::Punch, Allocation::PunchAndExtend]);
    prop_oneof![
        8 => (0..48usize, 1..24usize, 1..=u8::MAX)
            .prop_map(|(offset, length, byte)| FileOperation::Write { offset, length, byte }),
        2 => (0..64usize).prop_map(FileOperation::Truncate),
        2 => (0..48usize, 1..24usize, allocation)
            .prop_map(|(offset, length, allocation)| FileOperation::Fallocate { offset, length, allocation }),
        1 => place().prop_map(FileOperation::Link),
        2 => (0..24u64).prop_map(FileOperation::EvictFrom),
        2 => Just(FileOperation::Fill),
    ]
}

fn operation() -> impl Strategy<Value = Operation> {
    let mode = select(&[Rename::Replace, Rename::NoReplace, Rename::Exchange]);
    prop_oneof![
        3 => place().prop_map(Operation::MakeFile),
        2 => place().prop_map(Operation::MakeDirectory),
        16 => (any::<Index>(), file_operation()).prop_map(|(file, operation)| Operation::OnFile(file, operation)),
        4 => (any::<Index>(), place(), mode).prop_map(|(from, to, mode)| Operation::Rename(from, to, mode)),
        1 => any::<Index>().prop_map(Operation::Remove),
        1 => (any::<Index>(), 0..0o1000u16).prop_map(|(path, mode)| Operation::SetPermissions(path, mode)),
        1 => any::<(Index, Option<u8>)>().prop_map(|(path, value)| Operation::SetXattr(path, value)),
        2 => Just(Operation::Commit),
        2 => Just(Operation::Reclaim),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        48 => operation().prop_map(Step::Do),
        8 => vec(operation(), 0..6).prop_map(Step::Snapshot),
        4 => any::<(Index, u8)>().prop_map(|(file, byte)| Step::Graft(file, byte)),
        1 => Just(Step::Restart),
        2 => Just(Step::Crash),
        1 => Just(Step::Recover),
    ]
}

fn answer<T: std::fmt::Debug>(result: Result<T>) -> Answer {
    if result.is_ok() { Ok(()) } else { Err(errno(result)) }
}

fn model_node(attributes: &Attributes, bytes: Option<Vec<u8>>) -> model::Node {
    let xattr = attributes.xattrs.first().map(|(_, value)| value.to_vec());
    model::Node { bytes, permissions: attributes.permissions, xattr }
}

/// What a volume should have in it, and the holders that it uploads to.
#[derive(Default)]
struct World {
    holders: Holders,
    model: Model,
    committed: Model,
    /// The node, offset and value of each byte written since the commit. As on any disk, a crash may keep them.
    uncommitted_bytes: HashSet<(usize, usize, u8)>,
}

impl World {
    fn path(&self, Place(directory, name): Place) -> Path {
        let mut directories = vec![Path::new()];
        directories.extend(self.model.paths.keys().filter(|path| self.model.is_directory(path)).cloned());
        [directory.get(&directories), &[name][..]].concat()
    }

    fn pick(&self, index: Index, is_wanted: impl Fn(&Path) -> bool) -> Option<Path> {
        let paths: Vec<_> = self.model.paths.keys().filter(|path| is_wanted(path)).collect();
        if paths.is_empty() { None } else { Some(index.get(&paths).to_vec()) }
    }

    fn pick_any(&self, index: Index) -> Option<Path> {
        self.pick(index, |_| true)
    }

    fn pick_file(&self, index: Index) -> Option<Path> {
        self.pick(index, |path| !self.model.is_directory(path))
    }

    fn ino(&self, volume: &Scratch, path: &[u8]) -> Ino {
        let mut ino = Ino::ROOT;
        for name in path.chunks(1) {
            ino = self.holders.with(volume, || volume.lookup(ino, name)).unwrap().0;
        }
        ino
    }

    /// The directory of a path, and its last name.
    fn entry<'a>(&self, volume: &Scratch, path: &'a Path) -> (Ino, &'a [u8]) {
        let (directory, name) = path.split_at(path.len() - 1);
        (self.ino(volume, directory), name)
    }

    fn make(&mut self, volume: &Scratch, place: Place, body: Body) {
        let path = self.path(place);
        let (directory, name) = self.entry(volume, &path);
        let made = self.holders.with(volume, || volume.add(directory, name, body.clone()));
        let bytes = matches!(body, Body::File(_)).then(Vec::new);
        assert_eq!(answer(made), self.model.make(&path, model::Node { bytes, permissions: 0o644, xattr: None }));
    }

    fn remove(&mut self, volume: &Scratch, path: &Path) {
        let (directory, name) = self.entry(volume, path);
        let is_directory = self.model.is_directory(path);
        let remove =
            || if is_directory { volume.remove_directory(directory, name) } else { volume.unlink(directory, name) };
        assert_eq!(answer(self.holders.with(volume, remove)), self.model.remove(path));
    }

    fn commit(&mut self, volume: &Scratch) {
        volume.commit().unwrap();
        self.committed = self.model.clone();
        self.uncommitted_bytes.clear();
    }

    fn run(&mut self, volume: &Scratch, operation: Operation) {
        match operation {
            Operation::MakeFile(place) => self.make(volume, place, Body::File(Default::default())),
            Operation::MakeDirectory(place) => self.make(volume, place, Body::Directory(Default::default())),
            Operation::OnFile(file, operation) => {
                let Some(path) = self.pick_file(file) else { return };
                self.run_on_file(volume, &path, operation);
            }
            Operation::Rename(from, to, mode) => {
                let Some(from) = self.pick_any(from) else { return };
                let to = self.path(to);
                let rename = || volume.rename_as_seen(self.entry(volume, &from), self.entry(volume, &to), mode);
                let renamed = self.holders.with(volume, rename);
                assert_eq!(answer(renamed), self.model.rename(&from, &to, mode));
            }
            Operation::Remove(path) => {
                let Some(path) = self.pick_any(path) else { return };
                self.remove(volume, &path);
            }
            Operation::SetPermissions(path, permissions) => {
                let Some(path) = self.pick_any(path) else { return };
                let change = Change { permissions: Some(permissions), ..Change::default() };
                volume.change(self.ino(volume, &path), change).unwrap();
                self.model.node(&path).permissions = permissions;
            }
            Operation::SetXattr(path, value) => {
                let Some(path) = self.pick_any(path) else { return };
                let ino = self.ino(volume, &path);
                let node = self.model.node(&path);
                match value {
                    Some(byte) => volume.set_xattr(ino, XATTR, &[byte], XattrMode::CreateOrReplace).unwrap(),
                    None => assert_eq!(volume.remove_xattr(ino, XATTR).is_ok(), node.xattr.is_some()),
                }
                node.xattr = value.map(|byte| vec![byte]);
            }
            Operation::Commit => self.commit(volume),
            Operation::Reclaim => volume.reclaim(None).unwrap(),
        }
    }

    fn run_on_file(&mut self, volume: &Scratch, path: &Path, operation: FileOperation) {
        let ino = self.ino(volume, path);
        let id = self.model.paths[path];
        match operation {
            FileOperation::Write { offset, length, byte } => {
                // Bytes that differ from their neighbours show a slice that has slipped.
                let bytes: Vec<u8> = (0..length as u8).map(|step| byte.wrapping_add(step)).collect();
                self.holders.with(volume, || volume.write_at(ino, offset as u64, &bytes, SetIdBits::Keep)).unwrap();
                self.model.bytes(path, offset + length)[offset..][..length].copy_from_slice(&bytes);
                self.uncommitted_bytes.extend((offset..).zip(bytes).map(|(at, byte)| (id, at, byte)));
            }
            FileOperation::Truncate(size) => {
                let change = Change { size: Some(size as u64), ..Change::default() };
                self.holders.with(volume, || volume.change(ino, change)).unwrap();
                self.model.bytes(path, size).truncate(size);
            }
            FileOperation::Fallocate { offset, length, allocation } => {
                self.holders.with(volume, || volume.fallocate(ino, offset as u64, length as u64, allocation)).unwrap();
                let extends = matches!(allocation, Allocation::Extend | Allocation::PunchAndExtend);
                let bytes = self.model.bytes(path, if extends { offset + length } else { 0 });
                if matches!(allocation, Allocation::Punch | Allocation::PunchAndExtend) {
                    for byte in bytes.iter_mut().skip(offset).take(length) {
                        *byte = 0;
                    }
                }
            }
            FileOperation::Link(place) => {
                let new_path = self.path(place);
                let (directory, name) = self.entry(volume, &new_path);
                let linked = self.holders.with(volume, || volume.link(ino, directory, name));
                volume.release(ino, 1).unwrap();
                assert_eq!(answer(linked), self.model.link(id, &new_path));
            }
            FileOperation::EvictFrom(offset) => {
                self.holders.evict(volume, ino, offset);
            }
            FileOperation::Fill => {
                self.holders.fill(volume, ino);
                assert_eq!(&volume.bytes(ino).unwrap(), self.model.bytes(path, 0));
            }
        }
    }

    fn snapshot(&mut self, volume: &Scratch, meanwhile: Vec<Operation>) -> Snapshot {
        let expected = self.model.tree();
        let frozen = volume.freeze();
        for operation in meanwhile {
            self.run(volume, operation);
        }
        let snapshot = self.holders.publish(frozen);
        let mut tree = Tree::new();
        self.read_snapshot(&snapshot, snapshot.root.directory().unwrap(), &[], &mut tree);
        assert_eq!(tree, expected, "a snapshot shows the moment of its freeze");
        snapshot
    }

    fn read_snapshot(&self, snapshot: &Snapshot, directory: &Directory, parent: &[u8], tree: &mut Tree) {
        for entry in self.holders.entries(directory) {
            let mut target = &entry.target;
            if let Target::Link(link) = target {
                let links = self.holders.entries(&snapshot.links);
                target = &links.iter().find(|linked| *linked.name == link.name()).unwrap().target;
            }
            let Target::Node(node) = target else { panic!("a link leads to a link") };
            let path = [parent, &entry.name].concat();
            let mut bytes = None;
            match node.directory() {
                Some(below) => self.read_snapshot(snapshot, below, &path, tree),
                None => bytes = Some(self.holders.bytes(node)),
            }
            tree.insert(path, (model_node(&node.attributes, bytes), node.names));
        }
    }

    /// The other device's version is the saved one and a byte more, so the model differs if unsaved work is lost.
    fn graft(&mut self, volume: &Scratch, path: &Path, byte: u8) {
        let ino = self.ino(volume, path);
        let inode = volume.inode(ino).unwrap();
        let mut spans = inode.saved.as_ref().map_or(Vec::new(), |saved| self.holders.spans(&saved.content));
        spans.push(Span::Data(self.holders.upload(&[byte])));
        let node = Node { attributes: inode.attributes.clone(), names: 1, content: self.holders.file_content(spans) };
        let slices = self.holders.slices(&node.content);
        let incoming = Incoming { node: &node, link: None, slices: Some(&slices) };
        let old = Occupant { ino, refuge: b"refuge".into() };
        let (directory, name) = self.entry(volume, path);
        let is_grafted = volume.graft(directory, name, Some(&old), Some(incoming)).unwrap();
        assert_eq!(is_grafted, !inode.is_dirty());
        if is_grafted {
            let mut grafted = self.model.node(path).clone();
            grafted.bytes.as_mut().unwrap().push(byte);
            self.model.remove(path).unwrap();
            self.model.make(path, grafted).unwrap();
        }
    }

    /// Goes back to the last commit, but for the later bytes that reached the disk.
    fn follow_crash(&mut self, volume: &Scratch) {
        self.model = self.committed.clone();
        for (path, (node, _)) in self.read_volume(volume) {
            let Some(found) = node.bytes else { continue };
            let id = self.model.paths[&path];
            for (at, (expected, found)) in self.model.bytes(&path, 0).iter_mut().zip(found).enumerate() {
                if self.uncommitted_bytes.contains(&(id, at, found)) {
                    *expected = found;
                }
            }
        }
        self.committed = self.model.clone();
        self.uncommitted_bytes.clear();
    }

    /// Also checks the counts that the volume keeps against what it has.
    fn read_volume(&self, volume: &Scratch) -> Tree {
        let mut tree = Tree::new();
        let mut files = BTreeMap::new();
        let mut directories = vec![(Path::new(), Ino::ROOT)];
        while let Some((parent, directory)) = directories.pop() {
            let page = self.holders.with(volume, || volume.page(directory, 0)).unwrap();
            let Body::Directory(body) = volume.inode(directory).unwrap().body else { panic!("it is no directory") };
            assert_eq!(body.subdirectories as usize, page.iter().filter(|entry| entry.inode.is_directory()).count());
            for entry in page {
                let path = [&parent[..], &entry.name].concat();
                let mut bytes = None;
                if entry.inode.is_directory() {
                    directories.push((path.clone(), entry.ino));
                } else {
                    bytes = Some(self.holders.read(volume, entry.ino));
                    files.insert(entry.ino, *volume.inode(entry.ino).unwrap().file().unwrap());
                }
                tree.insert(path, (model_node(&entry.inode.attributes, bytes), entry.inode.names));
            }
        }
        let totals = volume.totals();
        assert_eq!(totals.pending_bytes, files.values().map(|file| file.pending_bytes).sum::<u64>());
        assert_eq!(totals.cached_bytes, files.values().map(|file| file.cached_bytes).sum::<u64>());
        assert_eq!(totals.absent_bytes, files.values().map(|file| file.absent_bytes).sum::<u64>());
        assert_eq!(volume.least_used(None).unwrap().len(), files.values().filter(|file| file.cached_bytes > 0).count());
        tree
    }
}

fn check(steps: Vec<Step>) {
    let mut volume = Scratch::new();
    let mut world = World::default();
    for step in steps {
        match step {
            Step::Do(operation) => world.run(&volume, operation),
            Step::Snapshot(meanwhile) => {
                world.snapshot(&volume, meanwhile);
            }
            Step::Graft(file, byte) => {
                let Some(path) = world.pick_file(file) else { continue };
                world.graft(&volume, &path, byte);
            }
            Step::Restart => {
                world.commit(&volume);
                volume = volume.crash();
            }
            Step::Crash => {
                volume = volume.crash();
                world.follow_crash(&volume);
            }
            Step::Recover => {
                let snapshot = world.snapshot(&volume, Vec::new());
                volume = Scratch::with(volume.runtime.clone());
                volume.adopt(&snapshot).unwrap();
                world.commit(&volume);
                // Reading the tree would load it, and the next step should meet it unloaded.
                continue;
            }
        }
        assert_eq!(world.read_volume(&volume), world.model.tree());
    }
    world.snapshot(&volume, Vec::new());
    assert!(!volume.totals().is_pending());
    for path in world.model.tree().keys().rev() {
        world.remove(&volume, path);
    }
    volume.collect_garbage();
    assert!(volume.layer_files().is_empty(), "an empty volume keeps no content");
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_volume_matches_the_model_through_snapshots_evictions_merges_and_crashes(steps in vec(step(), 0..120)) {
        check(steps);
    }
}
