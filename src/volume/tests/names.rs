//! Names, holds and paths.

use super::scratch::{Scratch, errno};
use crate::format::tree::{Content, MAX_NAME};
use crate::volume::attributes::Maker;
use crate::volume::inode::{Body, Ino};
use crate::volume::names::{HISTORY_NAME, Listing, Rename};

fn file() -> Body {
    Body::File(Default::default())
}

#[test]
fn what_a_filesystem_refuses_is_refused() {
    let volume = Scratch::new();
    let directory = volume.add_directory(Ino::ROOT, "directory");
    let plain = volume.add_file(Ino::ROOT, "file", b"x");
    let long_name = [b'a'; MAX_NAME + 1];
    assert_eq!(errno(volume.add(Ino::ROOT, b"..", file())), libc::EINVAL);
    assert_eq!(errno(volume.add(Ino::ROOT, &long_name, file())), libc::ENAMETOOLONG);
    assert_eq!(errno(volume.lookup(Ino::ROOT, &long_name)), libc::ENAMETOOLONG);
    assert_eq!(errno(volume.add(Ino::ROOT, HISTORY_NAME, file())), libc::EROFS);
    assert_eq!(errno(volume.add(plain, b"a", file())), libc::ENOTDIR);
    let empty_symlink = Body::Other(Content::Symlink(Default::default()));
    assert_eq!(errno(volume.add(Ino::ROOT, b"a", empty_symlink)), libc::ENAMETOOLONG);
    assert_eq!(errno(volume.link(directory, Ino::ROOT, b"a")), libc::EPERM);
    assert_eq!(errno(volume.link(Ino::HISTORY, Ino::ROOT, b"a")), libc::EXDEV);
    assert_eq!(errno(volume.unlink(Ino::ROOT, b"directory")), libc::EISDIR);
    assert_eq!(errno(volume.remove_directory(Ino::ROOT, b"file")), libc::ENOTDIR);
    assert_eq!(errno(volume.unlink(Ino::ROOT, b"a")), libc::ENOENT);
    assert!(volume.occupant(Ino::ROOT, b"a").unwrap().is_none());
}

#[test]
fn a_held_file_outlives_its_name_until_it_is_released() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "file", b"text");
    volume.hold(Ino::ROOT, b"file").unwrap();
    volume.list(Ino::ROOT, 0, Listing::Hold, |_| true).unwrap();
    volume.unlink(Ino::ROOT, b"file").unwrap();
    volume.release(ino, 1).unwrap();
    assert_eq!(volume.held(), [ino]);
    assert_eq!(volume.bytes(ino).unwrap(), b"text");
    assert_eq!(volume.path_of(ino).unwrap(), None);
    volume.release(ino, 1).unwrap();
    assert!(!volume.is_held(ino));
    assert_eq!(errno(volume.inode(ino)), libc::ENOENT);
}

#[test]
fn a_restart_drops_nameless_files_and_unfinished_imports() {
    let volume = Scratch::new();
    let (nameless, _) = volume.make(Ino::ROOT, None, file(), Maker::own(0o600)).unwrap();
    let (linked, _) = volume.make(Ino::ROOT, None, file(), Maker::own(0o600)).unwrap();
    volume.link(linked, Ino::ROOT, b"kept").unwrap();
    for number in 0..40 {
        volume.add_file(Ino::STAGING, &number.to_string(), b"half");
    }
    let volume = volume.restart();
    assert_eq!(errno(volume.inode(nameless)), libc::ENOENT);
    assert_eq!(volume.ino(Ino::ROOT, "kept"), linked);
    assert!(volume.names(Ino::STAGING).is_empty());
}

#[test]
fn a_listing_shows_each_entry_once_while_they_are_renamed() {
    let volume = Scratch::new();
    let made: Vec<_> = (0..300).map(|number| volume.add_file(Ino::ROOT, &number.to_string(), b"")).collect();
    let first = volume.page(Ino::ROOT, 0).unwrap();
    assert_eq!(first.len(), 256);
    volume.rename_as_seen((Ino::ROOT, b"0"), (Ino::ROOT, b"last"), Rename::Replace).unwrap();
    let second = volume.page(Ino::ROOT, first[255].cookie).unwrap();
    let listed: Vec<_> = first.iter().chain(&second).map(|entry| entry.ino).collect();
    assert_eq!(listed, made);
}

#[test]
fn the_kernel_must_look_again_before_it_renames_a_name_that_changed_unseen() {
    let volume = Scratch::new();
    for name in ["a", "b"] {
        volume.add_file(Ino::ROOT, name, b"");
        volume.hold(Ino::ROOT, name.as_bytes()).unwrap();
    }
    volume.rename_unseen((Ino::ROOT, b"a"), (Ino::ROOT, b"b"), Rename::Exchange).unwrap();
    let rename = |from: &[u8], to: &[u8]| volume.rename_as_seen((Ino::ROOT, from), (Ino::ROOT, to), Rename::Replace);
    assert_eq!(errno(rename(b"a", b"c")), libc::ESTALE);
    rename(b"a", b"c").unwrap();
    volume.announced(Ino::ROOT, b"b");
    rename(b"b", b"d").unwrap();
}

#[test]
fn paths_are_found_for_hard_links_and_for_conflicts() {
    const CONFLICT: &str = "a (conflict laptop 2026-03-01 14.30.05).txt";
    let volume = Scratch::new();
    let outer = volume.add_directory(Ino::ROOT, "outer");
    let inner = volume.add_directory(outer, "inner");
    let ino = volume.add_file(inner, CONFLICT, b"");
    let path = format!("outer/inner/{CONFLICT}").into_bytes();
    assert_eq!(volume.path_of(ino).unwrap().as_ref(), Some(&path));
    assert_eq!(volume.conflicts(10).unwrap(), [path]);
    volume.link(ino, outer, b"settled").unwrap();
    volume.unlink(inner, CONFLICT.as_bytes()).unwrap();
    assert_eq!(volume.path_of(ino).unwrap().unwrap(), b"outer/settled");
    assert!(volume.conflicts(10).unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn times_and_link_ids_come_from_the_runtime() {
    let linked = || {
        let volume = Scratch::new();
        let ino = volume.add_file(Ino::ROOT, "a", b"x");
        let inode = volume.link(ino, Ino::ROOT, b"b").unwrap();
        assert_eq!(inode.attributes.modified, volume.runtime.clock.time());
        inode.link.unwrap()
    };
    assert_eq!(linked(), linked());
}
