//! The FUSE mount. It only translates: what a filesystem must do is in `volume`.
//!
//! One thread answers the kernel. A request that has to wait, for holders or for the disk, moves into a task.

mod adapter;
mod attributes;
mod dispatch;
mod listing;
mod mappings;
pub mod point;
mod replies;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use fuser::{Config, INodeNo, MountOption, Notifier, Session, SessionACL};
use tokio::time::{Instant, timeout};

use self::adapter::Adapter;
use self::dispatch::Dispatcher;
use crate::disk::files::{path_in, shown};
use crate::disk::mounts::mounts;
use crate::folder::{Folder, Notices};
use crate::runtime::{Runtime, Tasks};
use crate::volume::Volume;
use crate::volume::inode::Ino;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Mount {
    pub path: PathBuf,
    dispatcher: Arc<Dispatcher>,
    volume: Arc<Volume>,
    notices: Arc<Notices>,
    tasks: Tasks,
    /// The number by which the kernel knows the mount.
    device: Option<(u32, u32)>,
    allows_other: bool,
    thread: JoinHandle<std::io::Result<()>>,
}

fn config(allow_other: bool) -> Config {
    let mut config = Config::default();
    config.acl = if allow_other { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = vec![
        MountOption::FSName("kithfs".into()),
        MountOption::Subtype("kithfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ];
    config
}

/// What the user can do about a mount that failed.
fn advice(allow_other: bool) -> &'static str {
    match point::obstacle(allow_other) {
        Some(obstacle) => obstacle,
        None if allow_other => point::OTHERS_FORBIDDEN,
        None => "to run without a mount, set mount.path to none",
    }
}

/// Makes the kernel forget a name in the directory `ino`, or, without a name, what it has cached of `ino` itself.
fn invalidate(notifier: &Notifier, ino: Ino, name: Option<&[u8]>) {
    let sent = match name {
        Some(name) => notifier.inval_entry(INodeNo(ino.0), OsStr::from_bytes(name)),
        None => notifier.inval_inode(INodeNo(ino.0), 0, 0),
    };
    // The kernel refuses a notice about something that it has forgotten, which is just as good.
    if let Err(error) = sent {
        tracing::trace!("the kernel refused a notice about inode {}: {error}", ino.0);
    }
}

impl Mount {
    pub fn new(folder: &Folder, runtime: &Runtime, path: &Path, allow_other: bool) -> Result<Self> {
        let covered = point::prepare(path)?;
        let resolved = path.canonicalize()?;

        let tasks = runtime.tasks.clone();
        let dispatcher = Dispatcher::new(folder, tasks.clone());
        let session = Session::new(Adapter::new(dispatcher.clone(), runtime.clock), path, &config(allow_other));
        point::make_read_only(&covered);
        let session =
            session.with_context(|| format!("{} cannot be mounted ({})", shown(path), advice(allow_other)))?;
        let notifier = session.notifier();
        folder.notices.observe(Box::new(move |ino, name| invalidate(&notifier, ino, name)));
        #[expect(clippy::disallowed_methods, reason = "the session blocks on the kernel for as long as it is mounted")]
        let thread = std::thread::Builder::new().name("fuse".into()).spawn(move || session.run())?;
        let device = mounts()?.into_iter().rfind(|mount| mount.point == resolved).map(|mount| mount.device);
        Ok(Self {
            path: path.into(),
            dispatcher,
            volume: folder.volume.clone(),
            notices: folder.notices.clone(),
            tasks,
            device,
            allows_other: allow_other,
            thread,
        })
    }

    /// This is false once something else has unmounted it.
    pub fn is_mounted(&self) -> bool {
        !self.thread.is_finished()
    }

    /// Has the kernel hand over what programs wrote through `mmap`.
    pub async fn flush(&self) {
        if !self.is_mounted() {
            return;
        }
        let is_synced = self.sync_mapped_files().await;
        // The mappings of other users cannot be seen.
        if !is_synced || self.allows_other {
            self.invalidate_all().await;
        }
    }

    /// Returns whether every mapped file that could be found was synced.
    async fn sync_mapped_files(&self) -> bool {
        let Some(device) = self.device else { return false };
        let volume = self.volume.clone();
        let paths_of_mapped = move || {
            let paths = mappings::mapped_files(device).into_iter().map(|ino| volume.path_of(ino));
            paths.filter_map(|path| path.ok().flatten()).collect::<Vec<_>>()
        };
        let Ok(paths) = timeout(FLUSH_TIMEOUT, self.tasks.blocking(paths_of_mapped)).await else { return false };
        if paths.is_empty() {
            return true;
        }
        // Another process syncs them, because a process that waits on its own mount cannot be killed.
        let mut sync = tokio::process::Command::new("sync");
        sync.arg("--").args(paths.iter().map(|path| self.path.join(path_in(path))));
        sync.stdout(Stdio::null()).stderr(Stdio::null());
        matches!(timeout(FLUSH_TIMEOUT, sync.status()).await, Ok(Ok(status)) if status.success())
    }

    /// The kernel writes a file's dirty pages back before it drops them. This reaches every mapping, but costs the
    /// cache.
    async fn invalidate_all(&self) {
        let volume = self.volume.clone();
        let notices = self.notices.clone();
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        let invalidate_held = move || {
            for ino in volume.held().into_iter().filter(|ino| !ino.is_history()) {
                if Instant::now() > deadline {
                    tracing::warn!("what programs wrote through mmap may not all have been handed over");
                    return;
                }
                notices.send(ino, None);
            }
        };
        self.tasks.blocking(invalidate_held).await;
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
