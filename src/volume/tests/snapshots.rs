//! Freezing, ignoring, and showing snapshots.

use std::collections::HashSet;
use std::time::Duration;

use futures::FutureExt;
use tokio::time::advance;

use super::holders::Holders;
use super::scratch::{Scratch, errno};
use crate::volume::VolumeError;
use crate::volume::attributes::SetIdBits;
use crate::volume::frozen::Receipt;
use crate::volume::inode::Ino;

const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test(start_paused = true)]
async fn changes_keep_their_age_until_they_are_published() {
    let volume = Scratch::new();
    let ages = || volume.activity().map(|(first, last)| (first.elapsed(), last.elapsed()));
    let ino = volume.add_file(Ino::ROOT, "file", b"text");
    assert!(volume.first_change.notified().now_or_never().is_some());
    advance(MINUTE).await;
    let failed = volume.freeze();
    assert_eq!(failed.age(), Some(MINUTE));
    volume.put(ino, 0, b"more");
    drop(failed);
    assert_eq!(ages(), Some((MINUTE, Duration::ZERO)));
    advance(MINUTE).await;
    volume.freeze().checkpointed();
    assert_eq!(ages(), Some((Duration::ZERO, MINUTE)));
    volume.freeze().published();
    assert_eq!(ages(), None);
    volume.request_snapshot().unwrap();
    assert!(volume.restart().activity().is_some());
}

#[test]
fn an_ignored_file_stays_local_and_is_looked_at_again_when_it_returns() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let ino = volume.add_file(Ino::ROOT, "file", b"text");
    holders.snapshot(&volume);
    holders.evict(&volume, ino, 2);
    let flag = |is_ignored| Receipt::Ignored { directory: Ino::ROOT, name: b"file".into(), ino, is_ignored };
    volume.freeze().accept(flag(true)).unwrap();
    assert!(volume.freeze().find(Ino::ROOT, b"file").unwrap().unwrap().is_ignored);
    let totals = volume.totals();
    assert_eq!((totals.ignored_bytes, totals.cached_bytes, totals.pin_requests), (2, 0, 1));
    assert_eq!(holders.evict(&volume, ino, 0), 0);
    volume.freeze().accept(flag(false)).unwrap();
    assert!(volume.inode(ino).unwrap().is_dirty());
}

#[test]
fn an_adopted_tree_is_fetched_as_it_is_needed() {
    let source = Scratch::new();
    let mut holders = Holders::default();
    source.add_file(Ino::ROOT, "file", b"text");
    let volume = Scratch::new();
    assert!(volume.is_blank().unwrap());
    volume.adopt(&holders.snapshot(&source)).unwrap();
    assert!(!volume.is_blank().unwrap() && volume.totals().lacks_content);
    assert!(matches!(volume.lookup(Ino::ROOT, b"file"), Err(VolumeError::Unloaded(Ino::ROOT))));
    let (ino, _) = holders.with(&volume, || volume.lookup(Ino::ROOT, b"file")).unwrap();
    assert!(matches!(volume.bytes(ino), Err(VolumeError::Absent(_))));
    holders.fill(&volume, ino);
    volume.fetched_content();
    assert_eq!(volume.bytes(ino).unwrap(), b"text");
    assert!(!volume.totals().is_pending() && !volume.totals().lacks_content);
}

#[test]
fn the_history_is_read_only_takes_no_room_and_is_forgotten_at_a_restart() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let live = volume.add_file(Ino::ROOT, "file", b"old");
    let first = holders.snapshot(&volume);
    volume.put(live, 0, b"new");
    let second = holders.snapshot(&volume);
    volume.show_latest_snapshot(b"first", &first).unwrap();
    volume.show_snapshot(b"first", &first).unwrap();
    volume.show_latest_snapshot(b"second", &second).unwrap();
    volume.finish_loading(Ino::HISTORY).unwrap();
    assert_eq!(volume.ino(Ino::ROOT, ".snapshots"), Ino::HISTORY);
    assert_eq!(volume.names(Ino::HISTORY), ["first", "second", "latest"]);

    let root = volume.ino(Ino::HISTORY, "first");
    let (old, _) = holders.with(&volume, || volume.lookup(root, b"file")).unwrap();
    holders.fill(&volume, old);
    assert_eq!(holders.read(&volume, old), b"old");
    assert_eq!(volume.inode(old).unwrap().absent_bytes(), 3);
    assert_eq!(volume.totals().absent_bytes, 0);
    assert_eq!(errno(volume.write_at(old, 0, b"x", SetIdBits::Keep)), libc::EROFS);

    volume.unload_snapshots(&HashSet::from(["second".into()])).unwrap();
    assert_eq!(volume.names(Ino::HISTORY), ["second", "latest"]);
    volume.outdate_history().unwrap();
    assert!(matches!(volume.lookup(Ino::HISTORY, b"second"), Err(VolumeError::Unloaded(Ino::HISTORY))));
    assert_eq!(errno(volume.restart().inode(old)), libc::ENOENT);
}
