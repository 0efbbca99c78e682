//! The merge of two trees, on seeded edits.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::overlay::Overlay;
use super::trees::merge;
use crate::backup::ReadError;
use crate::backup::reader::{Kind, Read};
use crate::backup::tree::{Source, entries};
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::keys::Keys;
use crate::format::tree::{Content, Directory, Entry, Node, Target};

/// Each path with its version.
type Files = BTreeMap<Vec<String>, u64>;

struct Nothing;

impl Source for Nothing {
    fn chunk(&self, _: ChunkId, _: Kind) -> Read {
        Err(ReadError::Gone)
    }
}

fn node(overlay: &Overlay, files: &Files) -> Node {
    let mut children = BTreeMap::<_, Files>::new();
    for (path, &version) in files.iter().filter(|(path, _)| !path.is_empty()) {
        children.entry(path[0].clone()).or_default().insert(path[1..].to_vec(), version);
    }
    let entry = |(name, below): (String, Files)| Entry {
        name: name.into_bytes().into(),
        target: Target::Node(node(overlay, &below)),
    };
    let content = match files.get(&Vec::new()) {
        Some(&version) => Content::CharDevice(version),
        None => Content::Directory(overlay.write(children.into_iter().map(entry).collect::<Vec<_>>()).unwrap()),
    };
    Node { attributes: Default::default(), names: 1, content }
}

fn snapshot(overlay: &Overlay, device: &str, files: &Files) -> Snapshot {
    let (parents, time, id, links) = Default::default();
    let root = node(overlay, files);
    Snapshot { counter: 0, parents, time, device: id, device_name: device.into(), is_checkpoint: false, root, links }
}

fn files(overlay: &Overlay, node: &Node) -> Files {
    let below = |directory: &Directory| {
        let mut all = Files::new();
        for Entry { name, target } in entries(overlay, directory).map(Result::unwrap) {
            let (name, Target::Node(node)) = (String::from_utf8(name.into_vec()).unwrap(), target) else { panic!() };
            all.extend(files(overlay, &node).into_iter().map(|(path, it)| ([vec![name.clone()], path].concat(), it)));
        }
        all
    };
    match &node.content {
        Content::CharDevice(version) => [(Vec::new(), *version)].into(),
        _ => below(node.directory().unwrap()),
    }
}

fn edited(mut files: Files, edits: usize, rng: &mut StdRng) -> Files {
    for _ in 0..edits {
        let path: Vec<_> = (0..rng.random_range(1..4)).map(|_| rng.random_range('a'..'d').to_string()).collect();
        files.retain(|other, _| !other.starts_with(&path) && !path.starts_with(other));
        files.extend(rng.random_bool(0.7).then(|| (path, rng.random())));
    }
    files
}

#[test]
fn the_merge_has_exactly_the_new_versions_and_the_old_ones_that_nobody_touched() {
    let keys = Keys::sample(1, "a");
    for seed in 0..2000 {
        let (rng, overlay) = (&mut StdRng::seed_from_u64(seed), Overlay::new(&Nothing, &keys));
        let base = edited(Files::new(), 12, rng);
        let [first, second] = [3, 3].map(|edits| edited(base.clone(), edits, rng));
        let [old, one, other] = [&base, &first, &second].map(|files| snapshot(&overlay, "desk", files));
        let merged = merge(&overlay, Some(&old), &one, &other).unwrap();
        let found = files(&overlay, &merged.root);
        let has = |files: &Files, version| files.values().any(|it| it == version);
        let stays = |(_, it): &(_, _)| !has(&base, *it) || (has(&first, *it) && has(&second, *it));
        let expected: BTreeMap<_, _> = first.iter().chain(&second).filter(stays).map(|(path, it)| (it, path)).collect();
        assert_eq!(found.len(), expected.len(), "seed {seed}");
        for (path, version) in &found {
            let own = expected[version];
            let is_taken = || found.keys().any(|other| other.starts_with(own));
            assert!(path == own || (is_taken() && path.last().unwrap().contains("(conflict desk")), "seed {seed}");
        }
        assert!(merge(&overlay, Some(&old), &merged, &merged).unwrap().has_tree_of(&merged));

        let gone = snapshot(&Overlay::new(&Nothing, &keys), "desk", &edited(base, 20, rng));
        let found = files(&overlay, &merge(&overlay, Some(&gone), &one, &other).unwrap().root);
        assert!(expected.keys().all(|it| has(&found, *it) || has(&files(&overlay, &old.root), *it)), "seed {seed}");
    }
}
