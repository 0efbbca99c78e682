//! A row of the inode table.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::error::{Result, VolumeError, refuse};
pub use super::ino::Ino;
use crate::disk::rows::{Rows, Table};
use crate::format::tree::{Account, Attributes, Content, LinkId, MAX_FILE_SIZE, Time};

/// Generations count freezes. A change belongs to the generation in which it was made.
pub type Generation = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inode {
    pub attributes: Attributes,
    pub accessed: Time,
    pub status_changed: Time,
    pub names: u32,
    pub ignored_names: u32,
    /// The parent of an inode with a `link` is the links directory. A root is its own parent.
    pub parent: Ino,
    /// The links directory of the tree that it is in.
    pub links: Ino,
    pub link: Option<LinkId>,
    /// The last change to a file's content, or to anything below a directory.
    pub changed: Generation,
    pub saved: Option<Saved>,
    pub body: Body,
}

/// The content as the holders have it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Saved {
    pub generation: Generation,
    pub content: Content,
    pub modified: Time,
    /// This identifies the ignore rules under which a directory was saved.
    pub rules: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    File(FileBody),
    Directory(DirectoryBody),
    Other(Content),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct FileBody {
    pub size: u64,
    /// Its pieces are not in the table yet; the saved content has them.
    pub is_unloaded: bool,
    /// These bytes are only here.
    pub pending_bytes: u64,
    /// These bytes are here and on holders.
    pub cached_bytes: u64,
    /// These bytes are only on holders.
    pub absent_bytes: u64,
    /// This orders files by last use. It is zero for an imported file that nobody has read, which goes once it is safe.
    pub used: u64,
    /// This identifies the source file that an import copied, until the content changes.
    pub origin: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DirectoryBody {
    /// Its entries are not in the table yet; the saved content has them.
    pub is_unloaded: bool,
    pub subdirectories: u32,
    pub last_cookie: u64,
}

pub fn user(number: u32) -> Account {
    Account { number, is_own: number == rustix::process::geteuid().as_raw() }
}

pub fn group(number: u32) -> Account {
    Account { number, is_own: number == rustix::process::getegid().as_raw() }
}

/// The same attributes on this machine: what was the user's is the user's, whatever the number.
pub fn localised(attributes: &Attributes) -> Attributes {
    renumbered(attributes, rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
}

/// The same attributes as every device of the owner would store them.
pub fn portable(attributes: &Attributes) -> Attributes {
    renumbered(attributes, 0, 0)
}

pub fn renumbered(attributes: &Attributes, user: u32, group: u32) -> Attributes {
    let account = |account: Account, number| if account.is_own { Account { number, is_own: true } } else { account };
    Attributes { user: account(attributes.user, user), group: account(attributes.group, group), ..attributes.clone() }
}

/// Refuses a range that no file can reach.
pub(super) fn range_of(offset: u64, length: u64) -> Result<Range<u64>> {
    match offset.checked_add(length) {
        Some(end) if end <= MAX_FILE_SIZE => Ok(offset..end),
        _ => refuse(libc::EFBIG),
    }
}

impl Inode {
    pub(super) fn read(rows: &Rows, ino: Ino) -> Result<Self> {
        rows.get(&ino.key(Table::Inode, &[]))?.ok_or(VolumeError::Refused(libc::ENOENT))
    }

    /// The inode has no name yet.
    pub(super) fn new(attributes: Attributes, body: Body, parent: Ino) -> Self {
        Self {
            accessed: attributes.modified,
            status_changed: attributes.modified,
            attributes,
            names: 0,
            ignored_names: 0,
            parent,
            links: Ino::LINKS,
            link: None,
            changed: 0,
            saved: None,
            body,
        }
    }

    /// Whether it belongs in no snapshot, because it is ignored under every name or has none.
    pub fn is_local_only(&self) -> bool {
        self.ignored_names >= self.names
    }

    pub fn is_dirty(&self) -> bool {
        self.saved.as_ref().is_none_or(|saved| self.changed > saved.generation)
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.body, Body::Directory(_))
    }

    pub fn is_unloaded(&self) -> bool {
        matches!(
            self.body,
            Body::File(FileBody { is_unloaded: true, .. }) | Body::Directory(DirectoryBody { is_unloaded: true, .. })
        )
    }

    pub fn may_lack_content(&self) -> bool {
        self.is_unloaded() || self.file().is_some_and(|file| file.absent_bytes > 0)
    }

    pub fn file(&self) -> Option<&FileBody> {
        if let Body::File(file) = &self.body { Some(file) } else { None }
    }

    pub(super) fn file_mut(&mut self) -> Result<&mut FileBody> {
        match &mut self.body {
            Body::File(file) => Ok(file),
            Body::Directory(_) => refuse(libc::EISDIR),
            Body::Other(_) => refuse(libc::EINVAL),
        }
    }

    pub(super) fn require_directory(&self) -> Result<()> {
        if self.is_directory() { Ok(()) } else { refuse(libc::ENOTDIR) }
    }

    pub(super) fn directory_mut(&mut self) -> Result<&mut DirectoryBody> {
        if let Body::Directory(directory) = &mut self.body { Ok(directory) } else { refuse(libc::ENOTDIR) }
    }

    /// The bytes that are not holes.
    pub fn data_bytes(&self) -> u64 {
        let Some(file) = self.file() else { return 0 };
        match self.unloaded_content() {
            Some(Content::File { data_bytes, .. }) => *data_bytes,
            _ => file.pending_bytes + file.cached_bytes + file.absent_bytes,
        }
    }

    /// The bytes that are only on holders. A directory that is loaded has none of its own.
    pub fn absent_bytes(&self) -> u64 {
        match self.unloaded_content() {
            Some(Content::Directory(directory)) => directory.bytes,
            Some(Content::File { data_bytes, .. }) => *data_bytes,
            _ => self.file().map_or(0, |file| file.absent_bytes),
        }
    }

    /// The saved content, while that is all that is known of it.
    fn unloaded_content(&self) -> Option<&Content> {
        let saved = self.saved.as_ref()?;
        self.is_unloaded().then_some(&saved.content)
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.attributes.xattrs.iter().find(|(known, _)| known == name).map(|(_, value)| &value[..])
    }
}
