//! Modes, owners, sizes, times and extended attributes.

use serde_bytes::ByteBuf;

use super::acl::{ACCESS, Acl, DEFAULT};
use super::error::{Result, VolumeError, refuse};
use super::inode::{Body, Ino, Inode, group, range_of, user};
use super::lifecycle::Volume;
use super::state::State;
use crate::format::tree::{Attributes, Content, MAX_XATTR_BYTES, Time, xattr_bytes};

const SET_USER: u16 = 0o4000;
const SET_GROUP: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
/// The set-id bits and the sticky bit, of which an ACL says nothing.
const SPECIAL_BITS: u16 = 0o7000;
const ALL_BITS: u16 = 0o7777;
const XATTR_NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Default)]
pub struct Change {
    pub permissions: Option<u16>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    pub drops_privileges: bool,
}

/// What a write does to a file's set-user-id and set-group-id bits. Only a privileged writer keeps them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetIdBits {
    Keep,
    Clear,
}

/// Whether an extended attribute must be new, or must be there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Create,
    Replace,
    CreateOrReplace,
}

/// Who makes a new inode, and with what mode.
#[derive(Clone, Copy, Debug)]
pub struct Maker {
    pub user: u32,
    pub group: u32,
    pub permissions: u16,
    pub umask: u16,
}

impl Maker {
    pub fn own(permissions: u16) -> Self {
        let user = rustix::process::geteuid().as_raw();
        let group = rustix::process::getegid().as_raw();
        Self { user, group, permissions, umask: 0 }
    }

    /// A new inode inherits from its directory the group, if that is set-group-id, and the default ACL.
    pub(super) fn attributes(&self, directory: &Inode, body: &Body, now: Time) -> Attributes {
        let mut made = Attributes {
            permissions: self.permissions & ALL_BITS,
            user: user(self.user),
            group: group(self.group),
            modified: now,
            ..Attributes::default()
        };
        let is_directory = matches!(body, Body::Directory(_));
        if directory.attributes.permissions & SET_GROUP != 0 {
            made.group = directory.attributes.group;
            if is_directory {
                made.permissions |= SET_GROUP;
            }
        }
        if matches!(body, Body::Other(Content::Symlink(_))) {
            made.permissions = 0o777;
        } else if let Some(mut acl) = directory.xattr(DEFAULT).and_then(Acl::parse) {
            if is_directory {
                put_xattr(&mut made, DEFAULT, &acl.to_bytes());
            }
            made.permissions &= acl.permissions() | SPECIAL_BITS;
            acl.set_permissions(made.permissions);
            if !acl.is_plain() {
                put_xattr(&mut made, ACCESS, &acl.to_bytes());
            }
        } else {
            made.permissions &= !self.umask;
        }
        made
    }
}

fn put_xattr(attributes: &mut Attributes, name: &[u8], value: &[u8]) {
    attributes.xattrs.retain(|(known, _)| known != name);
    attributes.xattrs.push((ByteBuf::from(name), ByteBuf::from(value)));
    attributes.xattrs.sort();
}

fn delete_xattr(attributes: &mut Attributes, name: &[u8]) {
    attributes.xattrs.retain(|(known, _)| known != name);
    attributes.xattrs.sort();
}

/// A file that is changed or given away must not keep the powers that its old content had.
pub(super) fn drop_privileges(inode: &mut Inode, set_id_bits: SetIdBits) {
    delete_xattr(&mut inode.attributes, b"security.capability");
    if set_id_bits == SetIdBits::Clear {
        let permissions = &mut inode.attributes.permissions;
        *permissions &= !SET_USER;
        // Without the group's right to execute, the bit grants nothing.
        if *permissions & GROUP_EXECUTE != 0 {
            *permissions &= !SET_GROUP;
        }
    }
}

fn set_permissions(inode: &mut Inode, permissions: u16) {
    inode.attributes.permissions = permissions & ALL_BITS;
    if let Some(mut acl) = inode.xattr(ACCESS).and_then(Acl::parse) {
        acl.set_permissions(permissions);
        put_xattr(&mut inode.attributes, ACCESS, &acl.to_bytes());
    }
}

