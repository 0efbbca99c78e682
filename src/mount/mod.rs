//! The FUSE mount. It only translates: what a filesystem must do is in `volume`.
//!
//! One thread answers the kernel. A request that has to wait, for holders or for the disk, moves into a task.

mod adapter;
mod attributes;
mod dispatch;
mod mappings;
pub mod point;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fuser::{Config, INodeNo, MountOption, Session, SessionACL};
use tokio::time::timeout;

use self::adapter::Adapter;
use self::dispatch::Dispatcher;
use crate::backup::blocking;
use crate::backup::folder::Folder;
use crate::backup::uploader::Uploader;
use crate::disk::files::{path_in, shown};
use crate::disk::mounts::mounts;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Mount {
    pub path: PathBuf,
    dispatcher: Arc<Dispatcher>,
    folder: Arc<Folder>,
    /// The number by which the kernel knows the mount.
    device: Option<(u32, u32)>,
    allows_other: bool,
    thread: JoinHandle<std::io::Result<()>>,
}

impl Mount {
    pub fn start(uploader: Arc<Uploader>, path: &Path, allow_other: bool) -> Result<Self> {
        let bare = point::prepare(path)?;
        let resolved = path.canonicalize()?;
        let mut config = Config::default();
        config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName("kithfs".into()),
            MountOption::Subtype("kithfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        let (folder, dispatcher) = (uploader.folder.clone(), Dispatcher::new(uploader));
        let session = Session::new(Adapter::new(dispatcher.clone()), path, &config);
        point::guard(&bare);
        let session = session.with_context(|| {
            let advice = point::obstacle(allow_other).unwrap_or(if allow_other {
                point::OTHERS_FORBIDDEN
            } else {
                "to run without a mount, set mount.path to none"
            });
            format!("{} cannot be mounted ({advice})", shown(path))
        })?;
        let notifier = session.notifier();
        // The kernel refuses a notice about something that it has forgotten, which is just as good.
        _ = folder.observer.set(Box::new(move |ino, name| match name {
            Some(name) => _ = notifier.inval_entry(INodeNo(ino.0), OsStr::from_bytes(name)),
            None => _ = notifier.inval_inode(INodeNo(ino.0), 0, 0),
        }));
        let thread = std::thread::Builder::new().name("fuse".into()).spawn(move || session.run())?;
        let device = mounts()?.into_iter().rfind(|mount| mount.point == resolved).map(|mount| mount.device);
        Ok(Self { path: path.into(), dispatcher, folder, device, allows_other: allow_other, thread })
    }

    /// False once something else has unmounted it.
    pub fn is_mounted(&self) -> bool {
        !self.thread.is_finished()
    }

    /// Has the kernel hand over what programs wrote through `mmap`.
    pub async fn flush(&self) {
        // The mappings of other users cannot be seen.
        if self.is_mounted() && (!self.sync_mapped_files().await || self.allows_other) {
            self.invalidate_all().await;
        }
    }

    /// Returns whether that worked for all that could be found.
    async fn sync_mapped_files(&self) -> bool {
        let Some(device) = self.device else { return false };
        let folder = self.folder.clone();
        let paths_of_mapped = move || {
            let paths = mappings::mapped_files(device).into_iter().map(|ino| folder.volume.path_of(ino));
            paths.filter_map(|path| path.ok().flatten()).collect::<Vec<_>>()
        };
        let Ok(paths) = timeout(FLUSH_TIMEOUT, blocking(paths_of_mapped)).await else { return false };
        if paths.is_empty() {
            return true;
        }
        // Another process does it: one that waits on its own mount cannot be killed.
        let mut sync = tokio::process::Command::new("sync");
        sync.arg("--").args(paths.iter().map(|path| self.path.join(path_in(path))));
        sync.stdout(Stdio::null()).stderr(Stdio::null());
        matches!(timeout(FLUSH_TIMEOUT, sync.status()).await, Ok(Ok(status)) if status.success())
    }

    /// The kernel writes a file's dirty pages back before it drops them. This reaches every mapping, but costs the cache.
    async fn invalidate_all(&self) {
        let folder = self.folder.clone();
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        blocking(move || {
            for ino in folder.volume.held().into_iter().filter(|ino| !ino.is_history()) {
                if Instant::now() > deadline {
                    return tracing::warn!("what programs wrote through mmap may not all have been handed over");
                }
                folder.announce(ino, None);
            }
        })
        .await;
    }

    /// Unmounts, even with files open. No request changes the volume after this.
    pub async fn stop(&self) {
        if self.is_mounted() {
            // Syncing writes many pages at once, and leaves the invalidation little to do.
            self.sync_mapped_files().await;
            self.invalidate_all().await;
        }
        if self.is_mounted()
            && let Err(error) = point::detach(&self.path)
        {
            tracing::warn!("{} cannot be unmounted: {error}", shown(&self.path));
        }
        self.dispatcher.close();
    }
}
