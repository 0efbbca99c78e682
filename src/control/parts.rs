//! The parts of a device that requests are answered from.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use futures::future::BoxFuture;

use super::page::PageSlot;
use crate::cluster::ClusterParts;
use crate::disk::cached_row::CachedRow;
use crate::disk::home::Home;
use crate::folder::Folder;
use crate::mount::Mount;
use crate::policy::verdict::TrackRecord;
use crate::repository::{Foundation, Repository};
use crate::runtime::{WorkerState, Workers};
use crate::settings::file::ConfigError;

pub struct Parts {
    pub home: Home,
    pub base: Foundation,
    pub repository: Repository,
    pub cluster: Arc<ClusterParts>,
    pub host: Arc<dyn Host>,
    /// A command that stands in for the daemon has none, and can only read backups.
    pub running: Option<Running>,
}

/// What only a daemon has.
pub struct Running {
    pub folder: Folder,
    pub track_record: CachedRow<TrackRecord>,
    pub workers: Workers,
    /// The settings had this path at the start.
    pub mount_path: Option<PathBuf>,
    /// This is not set while the folder would look empty.
    pub mount: Arc<OnceLock<Mount>>,
    pub page: Option<PageSlot>,
}

pub type WorkerStates = BTreeMap<&'static str, WorkerState>;

/// What requests need from the code that wired the device together.
pub trait Host: Send + Sync {
    /// Reads the settings again. A broken file leaves the old ones in force.
    fn reload_settings(&self) -> Result<(), ConfigError>;

    /// Returns why the settings in force are not those in the file.
    fn settings_problem(&self) -> Option<String>;

    /// Notes who is there, and makes what is known of the circle durable.
    fn record_circle(self: Arc<Self>) -> BoxFuture<'static, io::Result<()>>;
}

impl Parts {
    pub(super) fn running(&self) -> Result<&Running> {
        self.running.as_ref().context("the daemon is not running")
    }

    /// Runs work that uses the disk, or goes through all packs, off the async threads.
    pub(super) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let parts = self.clone();
        self.base.runtime.tasks.blocking(move || work(&parts)).await
    }

    /// Runs work that reads trees. It goes on if the command goes away.
    pub(super) async fn job<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl AsyncFnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let parts = self.clone();
        self.base.runtime.tasks.job(async move || work(&parts).await).await
    }
}
