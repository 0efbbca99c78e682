//! The Merkle tree of a volume: nodes, directory pages and span lists.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ids::ChunkId;
use super::pack::MAX_CHUNK;
use super::record::Record;

pub const MAX_NAME: usize = 255;
pub const MAX_LINK_TARGET: usize = 4095;
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// The names and values of all the extended attributes of one node must fit in this.
pub const MAX_XATTR_BYTES: usize = 128 << 10;
/// One directory has at most this many levels of pages, and one file as many levels of lists.
pub const MAX_LEVELS: usize = 12;
/// Directories nest at most this deep.
pub const MAX_DEPTH: usize = 4096;

/// Seconds since 1970, and nanoseconds after that second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self { seconds: nanos.div_euclid(1_000_000_000) as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second.and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}

/// A user or group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub number: u32,
    /// The account was that of the user who ran the daemon.
    pub is_own: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// The low 12 bits of the mode.
    pub permissions: u16,
    pub user: Account,
    pub group: Account,
    pub modified: Time,
    /// The attributes are sorted by name.
    pub xattrs: Vec<(ByteBuf, ByteBuf)>,
    pub pinned: bool,
}

/// All or part of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slice {
    pub chunk: ChunkId,
    pub chunk_length: u32,
    pub skip: u32,
    pub length: u32,
}

impl Slice {
    pub fn whole(chunk: ChunkId, length: usize) -> Self {
        Self { chunk, chunk_length: length as u32, skip: 0, length: length as u32 }
    }

    fn lies_within_chunk(&self) -> bool {
        self.chunk_length as usize <= MAX_CHUNK
            && self.skip.checked_add(self.length).is_some_and(|end| end <= self.chunk_length)
    }

    pub fn is_whole(&self) -> bool {
        self.length == self.chunk_length
    }

    pub fn of<'a>(&self, chunk: &'a [u8]) -> Option<&'a [u8]> {
        chunk.get(self.skip as usize..)?.get(..self.length as usize)
    }
}

/// A stretch of a file. A file is its spans, end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    Hole(u64),
    Data(Slice),
    /// The spans in another chunk, a [`SpanList`].
    List {
        list: ChunkId,
        length: u64,
    },
}

impl Span {
    fn is_valid(&self) -> bool {
        match self {
            Self::Data(slice) => slice.length > 0 && slice.lies_within_chunk(),
            Self::Hole(length) | Self::List { length, .. } => *length > 0,
        }
    }

    pub fn length(&self) -> u64 {
        match *self {
            Self::Hole(length) | Self::List { length, .. } => length,
            Self::Data(slice) => slice.length.into(),
        }
    }
}

