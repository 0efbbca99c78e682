//! The FUSE mount. It only translates: what a filesystem must do is in `volume`.
//!
//! One thread answers the kernel. A request that has to wait, for holders or for the disk, moves into a task.

mod adapter;
mod attributes;
mod dispatch;
pub mod point;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use fuser::{Config, INodeNo, MountOption, Session, SessionACL};

use self::adapter::Adapter;
use self::dispatch::Dispatcher;
use crate::backup::uploader::Uploader;
use crate::disk::files::shown;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Mount {
    pub path: PathBuf,
    dispatcher: Arc<Dispatcher>,
    thread: JoinHandle<std::io::Result<()>>,
}

impl Mount {
    pub fn start(uploader: Arc<Uploader>, path: &Path, allow_other: bool) -> Result<Self> {
        let bare = point::prepare(path)?;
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
        Ok(Self { path: path.into(), dispatcher, thread })
    }

    /// False once something else has unmounted it.
    pub fn is_mounted(&self) -> bool {
        !self.thread.is_finished()
    }

    /// Has the kernel hand over what programs wrote through `mmap`.
    pub async fn flush(&self) {
        // Another process does it: one that waits on its own mount cannot be killed.
        let mut sync = tokio::process::Command::new("sync");
        sync.arg("-f").arg(&self.path).stdout(std::process::Stdio::null()).stderr(std::process::Stdio::null());
        if self.is_mounted() {
            _ = tokio::time::timeout(FLUSH_TIMEOUT, sync.status()).await;
        }
    }

    /// Unmounts, even with files open. No request changes the volume after this.
    pub async fn stop(&self) {
        self.flush().await;
        if self.is_mounted()
            && let Err(error) = point::detach(&self.path)
        {
            tracing::warn!("{} cannot be unmounted: {error}", shown(&self.path));
        }
        self.dispatcher.close();
    }
}
