//! Merging, comparing and marking trees that are in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use proptest::prelude::*;

use super::diff::{Difference, compare};
use super::merge::merge;
use super::testing::{Files, MemoryChunks, at_once, config, edited, edits, files, read_files};
use super::{Entries, Marks, Overlay, VolumePath, node_at};
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Directory, Entry, LinkId, Node, Target};
use crate::repository::ReadError;

fn path(text: &str) -> VolumePath {
    text.split('/').fold(VolumePath::default(), |path, name| path.join(name.as_bytes()))
}

fn has(files: &Files, text: &String) -> bool {
    files.values().any(|known| known == text)
}

proptest! {
    #![proptest_config(config(500))]

    #[test]
    fn the_merge_has_exactly_the_new_versions_and_the_old_ones_that_nobody_touched(
        base in edits(12),
        first in edits(3),
        second in edits(3),
        lost in edits(20),
    ) {
        let base = edited(Files::new(), &base, "base");
        let first = edited(base.clone(), &first, "first");
        let second = edited(base.clone(), &second, "second");
        let chunks = MemoryChunks::default();
        let overlay = Overlay::new(&chunks, &chunks.keys);
        let [old, one, other] = [&base, &first, &second].map(|files| chunks.snapshot(files));
        let merged = at_once(merge(&overlay, Some(&old), &one, &other)).unwrap();
        let found = at_once(read_files(&overlay, &merged.root)).unwrap();

        let stays = |text: &String| !has(&base, text) || (has(&first, text) && has(&second, text));
        let staying = first.iter().chain(&second).filter(|(_, text)| stays(text));
        let expected: BTreeMap<_, _> = staying.map(|(path, text)| (text, path)).collect();
        prop_assert_eq!(found.len(), expected.len());
        for (path, text) in &found {
            let own = expected[text];
            let is_taken = found.keys().any(|other| other.starts_with(own));
            prop_assert!(path == own || (is_taken && path.last().unwrap().contains("(conflict desk")));
        }
        prop_assert!(at_once(merge(&overlay, Some(&old), &merged, &merged)).unwrap().has_tree_of(&merged));

        // With a base whose pages are lost, no new version may go.
        let gone = MemoryChunks::default().snapshot(&edited(base.clone(), &lost, "lost"));
        let merged = at_once(merge(&overlay, Some(&gone), &one, &other)).unwrap();
        let found = at_once(read_files(&overlay, &merged.root)).unwrap();
        prop_assert!(expected.keys().all(|text| has(&found, text) || has(&base, text)));
    }

    #[test]
    fn a_comparison_names_exactly_the_files_that_differ(old in edits(12), new in edits(4)) {
        let old = edited(Files::new(), &old, "old");
        let new = edited(old.clone(), &new, "new");
        let chunks = MemoryChunks::default();
        let mut named = BTreeSet::new();
        let mut visit = |difference, path: &VolumePath, node: &Node| {
            if node.directory().is_none() || difference == Difference::Modified {
                named.insert(path.to_string());
            }
            ControlFlow::Continue(())
        };
        let root = VolumePath::default();
        at_once(compare(&chunks, Some(&chunks.snapshot(&old)), &chunks.snapshot(&new), &root, &mut visit)).unwrap();
        let differing = old.keys().chain(new.keys()).filter(|path| old.get(*path) != new.get(*path));
        prop_assert_eq!(named, differing.map(|path| path.join("/")).collect::<BTreeSet<_>>());
    }
}

#[test]
fn a_directory_of_many_pages_is_listed_in_order_and_searched() {
    let chunks = MemoryChunks::default();
    let many: Files = (0..5000).map(|number| (vec![format!("{number:05}")], number.to_string())).collect();
    let snapshot = chunks.snapshot(&many);
    let listed = at_once(Entries::new(&chunks, snapshot.root.directory().unwrap()).all()).unwrap();
    assert!(listed.iter().map(|entry| &entry.name[..]).eq(many.keys().map(|path| path[0].as_bytes())));
    let found = at_once(node_at(&chunks, &snapshot, &path("04321"))).unwrap().unwrap();
    assert_eq!(at_once(read_files(&chunks, &found)).unwrap()[&Vec::new()], "4321");
    assert_eq!(at_once(node_at(&chunks, &snapshot, &path("04321x"))), Ok(None));
}

#[test]
fn marking_goes_past_a_lost_listing_and_names_it_for_every_snapshot_that_needs_it() {
    let chunks = MemoryChunks::default();
    let first = chunks.snapshot(&files(&[("lost/a", "hidden"), ("kept/b", "seen")]));
    let lost = at_once(node_at(&chunks, &first, &path("lost"))).unwrap().unwrap().directory().unwrap().page.unwrap();
    let second = chunks.snapshot(&files(&[("lost/a", "hidden"), ("c", "more")]));
    chunks.lose(lost);
    let mut marks = Marks::default();
    for snapshot in [&first, &second] {
        assert_eq!(at_once(marks.add(&chunks, snapshot)), [(lost, ReadError::Gone)]);
    }
    let mut is_marked = |text: &str| marks.get(chunks.keys.chunk_id(text.as_bytes())).is_some();
    assert!(is_marked("seen") && is_marked("more") && !is_marked("hidden"));
}

/// A snapshot in which some names are one file.
fn linked(chunks: &MemoryChunks, overlay: &Overlay, names: &[&str], text: &str) -> Snapshot {
    let link = LinkId(Default::default());
    let snapshot = chunks.snapshot(&files(&[("file", text)]));
    let file = at_once(node_at(chunks, &snapshot, &path("file"))).unwrap().unwrap();
    let target = Target::Node(Node { names: names.len() as u32, ..file });
    let root = overlay
        .write(names.iter().map(|name| Entry { name: name.as_bytes().to_vec().into(), target: Target::Link(link) }))
        .unwrap();
    Snapshot {
        root: Node { content: Content::Directory(root), ..snapshot.root.clone() },
        links: overlay.write([Entry { name: link.name().into(), target }]).unwrap(),
        ..snapshot
    }
}

#[test]
fn a_file_with_hard_links_stays_one_unless_an_edit_meets_a_deletion() {
    let chunks = MemoryChunks::default();
    let overlay = Overlay::new(&chunks, &chunks.keys);
    let base = linked(&chunks, &overlay, &["a", "b"], "old");
    let edit = linked(&chunks, &overlay, &["a", "b"], "new");

    let named_again = linked(&chunks, &overlay, &["a", "b", "c"], "old");
    let merged = at_once(merge(&overlay, Some(&base), &edit, &named_again)).unwrap();
    assert!(merged.has_tree_of(&linked(&chunks, &overlay, &["a", "b", "c"], "new")));

    let deletion = linked(&chunks, &overlay, &["a"], "old");
    let merged = at_once(merge(&overlay, Some(&base), &edit, &deletion)).unwrap();
    assert_eq!(merged.links, Directory::default());
    assert_eq!(at_once(read_files(&overlay, &merged.root)).unwrap(), files(&[("a", "new"), ("b", "new")]));
}
