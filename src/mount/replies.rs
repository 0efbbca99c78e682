//! Turns the outcome of a request into the kind of reply that the kernel expects.

use fuser::{
    Errno, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyStatfs, ReplyXattr,
};

use super::attributes::{BLOCK_BYTES, attributes, lifetime, name_lifetime};
use crate::format::tree::MAX_NAME;
use crate::policy::room::{RESERVE_BYTES, Space};
use crate::volume::inode::{Ino, Inode};

/// Inode numbers are never used twice, so one generation is enough.
pub const GENERATION: Generation = Generation(0);

pub type Outcome<T> = Result<T, Errno>;

/// Makes a closure that answers with `$success`, or with the error. The reply types of `fuser` share no trait for that.
macro_rules! or_error {
    (|$reply:ident: $kind:ty, $value:pat_param| $success:expr) => {
        move |$reply: $kind, outcome| match outcome {
            Ok($value) => $success,
            Err(errno) => $reply.error(errno),
        }
    };
}
pub(super) use or_error;

pub fn empty(reply: ReplyEmpty, outcome: Outcome<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub fn entry_in(directory: Ino) -> impl FnOnce(ReplyEntry, Outcome<(Ino, Inode)>) {
    or_error!(|reply: ReplyEntry, (ino, inode)| {
        reply.entry_with_ttls(&lifetime(&inode), &name_lifetime(directory), &attributes(ino, &inode), GENERATION)
    })
}

pub fn attributes_of(ino: Ino) -> impl FnOnce(ReplyAttr, Outcome<Inode>) {
    or_error!(|reply: ReplyAttr, inode| reply.attr(&lifetime(&inode), &attributes(ino, &inode)))
}

pub fn created(reply: ReplyCreate, outcome: Outcome<(Ino, Inode)>) {
    match outcome {
        Ok((ino, inode)) => {
            let flags = FopenFlags::FOPEN_KEEP_CACHE;
            reply.created(&lifetime(&inode), &attributes(ino, &inode), GENERATION, FileHandle(0), flags);
        }
        Err(errno) => reply.error(errno),
    }
}

/// With a buffer of zero bytes, the kernel asks how long the answer is.
pub fn xattr_within(buffer_bytes: u32) -> impl FnOnce(ReplyXattr, Outcome<Vec<u8>>) {
    move |reply, outcome| match outcome {
        Ok(bytes) if buffer_bytes == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > buffer_bytes as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(errno) => reply.error(errno),
    }
}

pub fn space(reply: ReplyStatfs, outcome: Outcome<Space>) {
    match outcome {
        Ok(space) => {
            let total = space.total_bytes / u64::from(BLOCK_BYTES);
            let free = space.free_bytes.saturating_sub(RESERVE_BYTES) / u64::from(BLOCK_BYTES);
            reply.statfs(total, free, free, total, free, BLOCK_BYTES, MAX_NAME as u32, BLOCK_BYTES);
        }
        Err(errno) => reply.error(errno),
    }
}
