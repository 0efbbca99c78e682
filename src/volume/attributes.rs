//! Modes, owners, times and extended attributes.

use serde_bytes::ByteBuf;

use super::acl::{ACCESS, Acl, DEFAULT};
use super::inode::{Body, Ino, Inode, group, now, user};
use super::{Result, Volume, VolumeError, refuse};
use crate::format::tree::{Attributes, Content, MAX_XATTR_BYTES, Time, xattr_bytes};

const SET_USER: u16 = 0o4000;
const SET_GROUP: u16 = 0o2000;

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
        let (user, group) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Self { user, group, permissions, umask: 0 }
    }

    /// What a new inode inherits from its directory: its group, if that is set-group-id, and its default ACL.
    pub(super) fn attributes(&self, directory: &Inode, body: &Body) -> Attributes {
        let mut made = Attributes {
            permissions: self.permissions & 0o7777,
            user: user(self.user),
            group: group(self.group),
            modified: now(),
            ..Attributes::default()
        };
        let is_directory = matches!(body, Body::Directory(_));
        if directory.attributes.permissions & SET_GROUP != 0 {
            made.group = directory.attributes.group;
            made.permissions |= if is_directory { SET_GROUP } else { 0 };
        }
        match directory.xattr(DEFAULT).and_then(Acl::parse) {
            _ if matches!(body, Body::Other(Content::Symlink(_))) => made.permissions = 0o777,
            None => made.permissions &= !self.umask,
            Some(mut acl) => {
                put_xattr(&mut made, DEFAULT, is_directory.then(|| acl.to_bytes()));
                made.permissions &= acl.permissions() | 0o7000;
                acl.set_permissions(made.permissions);
                put_xattr(&mut made, ACCESS, (!acl.is_plain()).then(|| acl.to_bytes()));
            }
        }
        made
    }
}

fn put_xattr(attributes: &mut Attributes, name: &[u8], value: Option<Vec<u8>>) {
    attributes.xattrs.retain(|(known, _)| known != name);
    attributes.xattrs.extend(value.map(|value| (ByteBuf::from(name), value.into())));
    attributes.xattrs.sort();
}

/// A file that is changed or given away must not keep the powers that its old content had.
pub(super) fn drop_privileges(inode: &mut Inode, keeps_mode: bool) {
    put_xattr(&mut inode.attributes, b"security.capability", None);
    let permissions = &mut inode.attributes.permissions;
    if !keeps_mode {
        *permissions &= !(SET_USER | if *permissions & 0o010 != 0 { SET_GROUP } else { 0 });
    }
}

impl Volume {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.state().inode(ino)
    }

    pub fn change(&self, ino: Ino, change: Change) -> Result<Inode> {
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        if let Some(size) = change.size {
            state.resize(ino, &mut inode, size)?;
            inode.attributes.modified = now();
        }
        let is_given_away = change.user.or(change.group).is_some();
        if !inode.is_directory() && (is_given_away || change.size.is_some() || change.drops_privileges) {
            drop_privileges(&mut inode, !(is_given_away || change.drops_privileges));
        }
        if let Some(permissions) = change.permissions {
            inode.attributes.permissions = permissions & 0o7777;
            if let Some(mut acl) = inode.xattr(ACCESS).and_then(Acl::parse) {
                acl.set_permissions(permissions);
                put_xattr(&mut inode.attributes, ACCESS, Some(acl.to_bytes()));
            }
        }
        inode.attributes.user = change.user.map_or(inode.attributes.user, user);
        inode.attributes.group = change.group.map_or(inode.attributes.group, group);
        inode.attributes.modified = change.modified.unwrap_or(inode.attributes.modified);
        inode.accessed = change.accessed.unwrap_or(inode.accessed);
        state.put_changed(ino, &mut inode)?;
        Ok(inode)
    }

    /// Sets an extended attribute, or removes it. `must_exist` can demand that it is there already, or is not.
    pub(super) fn change_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        must_exist: Option<bool>,
    ) -> Result<()> {
        value.map(|value| self.admit(value.len() as u64)).transpose()?;
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        let is_acl = name == ACCESS || name == DEFAULT;
        if !is_acl && ![&b"user."[..], b"trusted.", b"security."].iter().any(|space| name.starts_with(space)) {
            return refuse(libc::EOPNOTSUPP);
        }
        match (must_exist, inode.xattr(name)) {
            (Some(true), None) if !is_acl => return refuse(libc::ENODATA),
            (Some(false), Some(_)) => return refuse(libc::EEXIST),
            _ => {}
        }
        let mut value = value.map(<[u8]>::to_vec);
        if let Some(bytes) = value.as_ref().filter(|_| name == ACCESS) {
            let acl = Acl::parse(bytes).ok_or(VolumeError::Refused(libc::EINVAL))?;
            inode.attributes.permissions = inode.attributes.permissions & 0o7000 | acl.permissions();
            value.take_if(|_| acl.is_plain());
        }
        put_xattr(&mut inode.attributes, name, value);
        if xattr_bytes(&inode.attributes.xattrs) > MAX_XATTR_BYTES {
            return refuse(libc::ENOSPC);
        }
        state.put_changed(ino, &mut inode)
    }

    /// Gives an inode the attributes of an imported one, and notes its origin. Returns whether they differed.
    pub fn assume(&self, ino: Ino, attributes: &Attributes, origin: Option<u64>) -> Result<bool> {
        let mut state = self.state();
        let mut inode = state.writable(ino)?;
        let attributes = Attributes { pinned: inode.attributes.pinned, ..attributes.clone() };
        if (&inode.attributes, inode.file().and_then(|file| file.origin)) == (&attributes, origin) {
            return Ok(false);
        }
        inode.attributes = attributes;
        if let Body::File(file) = &mut inode.body {
            file.origin = origin;
        }
        state.put_changed(ino, &mut inode).map(|()| true)
    }
}
