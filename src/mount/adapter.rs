//! The kernel's requests, each turned into one call on the volume.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::attributes::{BLOCK_BYTES, attributes, body, kind, lifetime, name_lifetime};
use super::dispatch::{Dispatcher, Outcome, errno, must_wait};
use crate::format::tree::{Content, MAX_NAME, Time};
use crate::policy::room::RESERVE_BYTES;
use crate::volume::attributes::{Change, Maker};
use crate::volume::inode::{Body, Ino, Inode};
use crate::volume::names::{Listed, Rename};
use crate::volume::{Result, Volume, VolumeError};

/// Inode numbers are never used twice.
const GENERATION: Generation = Generation(0);
/// The places of `.` and `..` in a listing.
const DOTS: u64 = 2;

pub struct Adapter {
    dispatcher: Arc<Dispatcher>,
    /// The kernel can do without `open`, which saves two requests for each file.
    skips_open: bool,
}

/// Answers with `$success`, or with the error.
macro_rules! or_error {
    (|$reply:ident, $value:pat_param| $success:expr) => {
        move |$reply, outcome| match outcome {
            Ok($value) => $success,
            Err(errno) => $reply.error(errno),
        }
    };
}

fn empty(reply: ReplyEmpty, outcome: Outcome<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

fn entry(directory: Ino) -> impl FnOnce(ReplyEntry, Outcome<(Ino, Inode)>) {
    or_error!(|reply, (ino, inode)| {
        ReplyEntry::entry_with_ttls(
            reply,
            &lifetime(&inode),
            &name_lifetime(directory),
            &attributes(ino, &inode),
            GENERATION,
        )
    })
}

fn maker(owner: Owner, mode: u32, umask: u32) -> Maker {
    Maker { user: owner.uid, group: owner.gid, permissions: mode as u16, umask: umask as u16 }
}

fn time(time: TimeOrNow) -> Time {
    if let TimeOrNow::SpecificTime(time) = time { time } else { SystemTime::now() }.into()
}

fn refused<T>(errno: i32) -> Result<T> {
    Err(VolumeError::Refused(errno))
}

/// Offers `.`, `..` and the entries after `offset`, each with the offset that follows it.
fn list(volume: &Volume, ino: Ino, offset: u64, holds: bool, mut take: impl FnMut(Listed) -> bool) -> Result<()> {
    // Nothing may be offered before it is certain that the request will not be run again.
    volume.list(ino, u64::MAX, false, |_| false)?;
    let inode = volume.inode(ino)?;
    for (cookie, name, ino) in
        [(1, &b"."[..], ino), (DOTS, b"..", inode.parent)].into_iter().filter(|(at, ..)| *at > offset)
    {
        if !take(Listed { name: name.to_vec(), cookie, ino, inode: inode.clone() }) {
            return Ok(());
        }
    }
    volume
        .list(ino, offset.saturating_sub(DOTS), holds, |listed| take(Listed { cookie: listed.cookie + DOTS, ..listed }))
}

impl Adapter {
    pub fn new(dispatcher: Arc<Dispatcher>) -> Self {
        Self { dispatcher, skips_open: false }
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

    fn make(&self, parent: INodeNo, name: &OsStr, body: Body, maker: Maker, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.run(
            parent,
            reply,
            move |volume, parent| volume.make(parent, Some(&name), body.clone(), maker),
            entry(Ino(parent.0)),
        );
    }

    fn make_open(&self, parent: INodeNo, name: Option<Vec<u8>>, maker: Maker, reply: ReplyCreate) {
        let make =
            move |volume: &Volume, parent| volume.make(parent, name.as_deref(), Body::File(Default::default()), maker);
        let flags = FopenFlags::FOPEN_KEEP_CACHE;
        self.run(
            parent,
            reply,
            make,
            or_error!(|reply, (ino, inode)| {
                reply.created(&lifetime(&inode), &attributes(ino, &inode), GENERATION, FileHandle(0), flags)
            }),
        );
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, is_directory: bool, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.run(parent, reply, move |volume, parent| volume.remove(parent, &name, is_directory), empty);
    }

    fn attributes(
        &self,
        ino: INodeNo,
        reply: ReplyAttr,
        get: impl FnMut(&Volume, Ino) -> Result<Inode> + Send + 'static,
    ) {
        self.run(
            ino,
            reply,
            get,
            or_error!(|reply, inode| reply.attr(&lifetime(&inode), &attributes(Ino(ino.0), &inode))),
        );
    }

    /// A size of zero asks how long the answer is.
    fn xattr(
        &self,
        ino: INodeNo,
        size: u32,
        reply: ReplyXattr,
        get: impl Fn(&Inode) -> Option<Vec<u8>> + Send + 'static,
    ) {
        let get = move |volume: &Volume, ino| get(&volume.inode(ino)?).map_or(refused(libc::ENODATA), Ok);
        self.run(
            ino,
            reply,
            get,
            or_error!(|reply, bytes| match size as usize {
                0 => reply.size(bytes.len() as u32),
                size if size < bytes.len() => reply.error(Errno::ERANGE),
                _ => reply.data(&bytes),
            }),
        );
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
            _ = config.add_capabilities(wanted);
        }
        self.skips_open =
            config.add_capabilities(InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT).is_ok();
        _ = config.set_max_write(1 << 20);
        // Reads that wait for holders must not take every slot from those that do not.
        _ = config.set_max_background(1024);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let hold = move |volume: &Volume, parent| match volume.hold(parent, &name) {
            // Inode zero lets the kernel remember that there is no such name.
            Err(VolumeError::Refused(libc::ENOENT)) => Ok((Ino(0), volume.inode(parent)?)),
            other => other,
        };
        self.run(parent, reply, hold, entry(Ino(parent.0)));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        _ = self.dispatcher.attempt(|volume| volume.release(Ino(ino.0), count)).map_err(|error| errno(error.into()));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attributes(ino, reply, Volume::inode);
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
        let (permissions, accessed, modified) = (mode.map(|mode| mode as u16), accessed.map(time), modified.map(time));
        // A request that changes nothing is the kernel asking for the set-id bits to go.
        let is_bare = mode.or(user).or(group).is_none() && size.is_none() && accessed.or(modified).is_none();
        let drops_privileges = kills_set_id || (is_bare && request.uid() != Some(0));
        let change = Change { permissions, user, group, size, accessed, modified, drops_privileges };
        self.attributes(ino, reply, move |volume, ino| volume.change(ino, change));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let target = |volume: &Volume, ino| match volume.inode(ino)?.body {
            Body::Other(Content::Symlink(target)) => Ok(target),
            _ => refused(libc::EINVAL),
        };
        self.run(ino, reply, target, or_error!(|reply, target| reply.data(&target)));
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
        self.remove(parent, name, false, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, true, reply);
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
        let (old, new) = (old.as_bytes().to_vec(), new.as_bytes().to_vec());
        self.run(from, reply, move |volume, from| volume.rename_as_seen((from, &old), (Ino(to.0), &new), mode), empty);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (name, parent) = (name.as_bytes().to_vec(), Ino(parent.0));
        self.run(ino, reply, move |volume, ino| Ok((ino, volume.link(ino, parent, &name)?)), entry(parent));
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
        let answer = or_error!(|reply, bytes| ReplyData::data(reply, Vec::as_slice(&bytes)));
        self.dispatcher.run(
            Ino(ino),
            reply,
            move |volume, supplied, _| volume.read(Ino(ino), offset, size as usize, supplied),
            answer,
        );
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
        let (is_privileged, length) = (!flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID), bytes.len() as u32);
        let answer = or_error!(|reply, ()| ReplyWrite::written(reply, length));
        // The bytes are copied only if the write has to wait.
        match self.dispatcher.attempt(|volume| volume.write(Ino(ino.0), offset, bytes, is_privileged)) {
            Err(error) if must_wait(&error) => {
                let bytes = bytes.to_vec();
                self.run(ino, reply, move |volume, ino| volume.write(ino, offset, &bytes, is_privileged), answer);
            }
            written => answer(reply, written.map_err(|error| errno(error.into()))),
        }
    }

    /// Every write has reached the volume by now, so the kernel need not ask again.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.commit(move |outcome| empty(reply, outcome));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.commit(move |outcome| empty(reply, outcome));
    }

    fn readdir(&self, _: &Request, INodeNo(ino): INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        let fill = move |volume: &Volume, _: &_, reply: &mut ReplyDirectory| {
            list(volume, Ino(ino), offset, false, |it| {
                !reply.add(INodeNo(it.ino.0), it.cookie, kind(&it.inode), OsStr::from_bytes(&it.name))
            })
        };
        self.dispatcher.run(Ino(ino), reply, fill, or_error!(|reply, ()| reply.ok()));
    }

    fn readdirplus(&self, _: &Request, INodeNo(ino): INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let fill = move |volume: &Volume, _: &_, reply: &mut ReplyDirectoryPlus| {
            list(volume, Ino(ino), offset, true, |Listed { name, cookie, ino: child, inode }| {
                let lifetime = lifetime(&inode).min(name_lifetime(Ino(ino)));
                !reply.add(
                    INodeNo(child.0),
                    cookie,
                    OsStr::from_bytes(&name),
                    &lifetime,
                    &attributes(child, &inode),
                    GENERATION,
                )
            })
        };
        self.dispatcher.run(Ino(ino), reply, fill, or_error!(|reply, ()| reply.ok()));
    }

    /// The local disk's room. Holders are not asked, so it answers at once.
    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.run(
            ino,
            reply,
            |volume, _| volume.space(),
            or_error!(|reply, space| {
                let [total, free] = [space.total_bytes, space.free_bytes.saturating_sub(RESERVE_BYTES)]
                    .map(|it| it / u64::from(BLOCK_BYTES));
                reply.statfs(total, free, free, total, free, BLOCK_BYTES, MAX_NAME as u32, BLOCK_BYTES)
            }),
        );
    }

    fn setxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let (name, value) = (name.as_bytes().to_vec(), value.to_vec());
        let must_exist = (flags != 0).then_some(flags & libc::XATTR_REPLACE != 0);
        self.run(ino, reply, move |volume, ino| volume.set_xattr(ino, &name, Some(&value), must_exist), empty);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.run(ino, reply, move |volume, ino| volume.set_xattr(ino, &name, None, Some(true)), empty);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.xattr(ino, size, reply, move |inode| inode.xattr(&name).map(<[u8]>::to_vec));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        self.xattr(ino, size, reply, move |inode| {
            let names = inode
                .attributes
                .xattrs
                .iter()
                .map(|(name, _)| name)
                .filter(|name| is_root || !name.starts_with(b"trusted."));
            Some(names.flat_map(|name| name.iter().copied().chain([0])).collect())
        });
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
        let clearing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(clearing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let (clears, extends) = (mode & clearing != 0, mode & libc::FALLOC_FL_KEEP_SIZE == 0);
        self.run(ino, reply, move |volume, ino| volume.allocate(ino, offset, length, clears, extends), empty);
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let seek = move |volume: &Volume, ino| volume.seek(ino, offset as u64, whence == libc::SEEK_DATA);
        self.run(ino, reply, seek, or_error!(|reply, offset| reply.offset(offset as i64)));
    }
}
