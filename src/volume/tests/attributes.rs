//! Modes, ACLs and extended attributes.

use super::scratch::{Scratch, errno};
use crate::format::tree::{Account, Attributes, MAX_XATTR_BYTES};
use crate::volume::acl::{ACCESS, DEFAULT};
use crate::volume::attributes::{Change, Maker, SetIdBits, XattrMode};
use crate::volume::inode::{Body, Ino, localised, portable};

/// An ACL with one named user. With a mask of 5, its mode is `0o750`.
fn acl_with_mask(mask: u8) -> Vec<u8> {
    let mut bytes = vec![2, 0, 0, 0];
    for (tag, rights) in [(0x01, 7), (0x02, 6), (0x04, 4), (0x10, mask), (0x20, 0)] {
        bytes.extend([tag, 0, rights, 0, 0, 0, 0, 0]);
    }
    bytes
}

fn permissions(permissions: u16) -> Change {
    Change { permissions: Some(permissions), ..Change::default() }
}

#[test]
fn an_acl_and_the_mode_follow_each_other() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "file", b"");
    assert_eq!(errno(volume.set_xattr(ino, ACCESS, b"junk", XattrMode::CreateOrReplace)), libc::EINVAL);
    volume.set_xattr(ino, ACCESS, &acl_with_mask(5), XattrMode::CreateOrReplace).unwrap();
    assert_eq!(volume.inode(ino).unwrap().attributes.permissions, 0o750);
    let inode = volume.change(ino, permissions(0o740)).unwrap();
    assert_eq!(inode.xattr(ACCESS).unwrap(), acl_with_mask(4));
}

#[test]
fn a_new_inode_inherits_the_group_and_the_default_acl_in_place_of_the_umask() {
    let volume = Scratch::new();
    let maker = Maker { user: 5, group: 6, permissions: 0o777, umask: 0o077 };
    let make = |parent| volume.make(parent, Some(b"made"), Body::Directory(Default::default()), maker).unwrap();
    let (shared, inode) = make(Ino::ROOT);
    assert_eq!(inode.attributes.permissions, 0o700);
    volume.change(shared, Change { group: Some(77), ..permissions(0o2775) }).unwrap();
    volume.set_xattr(shared, DEFAULT, &acl_with_mask(5), XattrMode::Create).unwrap();
    let (_, inode) = make(shared);
    assert_eq!(inode.attributes.permissions, 0o2750);
    assert_eq!(inode.attributes.group.number, 77);
    assert_eq!(inode.xattr(ACCESS).unwrap(), acl_with_mask(5));
    assert_eq!(inode.xattr(DEFAULT).unwrap(), acl_with_mask(5));
}

#[test]
fn a_file_loses_its_privileges_when_it_is_written_or_given_away() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "program", b"");
    volume.change(ino, permissions(0o6755)).unwrap();
    volume.set_xattr(ino, b"security.capability", b"all", XattrMode::Create).unwrap();
    volume.write_at(ino, 0, b"x", SetIdBits::Keep).unwrap();
    let attributes = volume.inode(ino).unwrap().attributes;
    assert_eq!(attributes.permissions, 0o6755);
    assert!(attributes.xattrs.is_empty());
    volume.write_at(ino, 0, b"x", SetIdBits::Clear).unwrap();
    assert_eq!(volume.inode(ino).unwrap().attributes.permissions, 0o755);
    volume.change(ino, permissions(0o6744)).unwrap();
    let given_away = volume.change(ino, Change { user: Some(5), ..Change::default() }).unwrap();
    assert_eq!(given_away.attributes.permissions, 0o2744);
}

#[test]
fn an_extended_attribute_is_refused_as_on_a_local_disk() {
    let volume = Scratch::new();
    let set = |name: &[u8], value: &[u8], mode| volume.set_xattr(Ino::ROOT, name, value, mode);
    assert_eq!(errno(set(b"user.a", b"1", XattrMode::Replace)), libc::ENODATA);
    set(b"user.a", b"1", XattrMode::Create).unwrap();
    assert_eq!(errno(set(b"user.a", b"2", XattrMode::Create)), libc::EEXIST);
    assert_eq!(errno(set(b"other.a", b"1", XattrMode::Create)), libc::EOPNOTSUPP);
    assert_eq!(errno(set(b"user.b", &vec![0; MAX_XATTR_BYTES], XattrMode::Create)), libc::ENOSPC);
    assert_eq!(errno(volume.remove_xattr(Ino::HISTORY, b"user.a")), libc::EROFS);
}

#[test]
fn an_imported_file_keeps_its_pin_and_has_an_origin_until_it_is_written() {
    let volume = Scratch::new();
    let ino = volume.add_file(Ino::ROOT, "file", b"x");
    volume.set_pinned(ino, true).unwrap();
    let attributes = Attributes { permissions: 0o600, ..Attributes::default() };
    assert!(volume.set_imported_attributes(ino, &attributes, Some(9)).unwrap());
    assert!(!volume.set_imported_attributes(ino, &attributes, Some(9)).unwrap());
    assert!(volume.is_pinned(ino).unwrap());
    volume.put(ino, 0, b"y");
    assert_eq!(volume.inode(ino).unwrap().file().unwrap().origin, None);
}

#[test]
fn only_the_users_own_accounts_are_renumbered() {
    let user = Account { number: 4321, is_own: true };
    let group = Account { number: 77, is_own: false };
    let stored = portable(&Attributes { user, group, ..Attributes::default() });
    assert_eq!((stored.user.number, stored.group.number), (0, 77));
    assert_eq!(localised(&stored).user.number, Maker::own(0).user);
}
