//! Reads the settings again when their file has been written.

use std::ffi::OsString;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::io::unix::AsyncFd;
use tokio::time::sleep;

use crate::control::Host;
use crate::disk::files::if_found;
use crate::runtime::{Clock, IDLE_TICK, Setback, Worker};

const REREAD_EVERY_UNWATCHED: Duration = Duration::from_secs(5);
/// A program may save a file in several steps.
const SETTLE: Duration = Duration::from_millis(200);

pub struct SettingsFollower {
    host: Arc<dyn Host>,
    path: PathBuf,
    watch: Option<FileWatch>,
    clock: Clock,
}

impl SettingsFollower {
    pub fn new(host: Arc<dyn Host>, path: PathBuf, clock: Clock) -> Self {
        Self { host, path, watch: None, clock }
    }

    /// The directory may have been replaced since the last time, or a link may lead elsewhere.
    fn renew_watch(&mut self) -> io::Result<()> {
        let mut watch = match self.watch.take() {
            Some(watch) => watch,
            None => FileWatch::new()?,
        };
        watch.aim_at(&self.path)?;
        self.watch = Some(watch);
        Ok(())
    }
}

impl Worker for SettingsFollower {
    const NAME: &'static str = "following the settings";

    async fn work(&mut self) -> Result<(), Setback> {
        // The watch comes first, so that no change falls between the reading and the waiting.
        if let Err(error) = self.renew_watch() {
            tracing::debug!("the settings cannot be watched, so they are polled: {error}");
        }
        // A broken file is no failure of this worker, and `status` has a warning of its own for it.
        if let Err(error) = self.host.reload_settings() {
            tracing::debug!("the settings were not reloaded: {error}");
        }
        Ok(())
    }

    async fn wait(&mut self) {
        let Some(watch) = &self.watch else { return sleep(REREAD_EVERY_UNWATCHED).await };
        tokio::select! {
            // The kernel does not report a change that another machine makes on a network filesystem.
            () = sleep(self.clock.next_tick(IDLE_TICK)) => {}
            Ok(()) = watch.written() => sleep(SETTLE).await,
        }
    }
}

/// Watches a file through its directory, because editors replace a file rather than write to it.
struct FileWatch {
    inotify: AsyncFd<OwnedFd>,
    /// The file's name, and that of its target if it is a link.
    names: Vec<OsString>,
}

impl FileWatch {
    fn new() -> io::Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        // SAFETY: the descriptor is owned, so it stays open and the same for as long as it is registered.
        let inotify = unsafe { AsyncFd::register(inotify) }?;
        Ok(Self { inotify, names: Vec::new() })
    }

    fn aim_at(&mut self, file: &Path) -> io::Result<()> {
        self.names.clear();
        let target = file.canonicalize().unwrap_or_else(|_| file.to_owned());
        for path in [file, &target] {
            let directory = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
            // Only finished writes count. A file that is empty or missing for a moment would mean the defaults.
            inotify::add_watch(self.inotify.get_ref(), directory, WatchFlags::CLOSE_WRITE | WatchFlags::MOVED_TO)?;
            self.names.extend(path.file_name().map(OsString::from));
        }
        // A write through a hard link or a bind mount of the file does not show in its directory.
        if_found(inotify::add_watch(self.inotify.get_ref(), file, WatchFlags::CLOSE_WRITE).map_err(io::Error::from))?;
        Ok(())
    }

    async fn written(&self) -> io::Result<()> {
        loop {
            let mut readiness = self.inotify.readable().await?;
            let was_written = self.drain()?;
            readiness.clear_ready();
            if was_written {
                return Ok(());
            }
        }
    }

    /// Takes all events that are waiting, and returns whether one may concern the file.
    fn drain(&self) -> io::Result<bool> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(self.inotify.get_ref(), &mut buffer);
        let mut was_written = false;
        loop {
            let event = match events.next() {
                Err(rustix::io::Errno::AGAIN) => return Ok(was_written),
                event => event?,
            };
            // An event without a name is about the file itself, or says that others were lost.
            was_written |= event
                .file_name()
                .is_none_or(|name| self.names.iter().any(|own| own.as_encoded_bytes() == name.to_bytes()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tokio::time::timeout;

    use super::*;

    #[tokio::test(flavor = "local")]
    async fn a_watch_hears_of_its_file_being_replaced_and_not_of_others() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("config.toml");
        let draft = directory.path().join("draft");
        let mut watch = FileWatch::new().unwrap();
        watch.aim_at(&file).unwrap();
        fs::write(&draft, "").unwrap();
        assert!(timeout(Duration::from_millis(50), watch.written()).await.is_err());
        fs::rename(&draft, &file).unwrap();
        timeout(Duration::from_secs(10), watch.written()).await.unwrap().unwrap();

        fs::hard_link(&file, &draft).unwrap();
        watch.aim_at(&file).unwrap();
        fs::write(&draft, "through another name").unwrap();
        timeout(Duration::from_secs(10), watch.written()).await.unwrap().unwrap();
    }
}
