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

/// The body that `mknod` makes for a mode, unless it cannot make that kind.
pub fn body(mode: u32, device: u32) -> Option<Body> {
    match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Some(Body::File(Default::default())),
        libc::S_IFIFO => Some(Body::Other(Content::Fifo)),
        libc::S_IFSOCK => Some(Body::Other(Content::Socket)),
        libc::S_IFCHR => Some(Body::Other(Content::CharDevice(device.into()))),
        libc::S_IFBLK => Some(Body::Other(Content::BlockDevice(device.into()))),
        _ => None,
    }
}

pub fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    let mut size = 0;
    let mut nlink = inode.names;
    let mut rdev = 0;
    match &inode.body {
        Body::File(file) => size = file.size,
        Body::Directory(directory) if inode.names > 0 => {
            size = BLOCK_BYTES.into();
            // A directory is named by its parent, by its own `.`, and by the `..` of each subdirectory.
            nlink = directory.subdirectories.saturating_add(2);
        }
        Body::Other(Content::Symlink(target)) => size = target.len() as u64,
        Body::Other(Content::CharDevice(device) | Content::BlockDevice(device)) => rdev = *device as u32,
        _ => {}
    }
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

/// How long the kernel may remember attributes. A write clears the set-id bits without the kernel's noticing.
pub fn lifetime(inode: &Inode) -> Duration {
    if inode.file().is_some() && inode.attributes.permissions & 0o6000 != 0 { Duration::ZERO } else { LONG }
}
