//! Notices when a source does not answer, as a network share does whose server is gone. Such a call cannot be ended.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use derive_new::new;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::sync::oneshot::error::TryRecvError;
use tokio::time::{Instant, timeout};

use crate::disk::files::shown;
use crate::runtime::Tasks;

/// This is long enough for a disk to spin up.
const PATIENCE: Duration = Duration::from_secs(20);

pub const NO_ANSWER: &str = "it does not answer; is a network share or a disk there disconnected?";

/// The call to its source that an import is waiting in.
#[derive(Default)]
pub struct HangWatch(Mutex<Option<(PathBuf, Instant)>>);

impl HangWatch {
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

/// Tries mount points on other threads, so that an import can go past one that hangs.
#[derive(new)]
pub struct Probes {
    tasks: Tasks,
    /// The threads that tried these are still waiting. No second one is sent after them.
    #[new(default)]
    hanging: Arc<Mutex<BTreeSet<PathBuf>>>,
}

impl Probes {
    pub async fn check(&self, point: &Path) -> io::Result<()> {
        let silence = || io::Error::new(io::ErrorKind::TimedOut, NO_ANSWER);
        if self.hanging.lock().contains(point) {
            return Err(silence());
        }
        let (waiting, mut answer) = oneshot::channel::<()>();
        let hanging = self.hanging.clone();
        let path = point.to_owned();
        self.tasks.blocking(move || {
            // An error is an answer too, and the import reports it when it gets there.
            if let Err(error) = touch(&path) {
                tracing::debug!("the mount at {} answers with an error: {error}", shown(&path));
            }
            let mut hanging = hanging.lock();
            hanging.remove(&path);
            drop(waiting);
        });
        if timeout(PATIENCE, &mut answer).await.is_err() {
            let mut hanging = self.hanging.lock();
            if answer.try_recv() == Err(TryRecvError::Empty) {
                hanging.insert(point.to_owned());
                return Err(silence());
            }
        }
        Ok(())
    }
}

/// Neither of these calls is answered from a cache.
fn touch(path: &Path) -> io::Result<()> {
    rustix::fs::statfs(path)?;
    fs::read_dir(path)?.next().transpose()?;
    Ok(())
}