/// An ACL that says no more than the mode is not stored.
fn set_access_acl(attributes: &mut Attributes, bytes: &[u8]) -> Result<()> {
    let acl = Acl::parse(bytes).ok_or(VolumeError::Refused(libc::EINVAL))?;
    attributes.permissions = attributes.permissions & SPECIAL_BITS | acl.permissions();
    if acl.is_plain() {
        delete_xattr(attributes, ACCESS);
    } else {
        put_xattr(attributes, ACCESS, bytes);
    }
    Ok(())
}

/// The caller stores the inode.
fn resize(state: &mut State, ino: Ino, inode: &mut Inode, size: u64) -> Result<()> {
    let file = inode.file_mut()?;
    range_of(0, size)?;
    // Emptying a file is the one change that needs nothing of its old content.
    if file.is_unloaded && size > 0 {
        return Err(VolumeError::Unloaded(ino));
    }
    state.clear(ino, file, size..u64::MAX)?;
    file.size = size;
    file.is_unloaded = false;
    file.origin = None;
    inode.changed = state.totals.generation;
    inode.attributes.modified = state.clock.time();
    Ok(())
}

impl Volume {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.state().inode(ino)
    }

    pub fn change(&self, ino: Ino, change: Change) -> Result<Inode> {
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        if let Some(size) = change.size {
            resize(&mut state, ino, &mut inode, size)?;
        }
        if !inode.is_directory() {
            let is_given_away = change.user.is_some() || change.group.is_some();
            if is_given_away || change.drops_privileges {
                drop_privileges(&mut inode, SetIdBits::Clear);
            } else if change.size.is_some() {
                drop_privileges(&mut inode, SetIdBits::Keep);
            }
        }
        if let Some(permissions) = change.permissions {
            set_permissions(&mut inode, permissions);
        }
        inode.attributes.user = change.user.map_or(inode.attributes.user, user);
        inode.attributes.group = change.group.map_or(inode.attributes.group, group);
        inode.attributes.modified = change.modified.unwrap_or(inode.attributes.modified);
        inode.accessed = change.accessed.unwrap_or(inode.accessed);
        state.put_changed(ino, &mut inode)?;
        Ok(inode)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        self.require_room(value.len() as u64)?;
        self.change_xattr(ino, name, Some(value), mode)
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change_xattr(ino, name, None, XattrMode::Replace)
    }

    fn change_xattr(&self, ino: Ino, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result<()> {
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        let is_acl = name == ACCESS || name == DEFAULT;
        if !is_acl && !XATTR_NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
            return refuse(libc::EOPNOTSUPP);
        }
        match (mode, inode.xattr(name)) {
            (XattrMode::Replace, None) if !is_acl => return refuse(libc::ENODATA),
            (XattrMode::Create, Some(_)) => return refuse(libc::EEXIST),
            _ => {}
        }
        match value {
            Some(bytes) if name == ACCESS => set_access_acl(&mut inode.attributes, bytes)?,
            Some(bytes) => put_xattr(&mut inode.attributes, name, bytes),
            None => delete_xattr(&mut inode.attributes, name),
        }
        if xattr_bytes(&inode.attributes.xattrs) > MAX_XATTR_BYTES {
            return refuse(libc::ENOSPC);
        }
        state.put_changed(ino, &mut inode)
    }

    /// Gives an inode the attributes of an imported one, and notes its origin. Returns whether they differed.
    pub fn set_imported_attributes(&self, ino: Ino, attributes: &Attributes, origin: Option<u64>) -> Result<bool> {
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        let attributes = Attributes { pinned: inode.attributes.pinned, ..attributes.clone() };
        if inode.attributes == attributes && inode.file().and_then(|file| file.origin) == origin {
            return Ok(false);
        }
        inode.attributes = attributes;
        if let Body::File(file) = &mut inode.body {
            file.origin = origin;
        }
        state.put_changed(ino, &mut inode)?;
        Ok(true)
    }
}
