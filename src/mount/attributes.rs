//! An inode as the kernel wants it.

use std::time::Duration;

use fuser::{FileAttr, FileType, INodeNo};

use crate::format::tree::Content;
use crate::volume::inode::{Body, Ino, Inode};

pub const BLOCK_BYTES: u32 = 4096;
/// Programs size their buffers by this, and each write is a trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
/// The kernel is told of every change that it did not make, so it may remember for long.
const LONG: Duration = Duration::from_secs(3600);

pub fn kind(inode: &Inode) -> FileType {
    match &inode.body {
        Body::File(_) | Body::Other(Content::File { .. }) => FileType::RegularFile,
        Body::Directory(_) | Body::Other(Content::Directory(_)) => FileType::Directory,
        Body::Other(Content::Symlink(_)) => FileType::Symlink,
        Body::Other(Content::Fifo) => FileType::NamedPipe,
        Body::Other(Content::Socket) => FileType::Socket,
        Body::Other(Content::CharDevice(_)) => FileType::CharDevice,
        Body::Other(Content::BlockDevice(_)) => FileType::BlockDevice,
    }
}

/// None for a kind that `mknod` cannot make.
pub fn body(mode: u32, device: u32) -> Option<Body> {
    Some(Body::Other(match mode & libc::S_IFMT {
        0 | libc::S_IFREG => return Some(Body::File(Default::default())),
        libc::S_IFIFO => Content::Fifo,
        libc::S_IFSOCK => Content::Socket,
        libc::S_IFCHR => Content::CharDevice(device.into()),
        libc::S_IFBLK => Content::BlockDevice(device.into()),
        _ => return None,
    }))
}

pub fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    let (size, nlink, rdev) = match &inode.body {
        Body::File(file) => (file.size, inode.names, 0),
        Body::Directory(directory) if inode.names > 0 => {
            (BLOCK_BYTES.into(), directory.subdirectories.saturating_add(2), 0)
        }
        Body::Other(Content::Symlink(target)) => (target.len() as u64, inode.names, 0),
        Body::Other(Content::CharDevice(device) | Content::BlockDevice(device)) => (0, inode.names, *device as u32),
        _ => (0, inode.names, 0),
    };
    FileAttr {
        ino: INodeNo(ino.0),
        size,
        blocks: inode.data_bytes().next_multiple_of(BLOCK_BYTES.into()) / 512,
        atime: inode.accessed.into(),
        mtime: inode.attributes.modified.into(),
        ctime: inode.status_changed.into(),
        crtime: inode.status_changed.into(),
        kind: kind(inode),
        perm: inode.attributes.permissions,
        nlink,
        uid: inode.attributes.user.number,
        gid: inode.attributes.group.number,
        rdev,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// How long the kernel may remember a name in a directory, or that there is none.
pub fn name_lifetime(directory: Ino) -> Duration {
    if directory == Ino::HISTORY { Duration::ZERO } else { LONG }
}

/// A write clears the set-id bits without the kernel's noticing.
pub fn lifetime(inode: &Inode) -> Duration {
    if inode.file().is_some() && inode.attributes.permissions & 0o6000 != 0 { Duration::ZERO } else { LONG }
}
