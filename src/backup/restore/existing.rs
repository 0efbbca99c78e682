//! Compares what is in the target already with what belongs there.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, SeekFrom, Stat};

use super::{Place, Restore};
use crate::backup::reader::Kind;
use crate::backup::tree::slices;
use crate::format::tree::{Content, Node, Slice, Span};

pub fn stat(directory: impl AsFd, name: &[u8]) -> io::Result<Option<Stat>> {
    crate::disk::files::if_found(rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into))
}

pub fn open(directory: impl AsFd, name: &[u8], flags: OFlags) -> io::Result<File> {
    Ok(rustix::fs::openat(directory, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::from_raw_mode(0o600))?
        .into())
}

pub fn exact_names(directory: impl AsFd) -> io::Result<HashSet<Vec<u8>>> {
    let listing = Dir::new(open(directory, b".", OFlags::DIRECTORY)?)?;
    listing.map(|entry| Ok(entry?.file_name().to_bytes().to_vec())).collect()
}

/// The kind of file, and its device number.
pub fn kind_of(content: &Content) -> (FileType, u64) {
    match *content {
        Content::File { .. } => (FileType::RegularFile, 0),
        Content::Directory(_) => (FileType::Directory, 0),
        Content::Symlink(_) => (FileType::Symlink, 0),
        Content::Fifo => (FileType::Fifo, 0),
        Content::Socket => (FileType::Socket, 0),
        Content::CharDevice(device) => (FileType::CharacterDevice, device),
        Content::BlockDevice(device) => (FileType::BlockDevice, device),
    }
}

pub fn has_mode_and_time(found: &Stat, node: &Node) -> bool {
    let attributes = &node.attributes;
    (found.st_mode & 0o7777, i128::from(found.st_mtime), i128::from(found.st_mtime_nsec))
        == (attributes.permissions.into(), attributes.modified.seconds.into(), attributes.modified.nanos.into())
}

impl Restore<'_> {
    /// Whether the file in a place can stay. Sizes and times can lie, so the bytes are compared.
    pub(super) fn is_right(&self, place: &Place, found: &Stat, node: &Node) -> bool {
        if (FileType::from_raw_mode(found.st_mode), found.st_rdev) != kind_of(&node.content)
            || (place.overwrites && !has_mode_and_time(found, node))
        {
            return false;
        }
        match &node.content {
            Content::Symlink(target) => rustix::fs::readlinkat(&place.directory, &place.name[..], [])
                .is_ok_and(|found| found.as_bytes() == &target[..]),
            Content::File { .. } if found.st_size as u64 != node.size() => false,
            Content::File { spans, .. } => match open(&place.directory, &place.name, OFlags::RDONLY) {
                Ok(file) => self.has_content(&file, spans, node.size()),
                Err(_) => !place.overwrites && has_mode_and_time(found, node),
            },
            _ => true,
        }
    }

    fn has_content(&self, file: &File, spans: &[Span], size: u64) -> bool {
        let mut end = 0;
        let mut has = |(offset, slice): (u64, Slice)| {
            is_zero(file, std::mem::replace(&mut end, offset + u64::from(slice.length))..offset)
                && self.has_slice(file, offset, slice)
        };
        slices(self.supplier, spans).all(|slice| slice.is_ok_and(&mut has)) && is_zero(file, end..size)
    }

    /// A whole chunk is checked by its id, with nothing fetched.
    pub(super) fn has_slice(&self, file: &File, offset: u64, slice: Slice) -> bool {
        let mut bytes = vec![0; slice.length as usize];
        match file.read_exact_at(&mut bytes, offset) {
            Err(_) => false,
            Ok(()) if slice.is_whole() => self.keys.chunk_id(&bytes) == slice.chunk,
            Ok(()) => self.supplier.chunk(slice.chunk, Kind::Data).is_ok_and(|chunk| slice.of(&chunk) == Some(&bytes)),
        }
    }
}

fn is_zero(file: &File, mut range: Range<u64>) -> bool {
    while !range.is_empty() {
        range.start = match rustix::fs::seek(file, SeekFrom::Data(range.start)) {
            Ok(data) => data.min(range.end),
            Err(error) => return error == rustix::io::Errno::NXIO,
        };
        let mut bytes = vec![0; (range.end - range.start).min(1 << 20) as usize];
        if file.read_exact_at(&mut bytes, range.start).is_err() || bytes.iter().any(|&byte| byte != 0) {
            return false;
        }
        range.start += bytes.len() as u64;
    }
    true
}
