//! Taking in another device's changes never overwrites work that is in no snapshot.

use super::holders::Holders;
use super::scratch::Scratch;
use crate::format::tree::{Attributes, LinkId, Node, Span};
use crate::volume::graft::{Incoming, Occupant};
use crate::volume::inode::Ino;

fn file_node(holders: &mut Holders, chunks: &[&[u8]]) -> Node {
    let spans = chunks.iter().map(|chunk| Span::Data(holders.upload(chunk))).collect();
    Node { attributes: Attributes::default(), names: 1, content: holders.file_content(spans) }
}

fn occupant(ino: Ino) -> Occupant {
    Occupant { ino, refuge: b"refuge".into() }
}

#[test]
fn a_graft_is_refused_for_a_changed_file_a_full_directory_or_another_occupant() {
    let volume = Scratch::new();
    let directory = volume.add_directory(Ino::ROOT, "directory");
    let ino = volume.add_file(directory, "file", b"text");
    let remove_file = |expected| volume.graft(directory, b"file", Some(&occupant(expected)), None).unwrap();
    let remove_directory = || volume.graft(Ino::ROOT, b"directory", Some(&occupant(directory)), None).unwrap();
    assert!(!remove_file(ino));
    Holders::default().snapshot(&volume);
    assert!(!remove_directory());
    assert!(!remove_file(directory));
    let modified = volume.inode(directory).unwrap().attributes.modified;
    assert!(remove_file(ino));
    assert_eq!(volume.inode(directory).unwrap().attributes.modified, modified);
    assert!(remove_directory());
}

#[test]
fn a_replaced_file_hands_over_its_cache_and_gets_a_name_again_if_it_is_written() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let old = volume.add_file(Ino::ROOT, "file", b"same");
    holders.snapshot(&volume);
    volume.hold(Ino::ROOT, b"file").unwrap();
    let node = file_node(&mut holders, &[b"same", b" and", b" more"]);
    let slices = holders.slices(&node.content);
    let incoming = Incoming { node: &node, link: None, slices: Some(&slices) };
    assert!(volume.graft(Ino::ROOT, b"file", Some(&occupant(old)), Some(incoming)).unwrap());
    let new = volume.ino(Ino::ROOT, "file");
    assert_eq!(volume.inode(new).unwrap().file().unwrap().cached_bytes, 4);
    assert_eq!(volume.arrivals().unwrap(), [new]);
    volume.fetched_arrival(new);
    assert!(volume.arrivals().unwrap().is_empty());

    assert!(!volume.has_rescued());
    volume.put(old, 0, b"g");
    assert_eq!(volume.take_rescued(), [(Ino::ROOT, b"refuge".to_vec())]);
    assert_eq!(holders.read(&volume, volume.ino(Ino::ROOT, "refuge")), b"game");
    assert_eq!(holders.read(&volume, new), b"same and more");
}

#[test]
fn the_names_of_an_incoming_hard_link_share_an_inode_and_its_new_content() {
    let volume = Scratch::new();
    let mut holders = Holders::default();
    let node = file_node(&mut holders, &[b"first"]);
    for name in [b"a", b"b"] {
        let incoming = Incoming { node: &node, link: Some(LinkId([1; 16])), slices: None };
        assert!(volume.graft(Ino::ROOT, name, None, Some(incoming)).unwrap());
    }
    let ino = volume.ino(Ino::ROOT, "a");
    assert_eq!(volume.ino(Ino::ROOT, "b"), ino);
    assert!(volume.graft_content(ino, &file_node(&mut holders, &[b"second"])).unwrap());
    assert_eq!(volume.inode(ino).unwrap().names, 2);
    volume.put(ino, 0, b"S");
    assert!(!volume.graft_content(ino, &node).unwrap());
    assert_eq!(holders.read(&volume, ino), b"Second");
}

#[test]
fn a_grafted_move_takes_only_a_free_name_and_leaves_the_directories_times() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "file", b"text");
    let other = volume.add_file(Ino::ROOT, "taken", b"");
    let modified = volume.inode(Ino::ROOT).unwrap().attributes.modified;
    let move_to = |ino, name: &[u8]| volume.graft_move(ino, (Ino::ROOT, b"file"), (Ino::ROOT, name)).unwrap();
    assert!(!move_to(ino, b"taken"));
    assert!(!move_to(other, b"free"));
    assert!(move_to(ino, b"free"));
    assert_eq!(volume.inode(Ino::ROOT).unwrap().attributes.modified, modified);
}

#[test]
fn a_pin_from_another_device_asks_for_the_content() {
    let volume = Scratch::new();
    let pin = || volume.graft_attributes(Ino::ROOT, |current| Attributes { pinned: true, ..current.clone() }).unwrap();
    assert!(pin());
    assert!(!pin());
    assert_eq!(volume.totals().pin_requests, 1);
}
