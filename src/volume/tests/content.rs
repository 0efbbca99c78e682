//! Holes, the cache, garbage, and a disk that loses files.

use std::collections::HashSet;
use std::fs;

use super::holders::Holders;
use super::scratch::{Scratch, errno};
use crate::disk::salvage::set_aside_directory;
use crate::format::tree::{Attributes, MAX_FILE_SIZE};
use crate::volume::attributes::SetIdBits;
use crate::volume::inode::Ino;
use crate::volume::names::Rename;
use crate::volume::{Allocation, DATABASE, VolumeError};

#[test]
fn seeking_finds_the_holes_and_the_data() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "sparse", &[1; 30]);
    volume.fallocate(ino, 10, 10, Allocation::Punch).unwrap();
    volume.fallocate(ino, 0, 40, Allocation::Extend).unwrap();
    assert_eq!([0, 15, 20].map(|offset| volume.seek_hole(ino, offset).unwrap()), [10, 15, 30]);
    assert_eq!([5, 10].map(|offset| volume.seek_data(ino, offset).unwrap()), [5, 20]);
    assert_eq!(errno(volume.seek_data(ino, 30)), libc::ENXIO);
    assert_eq!(errno(volume.seek_hole(ino, 40)), libc::ENXIO);
    assert_eq!(volume.inode(ino).unwrap().data_bytes(), 20);
    assert_eq!(errno(volume.write_at(ino, MAX_FILE_SIZE, b"x", SetIdBits::Keep)), libc::EFBIG);
}

#[test]
fn a_file_that_is_imported_straight_to_holders_has_no_local_copy() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let slice = holders.upload(b"abc");
    let make = || volume.make_stored((Ino::ROOT, b"file"), &Attributes::default(), None, 5, &[(1, slice)]).unwrap();
    assert!(make());
    assert!(!make());
    let ino = volume.ino(Ino::ROOT, "file");
    assert_eq!(errno(volume.append_stored(ino, &[(4, slice)])), libc::EINVAL);
    volume.append_stored(ino, &[(5, slice)]).unwrap();
    assert_eq!(holders.read(&volume, ino), b"\0abc\0abc");
    assert!(volume.layer_files().is_empty());
}

#[test]
fn only_what_is_proven_and_not_pinned_is_evicted() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let directory = volume.add_directory(Ino::ROOT, "directory");
    let ino = volume.add_file(directory, "file", b"saved");
    assert_eq!(holders.evict(&volume, ino, 0), 0);
    holders.snapshot(&volume);
    let proven = HashSet::from([holders.upload(b"saved").chunk]);
    let unrelated = HashSet::from([holders.upload(b"other").chunk]);
    assert_eq!(volume.evict(ino, 0..5, &unrelated).unwrap(), 0);
    volume.set_pinned(directory, true).unwrap();
    assert_eq!(volume.evict(ino, 0..5, &proven).unwrap(), 0);
    volume.set_pinned(directory, false).unwrap();
    volume.put(ino, 0, b"w");
    assert_eq!(volume.evict(ino, 0..5, &proven).unwrap(), 4);
    assert_eq!(holders.read(&volume, ino), b"waved");
}

#[test]
fn an_evicted_file_that_moves_into_a_pinned_directory_is_asked_for() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let pinned = volume.add_directory(Ino::ROOT, "pinned");
    let ino = volume.add_file(Ino::ROOT, "file", b"saved");
    volume.set_pinned(pinned, true).unwrap();
    volume.fetched_pinned(1);
    holders.snapshot(&volume);
    holders.evict(&volume, ino, 0);
    volume.rename_as_seen((Ino::ROOT, b"file"), (pinned, b"file"), Rename::Replace).unwrap();
    assert_eq!(volume.totals().pin_requests, 1);
}

#[test]
fn the_file_that_was_read_last_is_evicted_last() {
    let volume = Scratch::new();
    let older = volume.add_file(Ino::ROOT, "older", b"1");
    let newer = volume.add_file(Ino::ROOT, "newer", b"2");
    Holders::default().snapshot(&volume);
    volume.bytes(older).unwrap();
    let order = volume.least_used(None).unwrap();
    assert_eq!([order[0].1, order[1].1], [newer, older]);
    assert_eq!(volume.least_used(Some(order[0])).unwrap(), order[1..]);
}

#[test]
fn content_goes_only_when_neither_a_crash_nor_a_frozen_view_can_need_it() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "file", b"text");
    volume.commit().unwrap();
    volume.unlink(Ino::ROOT, b"file").unwrap();
    volume.reclaim(None).unwrap();
    let volume = volume.crash();
    assert_eq!(volume.bytes(ino).unwrap(), b"text");

    let frozen = volume.freeze();
    volume.unlink(Ino::ROOT, b"file").unwrap();
    volume.collect_garbage();
    assert_eq!(volume.layer_files().len(), 1);
    let changes = volume.changes();
    drop(frozen);
    assert!(changes.has_changed().unwrap());
    volume.reclaim(None).unwrap();
    assert!(volume.layer_files().is_empty());
    assert!(!volume.has_garbage());
}

#[test]
fn lost_content_is_fetched_again_if_holders_have_it_and_never_reads_as_zeros() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let read = volume.add_file(Ino::ROOT, "read", b"one");
    let unread = volume.add_file(Ino::ROOT, "unread", b"two");
    holders.snapshot(&volume);
    let unsaved = volume.add_file(Ino::ROOT, "unsaved", b"three");
    assert_eq!(volume.find_lost_content().unwrap(), 0);
    let volume = volume.restart();
    for layer in volume.layer_files() {
        fs::remove_file(layer).unwrap();
    }
    assert_eq!(holders.read(&volume, read), b"one");
    assert_eq!(volume.find_lost_content().unwrap(), 2);
    assert_eq!(volume.arrivals().unwrap(), [read, unread]);
    assert!(matches!(volume.bytes(unsaved), Err(VolumeError::LostContent { is_backed_up: false })));
    let in_snapshot = volume.freeze().read(unsaved, 0, &mut [0; 5]);
    assert!(matches!(in_snapshot, Err(VolumeError::LostContent { is_backed_up: false })));
}

#[test]
fn content_without_its_database_is_set_aside() {
    let volume = Scratch::new();
    volume.add_file(Ino::ROOT, "file", b"text");
    fs::remove_file(volume.directory.path().join(DATABASE)).unwrap();
    let volume = volume.crash();
    assert!(volume.is_blank().unwrap());
    let kept = set_aside_directory(volume.directory.path()).join("1/content/0/0");
    assert_eq!(fs::read(kept).unwrap(), b"text");
}

#[test]
fn changes_fire_once_for_a_run_of_writes_and_once_for_their_commit() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "file", b"text");
    volume.commit().unwrap();
    let mut changes = volume.changes();
    let mut has_fired = || changes.borrow_and_update().has_changed();
    volume.bytes(ino).unwrap();
    volume.commit().unwrap();
    assert!(!has_fired());
    for _ in 0..2 {
        volume.put(ino, 0, b"first");
        assert!(has_fired() && !volume.is_committed());
        volume.put(ino, 0, b"second");
        assert!(!has_fired());
        volume.commit().unwrap();
        assert!(has_fired() && volume.is_committed());
    }
}
