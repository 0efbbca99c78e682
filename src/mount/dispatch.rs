//! Runs a request on the volume: at once if it can be, or else in a task that first fetches or makes room.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use fuser::Errno;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, timeout_at};

use super::replies::Outcome;
use crate::folder::on_demand::Supplier;
use crate::folder::{self, Folder, FolderError, RoomMaker};
use crate::repository::ReadError;
use crate::runtime::Tasks;
use crate::volume::inode::Ino;
use crate::volume::{Result, Supplied, Volume, VolumeError};

/// A request cannot be interrupted, and one that takes 20 s keeps the machine from suspending.
const FETCH_DEADLINE: Duration = Duration::from_secs(15);
/// The kernel repeats a failed read at once, and the repetition must not take as long again.
const FAILURE_MEMORY: Duration = Duration::from_secs(3);
const REMEMBERED_FAILURES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
pub const LARGEST_WRITE_BYTES: u32 = 1 << 20;
const MAX_ATTEMPTS: usize = 64;

pub struct Dispatcher {
    volume: Arc<Volume>,
    supplier: Arc<Supplier>,
    room: Arc<RoomMaker>,
    tasks: Tasks,
    /// Every attempt holds this lock for reading, so closing waits for those that have begun.
    is_closed: RwLock<bool>,
    /// When a slow fetch last failed, for each inode.
    timed_out: Mutex<LruCache<Ino, Instant>>,
}

/// A program gets only a number, so the cause of an I/O error is logged here.
pub fn errno(error: FolderError) -> Errno {
    match error {
        FolderError::Volume(VolumeError::Refused(errno)) => Errno::from_i32(errno),
        FolderError::Volume(VolumeError::DiskFull) => Errno::ENOSPC,
        other => {
            tracing::warn!("a program got an I/O error: {other}");
            Errno::EIO
        }
    }
}

pub fn outcome<T>(result: Result<T>) -> Outcome<T> {
    result.map_err(|error| errno(error.into()))
}

pub fn must_wait(error: &VolumeError) -> bool {
    matches!(error, VolumeError::Unloaded(_) | VolumeError::Absent(_) | VolumeError::DiskFull)
}

impl Dispatcher {
    pub fn new(folder: &Folder, tasks: Tasks) -> Arc<Self> {
        let timed_out = Mutex::new(LruCache::new(REMEMBERED_FAILURES));
        Arc::new(Self {
            volume: folder.volume.clone(),
            supplier: folder.supplier.clone(),
            room: folder.room.clone(),
            tasks,
            is_closed: RwLock::new(false),
            timed_out,
        })
    }

    pub fn close(&self) {
        *self.is_closed.write() = true;
    }

    pub fn attempt<T>(&self, operation: impl FnOnce(&Volume) -> Result<T>) -> Result<T> {
        let is_closed = self.is_closed.read();
        if *is_closed {
            return Err(VolumeError::Refused(libc::ENOTCONN));
        }
        operation(&self.volume)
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
            && self.supplier.supply_at_once(ino, slices, &mut supplied)
        {
            result = self.attempt(|volume| operation(volume, &supplied, &mut reply));
        }
        if !result.as_ref().is_err_and(must_wait) {
            return answer(reply, outcome(result));
        }
        let dispatcher = self.clone();
        self.tasks.spawn(async move {
            let deadline = Instant::now() + FETCH_DEADLINE;
            for _ in 0..MAX_ATTEMPTS {
                let lack = match result {
                    Err(lack) if must_wait(&lack) => lack,
                    _ => break,
                };
                tracing::debug!("a request for inode {} waits: {lack}", ino.0);
                let remedied = match lack {
                    VolumeError::DiskFull => dispatcher.room.make_room(LARGEST_WRITE_BYTES.into()).await,
                    lack => dispatcher.fetch_by(deadline, ino, lack, &mut supplied).await,
                };
                if let Err(error) = remedied {
                    return answer(reply, Err(errno(error)));
                }
                result = dispatcher.attempt(|volume| operation(volume, &supplied, &mut reply));
            }
            answer(reply, outcome(result));
        });
    }

    async fn fetch_by(
        &self,
        deadline: Instant,
        ino: Ino,
        lack: VolumeError,
        supplied: &mut Supplied,
    ) -> folder::Result<()> {
        let has_just_failed = self.timed_out.lock().get(&ino).is_some_and(|at| at.elapsed() < FAILURE_MEMORY);
        if has_just_failed {
            return Err(ReadError::Late.into());
        }
        let started = Instant::now();
        let fetched = timeout_at(deadline, self.fetch(ino, lack, supplied)).await;
        let fetched = fetched.unwrap_or(Err(ReadError::Late.into()));
        if fetched.is_err() && started.elapsed() > FAILURE_MEMORY {
            self.timed_out.lock().put(ino, Instant::now());
        }
        fetched
    }

    async fn fetch(&self, ino: Ino, lack: VolumeError, supplied: &mut Supplied) -> folder::Result<()> {
        match lack {
            VolumeError::Absent(slices) => self.supplier.supply(ino, slices, supplied).await,
            VolumeError::Unloaded(unloaded) => self.supplier.load(unloaded).await,
            other => Err(other.into()),
        }
    }

    /// Serves the `fsync` of any file or directory, since one commit covers the whole volume.
    pub fn commit(&self, answer: impl FnOnce(Outcome<()>) + Send + 'static) {
        let volume = self.volume.clone();
        self.tasks.blocking(move || answer(outcome(volume.commit())));
    }
}