/// Returns the length of a file, if its spans are sound.
pub fn total_length(spans: &[Span]) -> Option<u64> {
    let mut total = 0u64;
    for span in spans {
        if !span.is_valid() {
            return None;
        }
        total = total.checked_add(span.length())?;
    }
    (total <= MAX_FILE_SIZE).then_some(total)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanList(pub Vec<Span>);

impl Record for SpanList {
    const KIND: &'static str = "span list";
    const MAX_BYTES: usize = 256 << 10;

    fn is_valid(&self) -> bool {
        total_length(&self.0).is_some()
    }
}

/// A directory's entries, with totals for everything below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    /// The top [`Page`]; none if the directory is empty.
    pub page: Option<ChunkId>,
    pub subdirectories: u32,
    pub files: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    File { spans: Vec<Span>, data_bytes: u64 },
    Directory(Directory),
    Symlink(ByteBuf),
    Fifo,
    Socket,
    CharDevice(u64),
    BlockDevice(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub attributes: Attributes,
    /// How many entries of the snapshot lead here.
    pub names: u32,
    pub content: Content,
}

impl Node {
    pub fn is_valid(&self) -> bool {
        let Attributes { permissions, modified, xattrs, .. } = &self.attributes;
        let is_content_valid = match &self.content {
            Content::File { spans, .. } => total_length(spans).is_some(),
            Content::Symlink(target) => (1..=MAX_LINK_TARGET).contains(&target.len()) && !target.contains(&0),
            _ => true,
        };
        is_content_valid
            && *permissions <= 0o7777
            && modified.nanos < 1_000_000_000
            && xattr_bytes(xattrs) <= MAX_XATTR_BYTES
    }

    /// The bytes in this file, or in the files below this directory.
    pub fn size(&self) -> u64 {
        match &self.content {
            Content::File { spans, .. } => total_length(spans).unwrap_or_default(),
            Content::Directory(directory) => directory.bytes,
            _ => 0,
        }
    }

    pub fn files(&self) -> u64 {
        match &self.content {
            Content::File { .. } => 1,
            Content::Directory(directory) => directory.files,
            _ => 0,
        }
    }

    pub fn directory(&self) -> Option<&Directory> {
        if let Content::Directory(directory) = &self.content { Some(directory) } else { None }
    }
}

pub fn xattr_bytes(xattrs: &[(ByteBuf, ByteBuf)]) -> usize {
    xattrs.iter().map(|(name, value)| name.len() + value.len() + 8).sum()
}

/// Names a node that has, or once had, several hard links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LinkId(pub [u8; 16]);

impl LinkId {
    /// Returns the name of the node's entry in the snapshot's links directory.
    pub fn name(&self) -> Vec<u8> {
        data_encoding::HEXLOWER.encode(&self.0).into_bytes()
    }

    pub fn from_name(name: &[u8]) -> Option<Self> {
        let bytes = data_encoding::HEXLOWER.decode(name).ok()?;
        bytes.try_into().ok().map(Self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Node(Node),
    Link(LinkId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: ByteBuf,
    pub target: Target,
}

impl Entry {
    fn is_valid(&self) -> bool {
        let is_target_valid = match &self.target {
            Target::Node(node) => node.is_valid(),
            Target::Link(_) => true,
        };
        is_valid_name(&self.name) && is_target_valid
    }
}

/// Whether a directory can hold this name. One that could lead out of the directory is never valid.
pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && name != b"." && name != b".." && !name.iter().any(|b| matches!(b, 0 | b'/'))
}

/// A piece of a directory, sorted by name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Page {
    Entries(Vec<Entry>),
    /// Further pages, each with the first name in it.
    Pages(Vec<(ByteBuf, ChunkId)>),
}

impl Record for Page {
    const KIND: &'static str = "directory page";
    const MAX_BYTES: usize = 1 << 20;

    fn is_valid(&self) -> bool {
        match self {
            Self::Pages(pages) => pages.is_sorted_by(|a, b| a.0 < b.0),
            Self::Entries(entries) => {
                entries.is_sorted_by(|a, b| a.name < b.name) && entries.iter().all(Entry::is_valid)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_far_from_now_are_exact() {
        let before = UNIX_EPOCH - Duration::from_millis(1500);
        assert_eq!(Time::from(before), Time { seconds: -2, nanos: 500_000_000 });
        for seconds in [i64::MIN, -2, 1 << 31, 284_958_000_000, i64::MAX] {
            let time = Time { seconds, nanos: 999_999_999 };
            assert_eq!(Time::from(SystemTime::from(time)), time);
        }
    }

    #[test]
    fn a_page_cannot_name_anything_outside_its_directory() {
        let page = |names: &[&[u8]]| {
            let entry = |name: &&[u8]| Entry { name: name.to_vec().into(), target: Target::Link(LinkId([0; 16])) };
            Page::decode(&Page::Entries(names.iter().map(entry).collect()).encode())
        };
        assert!(page(&[b"...", b"a\n\xe8", &[b'x'; 255]]).is_ok());
        for name in [&b".."[..], b".", b"", b"a/b", b"/", b"a\0", &[b'x'; 256]] {
            assert!(page(&[name]).is_err(), "{name:?}");
        }
        assert!(page(&[b"a", b"a"]).is_err());
    }
}
