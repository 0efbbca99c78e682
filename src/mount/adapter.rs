//! The kernel's requests, each turned into one call on the volume.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::attributes::body;
use super::dispatch::{Dispatcher, LARGEST_WRITE_BYTES, must_wait, outcome};
use super::listing;
use super::replies::{self, Outcome, or_error};
use crate::format::tree::{Content, Time};
use crate::runtime::Clock;
use crate::volume::attributes::{Change, Maker, SetIdBits, XattrMode};
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::Rename;
use crate::volume::{Allocation, Result, Supplied, Volume, VolumeError};

/// Reads that wait for holders must not take every slot from those that do not.
const MAX_BACKGROUND_REQUESTS: u16 = 1024;

pub struct Adapter {
    dispatcher: Arc<Dispatcher>,
    clock: Clock,
    /// The kernel can do without `open`, which saves two requests for each file.
    skips_open: bool,
}

fn maker(owner: Owner, mode: u32, umask: u32) -> Maker {
    Maker { user: owner.uid, group: owner.gid, permissions: mode as u16, umask: umask as u16 }
}

/// The volume's form of a mode of `fallocate`, if it supports that mode.
fn allocation(mode: i32) -> Option<Allocation> {
    let clearing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
    if mode & !(clearing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
        return None;
    }
    let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    Some(match mode & clearing {
        0 if keeps_size => Allocation::KeepSize,
        0 => Allocation::Extend,
        _ if keeps_size => Allocation::Punch,
        _ => Allocation::PunchAndExtend,
    })
}

fn xattr_mode(flags: i32) -> XattrMode {
    if flags == 0 {
        XattrMode::CreateOrReplace
    } else if flags & libc::XATTR_REPLACE != 0 {
        XattrMode::Replace
    } else {
        XattrMode::Create
    }
}

/// The names of the extended attributes that a user may see, each with a zero byte after it.
fn xattr_names(inode: &Inode, user: Option<u32>) -> Vec<u8> {
    let mut names = Vec::new();
    for (name, _) in &inode.attributes.xattrs {
        if user == Some(0) || !name.starts_with(b"trusted.") {
            names.extend_from_slice(name);
            names.push(0);
        }
    }
    names
}

impl Adapter {
    pub fn new(dispatcher: Arc<Dispatcher>, clock: Clock) -> Self {
        Self { dispatcher, clock, skips_open: false }
    }

    fn run<R: Send + 'static, T: Send + 'static>(
        &self,
        INodeNo(ino): INodeNo,
        reply: R,
        mut operation: impl FnMut(&Volume, Ino) -> Result<T> + Send + 'static,
        answer: impl FnOnce(R, Outcome<T>) + Send + 'static,
    ) {
        self.dispatcher.run(Ino(ino), reply, move |volume, _, _| operation(volume, Ino(ino)), answer);
    }

