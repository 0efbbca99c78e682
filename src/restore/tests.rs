//! Restores trees that are in memory into temporary directories.

use std::fmt::Display;
use std::fs;
use std::path::Path;

use proptest::prelude::*;

use super::{Listener, Overwrite, Restore, Setback, restore, restore_older};
use crate::format::ids::SnapshotId;
use crate::format::index::Snapshot;
use crate::repository::tree::VolumePath;
use crate::repository::tree::testing::{Files, MemoryChunks, config, edited, edits, files};
use crate::runtime::Tasks;

#[derive(Default)]
struct Tally {
    restored: usize,
    kept: usize,
    setbacks: Vec<(Setback, VolumePath)>,
}

impl Tally {
    fn named_setbacks(&self) -> Vec<(Setback, String)> {
        self.setbacks.iter().map(|(kind, path)| (*kind, path.to_string())).collect()
    }
}

impl Listener for Tally {
    fn advance(&mut self, _: u64) {}

    fn setback(&mut self, kind: Setback, path: &VolumePath, _: &dyn Display) {
        self.setbacks.push((kind, path.clone()));
    }

    fn restored(&mut self, _: u64) {
        self.restored += 1;
    }

    fn kept(&mut self, _: u64) {
        self.kept += 1;
    }
}

fn on_one_thread<T>(work: impl AsyncFnOnce(&Tasks) -> T) -> T {
    tokio::runtime::LocalRuntime::new().unwrap().block_on(work(&Tasks::on_one_thread()))
}

fn job<'a>(chunks: &'a MemoryChunks, snapshot: &'a Snapshot, overwrite: Overwrite) -> Restore<'a> {
    let own = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    Restore { chunks, keys: &chunks.keys, snapshot, overwrite, own }
}

fn run(chunks: &MemoryChunks, snapshot: &Snapshot, overwrite: Overwrite, target: &Path) -> Tally {
    let mut tally = Tally::default();
    let job = job(chunks, snapshot, overwrite);
    let root = VolumePath::default();
    on_one_thread(async |tasks| restore(&job, &snapshot.root, &root, target, tasks, &mut tally).await).unwrap();
    tally
}

fn on_disk(path: &Path) -> Files {
    if path.is_file() {
        return [(Vec::new(), fs::read_to_string(path).unwrap())].into();
    }
    let mut all = Files::new();
    for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
        for (mut below, text) in on_disk(&entry.path()) {
            below.insert(0, entry.file_name().into_string().unwrap());
            all.insert(below, text);
        }
    }
    all
}

/// A restore ends by syncing its whole filesystem, which costs nothing in memory.
fn target() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}

proptest! {
    #![proptest_config(config(100))]

    #[test]
    fn a_restore_gives_the_snapshot_and_another_one_never_changes_what_is_there(old in edits(10), new in edits(4)) {
        let old = edited(Files::new(), &old, "old");
        let new = edited(old.clone(), &new, "new");
        let chunks = MemoryChunks::default();
        let target = target();
        let first = run(&chunks, &chunks.snapshot(&old), Overwrite::Never, target.path());
        prop_assert_eq!(&on_disk(target.path()), &old);
        prop_assert_eq!((first.restored, first.kept, first.setbacks.len()), (old.len(), 0, 0));

        let second = run(&chunks, &chunks.snapshot(&new), Overwrite::Never, target.path());
        let found = on_disk(target.path());
        prop_assert!(old.iter().all(|(path, text)| found.get(path) == Some(text)));
        prop_assert_eq!(second.kept, new.iter().filter(|(path, text)| old.get(*path) == Some(text)).count());
        for (path, text) in &new {
            let is_named = second.named_setbacks().iter().any(|(kind, named)| *kind == Setback::InTheWay && path.join("/").starts_with(named));
            prop_assert!(found.get(path) == Some(text) || is_named);
        }
    }
}

#[test]
fn overwriting_replaces_files_and_never_a_directory() {
    let chunks = MemoryChunks::default();
    let target = target();
    run(
        &chunks,
        &chunks.snapshot(&files(&[("a", "old"), ("b/c", "mine"), ("d", "file")])),
        Overwrite::Never,
        target.path(),
    );
    let newer = chunks.snapshot(&files(&[("a", "new"), ("b", "file"), ("d/e", "below")]));
    let tally = run(&chunks, &newer, Overwrite::Files, target.path());
    assert_eq!(on_disk(target.path()), files(&[("a", "new"), ("b/c", "mine"), ("d/e", "below")]));
    assert_eq!(tally.named_setbacks(), [(Setback::InTheWay, "b".into())]);
}

#[test]
fn a_lost_chunk_costs_one_file_which_an_older_snapshot_then_gives() {
    let chunks = MemoryChunks::default();
    let version = |counter: u8, text| {
        let snapshot = chunks.snapshot(&files(&[("photos/a", text), ("photos/b", "sound")]));
        (SnapshotId([counter; 32]), Snapshot { counter: counter.into(), ..snapshot })
    };
    let history = [version(1, "oldest"), version(2, "older"), version(3, "newest")];
    chunks.lose(chunks.keys.chunk_id(b"newest"));
    let target = target();
    let tally = run(&chunks, &history[2].1, Overwrite::Never, target.path());
    assert_eq!(tally.named_setbacks(), [(Setback::Lost, "photos/a".into())]);
    assert_eq!(on_disk(target.path()), files(&[("photos/b", "sound")]));

    let job = job(&chunks, &history[2].1, Overwrite::Never);
    let lost = [tally.setbacks[0].1.clone()];
    let root = VolumePath::default();
    let older = on_one_thread(async |tasks| restore_older(&job, &root, target.path(), &lost, &history, tasks).await);
    assert_eq!(older.unwrap(), [(lost[0].clone(), &history[1])]);
    assert_eq!(on_disk(target.path()), files(&[("photos/a", "older"), ("photos/b", "sound")]));
}
