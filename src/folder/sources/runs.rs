//! The imports that are under way. One destination has one import at a time.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use tokio::time::Instant;

use super::import::{HangWatch, Import};
use crate::repository::tree::VolumePath;
use crate::runtime::{Meter, Progress};

pub struct Run {
    pub import: Import,
    pub started: Instant,
    pub meter: Meter,
    pub watch: HangWatch,
    is_repeat: bool,
    /// Only a repeat has one. An import ends once nobody listens to its meter.
    listener: Mutex<Option<watch::Receiver<Progress>>>,
}

impl Run {
    pub fn for_command(import: Import, meter: Meter) -> Self {
        Self {
            import,
            started: Instant::now(),
            meter,
            watch: HangWatch::default(),
            is_repeat: false,
            listener: Mutex::default(),
        }
    }

    pub fn for_repeat(import: Import) -> Self {
        let (meter, listener) = watch::channel(Progress::default());
        Self { is_repeat: true, listener: Mutex::new(Some(listener)), ..Self::for_command(import, meter) }
    }

    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    /// Ends it soon, if it is a repeat.
    pub fn cancel(&self) {
        *self.listener.lock() = None;
    }

    pub fn is_copying(&self) -> bool {
        self.meter.borrow().done_bytes > 0
    }
}

/// The last run that went through its whole source, or failed to.
#[derive(Clone, Copy)]
pub struct Ended {
    pub started: Instant,
    pub ended: Instant,
}

#[derive(Default)]
struct Destination {
    running: Option<Arc<Run>>,
    last: Option<Ended>,
}

#[derive(Default)]
pub struct Runs {
    destinations: Mutex<HashMap<Vec<u8>, Destination>>,
    endings: watch::Sender<()>,
}

impl Runs {
    /// The error is the run that has the destination.
    pub fn begin(&self, run: &Arc<Run>) -> Result<(), Arc<Run>> {
        let mut destinations = self.destinations.lock();
        let destination = destinations.entry(run.import.destination.to_bytes()).or_default();
        let running = destination.running.get_or_insert(run.clone());
        if Arc::ptr_eq(running, run) { Ok(()) } else { Err(running.clone()) }
    }

    /// It fires whenever a run has ended.
    pub fn endings(&self) -> watch::Receiver<()> {
        self.endings.subscribe()
    }

    /// Ends a run that does not count as a reading of the kept source.
    pub fn end(&self, run: &Run) {
        self.free(run, None);
    }

    /// Ends a reading of the kept source that was not interrupted.
    pub fn end_reading(&self, run: &Run) {
        self.free(run, Some(Ended { started: run.started, ended: Instant::now() }));
    }

    fn free(&self, run: &Run, reading: Option<Ended>) {
        let key = run.import.destination.to_bytes();
        let mut destinations = self.destinations.lock();
        let earlier = destinations.remove(&key).and_then(|destination| destination.last);
        if let Some(last) = reading.or(earlier) {
            destinations.insert(key, Destination { running: None, last: Some(last) });
        }
        self.endings.send_replace(());
    }

    /// Makes a source due at once.
    pub fn forget_last(&self, destination: &VolumePath) {
        if let Some(known) = self.destinations.lock().get_mut(&destination.to_bytes()) {
            known.last = None;
        }
    }

    pub fn running(&self, destination: &VolumePath) -> Option<Arc<Run>> {
        self.destinations.lock().get(&destination.to_bytes())?.running.clone()
    }

    pub fn last(&self, destination: &VolumePath) -> Option<Ended> {
        self.destinations.lock().get(&destination.to_bytes())?.last
    }

    pub fn all(&self) -> Vec<Arc<Run>> {
        self.destinations.lock().values().filter_map(|destination| destination.running.clone()).collect()
    }
}
