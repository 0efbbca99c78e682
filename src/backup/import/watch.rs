//! Notices when a source does not answer, as a network share does whose server is gone. Such a call cannot be ended.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use parking_lot::Mutex;

use crate::disk::files::shown;

/// Long enough for a disk to spin up.
const PATIENCE: Duration = Duration::from_secs(20);
pub const NO_ANSWER: &str = "it does not answer; is a network share or a disk there disconnected?";

/// The call to its source that an import is waiting in.
#[derive(Default)]
pub struct Watch(Mutex<Option<(PathBuf, Instant)>>);

impl Watch {
    pub fn at<T>(&self, path: &Path, call: impl FnOnce() -> T) -> T {
        *self.0.lock() = Some((path.to_owned(), Instant::now()));
        let result = call();
        *self.0.lock() = None;
        result
    }

    /// The path that has not answered in time.
    pub fn stuck_at(&self) -> Option<PathBuf> {
        self.0.lock().as_ref().filter(|(_, since)| since.elapsed() > PATIENCE).map(|(path, _)| path.clone())
    }
}

/// Tries mount points on threads of their own, so that an import can go past one that hangs.
#[derive(Clone, Default)]
pub struct Probes {
    /// Their threads are still waiting. No second one is sent after them.
    hanging: Arc<Mutex<BTreeSet<PathBuf>>>,
}

impl Probes {
    pub fn check(&self, point: &Path) -> io::Result<()> {
        let silence = || io::Error::new(io::ErrorKind::TimedOut, NO_ANSWER);
        if self.hanging.lock().contains(point) {
            return Err(silence());
        }
        let (answered, answer) = mpsc::channel::<()>();
        let hanging = self.hanging.clone();
        let path = point.to_owned();
        thread::Builder::new().spawn(move || {
            // Neither is answered from a cache. An error is an answer too, and the import reports it when it gets there.
            let listed = rustix::fs::statfs(&path)
                .map_err(io::Error::from)
                .and_then(|_| fs::read_dir(&path)?.next().transpose());
            if let Err(error) = listed {
                tracing::debug!("the mount at {} answers with an error: {error}", shown(&path));
            }
            let mut hanging = hanging.lock();
            hanging.remove(&path);
            drop(answered);
        })?;
        if answer.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout) {
            let mut hanging = self.hanging.lock();
            if answer.try_recv() == Err(mpsc::TryRecvError::Empty) {
                hanging.insert(point.to_owned());
                return Err(silence());
            }
        }
        Ok(())
    }
}