    fn time(&self, time: TimeOrNow) -> Time {
        match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => self.clock.time(),
        }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, body: Body, maker: Maker, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let make = move |volume: &Volume, parent| volume.make(parent, Some(&name), body.clone(), maker);
        self.run(parent, reply, make, replies::entry_in(Ino(parent.0)));
    }

    fn make_open(&self, parent: INodeNo, name: Option<Vec<u8>>, maker: Maker, reply: ReplyCreate) {
        let make =
            move |volume: &Volume, parent| volume.make(parent, name.as_deref(), Body::File(Default::default()), maker);
        self.run(parent, reply, make, replies::created);
    }

    fn opened(&self, reply: ReplyOpen) {
        if self.skips_open {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // An older kernel lacks some of these, and works without.
        for wanted in [
            InitFlags::FUSE_POSIX_ACL,
            InitFlags::FUSE_DONT_MASK,
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_READDIRPLUS_AUTO,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
        ] {
            if config.add_capabilities(wanted).is_err() {
                tracing::debug!("the kernel lacks {wanted:?}");
            }
        }
        self.skips_open =
            config.add_capabilities(InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT).is_ok();
        if let Err(limit) = config.set_max_write(LARGEST_WRITE_BYTES) {
            tracing::debug!("writes are limited to {limit} bytes");
        }
        if let Err(limit) = config.set_max_background(MAX_BACKGROUND_REQUESTS) {
            tracing::debug!("background requests are limited to {limit}");
        }
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let hold = move |volume: &Volume, parent| match volume.hold(parent, &name) {
            // Inode zero lets the kernel remember that there is no such name.
            Err(VolumeError::Refused(libc::ENOENT)) => Ok((Ino(0), volume.inode(parent)?)),
            other => other,
        };
        self.run(parent, reply, hold, replies::entry_in(Ino(parent.0)));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let released = self.dispatcher.attempt(|volume| volume.release(Ino(ino.0), count));
        // The kernel takes no answer to this request, and `outcome` logs a failure of the disk.
        _ = outcome(released);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.run(ino, reply, Volume::inode, replies::attributes_of(Ino(ino.0)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        user: Option<u32>,
        group: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kills_set_id: bool,
        reply: ReplyAttr,
    ) {
        let permissions = mode.map(|mode| mode as u16);
        let accessed = accessed.map(|time| self.time(time));
        let modified = modified.map(|time| self.time(time));
        // A request that changes nothing is the kernel asking for the set-id bits to go.
        let is_bare = mode.or(user).or(group).is_none() && size.is_none() && accessed.or(modified).is_none();
        let drops_privileges = kills_set_id || (is_bare && request.uid() != Some(0));
        let change = Change { permissions, user, group, size, accessed, modified, drops_privileges };
        self.run(ino, reply, move |volume, ino| volume.change(ino, change), replies::attributes_of(Ino(ino.0)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let target = |volume: &Volume, ino| match volume.inode(ino)?.body {
            Body::Other(Content::Symlink(target)) => Ok(target),
            _ => Err(VolumeError::Refused(libc::EINVAL)),
        };
        self.run(ino, reply, target, or_error!(|reply: ReplyData, target| reply.data(&target)));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        match body(mode, device) {
            Some(body) => self.make(parent, name, body, maker(owner, mode, umask), reply),
            None => reply.error(Errno::EINVAL),
        }
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, Body::Directory(Default::default()), maker(owner, mode, umask), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let body = Body::Other(Content::Symlink(target.as_os_str().as_bytes().to_vec().into()));
        self.make(parent, name, body, maker(owner, 0o777, 0), reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        // The kernel then uses `mknod`, and sends no `release`.
        if self.skips_open {
            return reply.error(Errno::ENOSYS);
        }
        self.make_open(parent, Some(name.as_bytes().to_vec()), maker(owner, mode, umask), reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(parent, None, maker(owner, mode, umask), reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.run(parent, reply, move |volume, parent| volume.unlink(parent, &name), replies::empty);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.run(parent, reply, move |volume, parent| volume.remove_directory(parent, &name), replies::empty);
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let old = old.as_bytes().to_vec();
        let new = new.as_bytes().to_vec();
        let rename = move |volume: &Volume, from| volume.rename_as_seen((from, &old), (Ino(to.0), &new), mode);
        self.run(from, reply, rename, replies::empty);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let parent = Ino(parent.0);
        let link = move |volume: &Volume, ino| Ok((ino, volume.link(ino, parent, &name)?));
        self.run(ino, reply, link, replies::entry_in(parent));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.opened(reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.opened(reply);
    }

    fn read(
        &self,
        _: &Request,
        INodeNo(ino): INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = move |volume: &Volume, supplied: &Supplied, _: &mut ReplyData| {
            volume.read(Ino(ino), offset, size as usize, supplied)
        };
        self.dispatcher.run(Ino(ino), reply, read, or_error!(|reply: ReplyData, bytes| reply.data(&bytes)));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let set_id_bits =
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) { SetIdBits::Clear } else { SetIdBits::Keep };
        let length = bytes.len() as u32;
        let answer = or_error!(|reply: ReplyWrite, ()| reply.written(length));
        // The bytes are copied only if the write has to wait.
        match self.dispatcher.attempt(|volume| volume.write_at(Ino(ino.0), offset, bytes, set_id_bits)) {
            Err(error) if must_wait(&error) => {
                let bytes = bytes.to_vec();
                self.run(ino, reply, move |volume, ino| volume.write_at(ino, offset, &bytes, set_id_bits), answer);
            }
            written => answer(reply, outcome(written)),
        }
    }

    /// Every write has reached the volume by now, so the kernel need not ask again.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.commit(move |committed| replies::empty(reply, committed));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.commit(move |committed| replies::empty(reply, committed));
    }

    fn readdir(&self, _: &Request, INodeNo(ino): INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        let fill =
            move |volume: &Volume, _: &_, reply: &mut _| listing::fill_with_names(volume, Ino(ino), offset, reply);
        self.dispatcher.run(Ino(ino), reply, fill, or_error!(|reply: ReplyDirectory, ()| reply.ok()));
    }

    fn readdirplus(&self, _: &Request, INodeNo(ino): INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let fill =
            move |volume: &Volume, _: &_, reply: &mut _| listing::fill_with_inodes(volume, Ino(ino), offset, reply);
        self.dispatcher.run(Ino(ino), reply, fill, or_error!(|reply: ReplyDirectoryPlus, ()| reply.ok()));
    }

    /// This reports the room on the local disk. Holders are not asked, so it answers at once.
    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.run(ino, reply, |volume, _| volume.space(), replies::space);
    }

    fn setxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        let value = value.to_vec();
        let mode = xattr_mode(flags);
        self.run(ino, reply, move |volume, ino| volume.set_xattr(ino, &name, &value, mode), replies::empty);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.run(ino, reply, move |volume, ino| volume.remove_xattr(ino, &name), replies::empty);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        let value = move |volume: &Volume, ino| match volume.inode(ino)?.xattr(&name) {
            Some(value) => Ok(value.to_vec()),
            None => Err(VolumeError::Refused(libc::ENODATA)),
        };
        self.run(ino, reply, value, replies::xattr_within(size));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let user = request.uid();
        let names = move |volume: &Volume, ino| Ok(xattr_names(&volume.inode(ino)?, user));
        self.run(ino, reply, names, replies::xattr_within(size));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let Some(allocation) = allocation(mode) else { return reply.error(Errno::EOPNOTSUPP) };
        self.run(ino, reply, move |volume, ino| volume.fallocate(ino, offset, length, allocation), replies::empty);
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let seek = move |volume: &Volume, ino| match whence {
            libc::SEEK_DATA => volume.seek_data(ino, offset as u64),
            _ => volume.seek_hole(ino, offset as u64),
        };
        self.run(ino, reply, seek, or_error!(|reply: ReplyLseek, found| reply.offset(found as i64)));
    }
}
