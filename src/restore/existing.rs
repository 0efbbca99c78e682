//! Compares what is in the target already with what belongs there.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{Dir, FileType, OFlags, SeekFrom, Stat};

use super::job::Restore;
use super::place::{Place, open};
use crate::format::tree::{Content, Node, Slice, Span};
use crate::repository::tree::{Kind, Slices};

const COMPARE_BYTES: u64 = 1 << 20;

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
    found.st_mode & 0o7777 == u32::from(attributes.permissions)
        && i128::from(found.st_mtime) == i128::from(attributes.modified.seconds)
        && i128::from(found.st_mtime_nsec) == i128::from(attributes.modified.nanos)
}

/// Whether the file in a place can stay. Sizes and times can lie, so the bytes are compared.
pub async fn is_right(restore: &Restore<'_>, place: &Place, found: &Stat, node: &Node) -> bool {
    let is_of_the_kind = (FileType::from_raw_mode(found.st_mode), found.st_rdev) == kind_of(&node.content);
    if !is_of_the_kind || (place.overwrites && !has_mode_and_time(found, node)) {
        return false;
    }
    match &node.content {
        Content::Symlink(target) => rustix::fs::readlinkat(&place.directory, &place.name[..], [])
            .is_ok_and(|found| found.as_bytes() == &target[..]),
        Content::File { .. } if found.st_size as u64 != node.size() => false,
        Content::File { spans, .. } => match open(&place.directory, &place.name, OFlags::RDONLY) {
            Ok(file) => has_content(restore, &file, spans, node.size()).await,
            // An earlier restore may have given it a mode that keeps this user out.
            Err(_) => !place.overwrites && has_mode_and_time(found, node),
        },
        _ => true,
    }
}

async fn has_content(restore: &Restore<'_>, file: &File, spans: &[Span], size: u64) -> bool {
    let mut slices = Slices::new(restore.chunks, spans);
    let mut end = 0;
    while let Some(slice) = slices.next().await {
        let Ok((offset, slice)) = slice else { return false };
        if !is_zero(file, end..offset) || !has_slice(restore, file, offset, slice).await {
            return false;
        }
        end = offset + u64::from(slice.length);
    }
    is_zero(file, end..size)
}

/// A whole chunk is checked by its id, with nothing fetched.
pub async fn has_slice(restore: &Restore<'_>, file: &File, offset: u64, slice: Slice) -> bool {
    let mut bytes = vec![0; slice.length as usize];
    if file.read_exact_at(&mut bytes, offset).is_err() {
        return false;
    }
    if slice.is_whole() {
        return restore.keys.chunk_id(&bytes) == slice.chunk;
    }
    restore.chunks.chunk(slice.chunk, Kind::Data).await.is_ok_and(|chunk| slice.of(&chunk) == Some(&bytes))
}

fn is_zero(file: &File, mut range: Range<u64>) -> bool {
    while !range.is_empty() {
        range.start = match rustix::fs::seek(file, SeekFrom::Data(range.start)) {
            Ok(data) => data.min(range.end),
            Err(error) => return error == rustix::io::Errno::NXIO,
        };
        let mut bytes = vec![0; (range.end - range.start).min(COMPARE_BYTES) as usize];
        if file.read_exact_at(&mut bytes, range.start).is_err() || bytes.iter().any(|&byte| byte != 0) {
            return false;
        }
        range.start += bytes.len() as u64;
    }
    true
}
