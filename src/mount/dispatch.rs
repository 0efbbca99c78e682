//! Runs a request on the volume: at once if it can be, or else in a task that first fetches or makes room.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::Errno;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;

use crate::backup::uploader::Uploader;
use crate::backup::{BackupError, ReadError, blocking};
use crate::volume::inode::Ino;
use crate::volume::{Result, Supplied, Volume, VolumeError};

/// A request cannot be interrupted, and one that takes 20 s keeps the machine from suspending.
const FETCH_DEADLINE: Duration = Duration::from_secs(15);
/// The kernel repeats a failed read at once. That must not take as long again.
const FAILURE_MEMORY: Duration = Duration::from_secs(3);
const LARGEST_WRITE: u64 = 1 << 20;
const MAX_ATTEMPTS: usize = 64;

pub type Outcome<T> = std::result::Result<T, Errno>;

pub struct Dispatcher {
    uploader: Arc<Uploader>,
    runtime: Handle,
    is_closed: RwLock<bool>,
    timed_out: Mutex<LruCache<Ino, Instant>>,
}

pub fn errno(error: BackupError) -> Errno {
    match error {
        BackupError::Volume(VolumeError::Refused(errno)) => Errno::from_i32(errno),
        BackupError::Volume(VolumeError::Crowded) => Errno::ENOSPC,
        other => {
            tracing::warn!("a program got an I/O error: {other}");
            Errno::EIO
        }
    }
}

pub fn must_wait(error: &VolumeError) -> bool {
    matches!(error, VolumeError::Unloaded(_) | VolumeError::Absent(_) | VolumeError::Crowded)
}

impl Dispatcher {
    pub fn new(uploader: Arc<Uploader>) -> Arc<Self> {
        let timed_out = Mutex::new(LruCache::new(NonZeroUsize::MIN.saturating_add(1023)));
        Arc::new(Self { uploader, runtime: Handle::current(), is_closed: RwLock::new(false), timed_out })
    }

    pub fn close(&self) {
        *self.is_closed.write() = true;
    }

    pub fn attempt<T>(&self, operation: impl FnOnce(&Volume) -> Result<T>) -> Result<T> {
        let is_closed = self.is_closed.read();
        if *is_closed { Err(VolumeError::Refused(libc::ENOTCONN)) } else { operation(&self.uploader.folder.volume) }
    }

    /// `operation` may run several times; `answer` runs once. `ino` is what the request is about.
    pub fn run<R: Send + 'static, T: Send + 'static>(
        self: &Arc<Self>,
        ino: Ino,
        mut reply: R,
        mut operation: impl FnMut(&Volume, &Supplied, &mut R) -> Result<T> + Send + 'static,
        answer: impl FnOnce(R, Outcome<T>) + Send + 'static,
    ) {
        let mut supplied = Supplied::new();
        let mut result = self.attempt(|volume| operation(volume, &supplied, &mut reply));
        if let Err(VolumeError::Absent(slices)) = &result
            && self.uploader.folder.supply_at_once(ino, slices, &mut supplied)
        {
            result = self.attempt(|volume| operation(volume, &supplied, &mut reply));
        }
        if !result.as_ref().is_err_and(must_wait) {
            return answer(reply, result.map_err(|error| errno(error.into())));
        }
        let this = self.clone();
        self.runtime.spawn(async move {
            let deadline = tokio::time::Instant::now() + FETCH_DEADLINE;
            for _ in 0..MAX_ATTEMPTS {
                let helped = match result {
                    Err(VolumeError::Crowded) => this.uploader.make_room(LARGEST_WRITE).await,
                    Err(lack) if must_wait(&lack) => this.fetch(ino, lack, &mut supplied, deadline).await,
                    _ => break,
                };
                if let Err(error) = helped {
                    return answer(reply, Err(errno(error)));
                }
                result = this.attempt(|volume| operation(volume, &supplied, &mut reply));
            }
            answer(reply, result.map_err(|error| errno(error.into())));
        });
    }

    async fn fetch(
        &self,
        ino: Ino,
        lack: VolumeError,
        supplied: &mut Supplied,
        deadline: tokio::time::Instant,
    ) -> crate::backup::Result<()> {
        if self.timed_out.lock().get(&ino).is_some_and(|at| at.elapsed() < FAILURE_MEMORY) {
            return Err(ReadError::Late.into());
        }
        let (folder, started) = (self.uploader.folder.clone(), Instant::now());
        let fetch = async {
            match lack {
                VolumeError::Absent(slices) => folder.supply(ino, slices, supplied).await,
                VolumeError::Unloaded(unloaded) => {
                    let _permit = self.uploader.folder.loading.acquire().await;
                    blocking(move || folder.load(unloaded)).await
                }
                other => Err(other.into()),
            }
        };
        let fetched = tokio::time::timeout_at(deadline, fetch).await.unwrap_or(Err(ReadError::Late.into()));
        if fetched.is_err() && started.elapsed() > FAILURE_MEMORY {
            self.timed_out.lock().put(ino, Instant::now());
        }
        fetched
    }

    /// `fsync`, of anything: one commit covers the whole volume.
    pub fn commit(&self, answer: impl FnOnce(Outcome<()>) + Send + 'static) {
        let folder = self.uploader.folder.clone();
        self.runtime.spawn_blocking(move || answer(folder.volume.commit().map_err(|error| errno(error.into()))));
    }
}
