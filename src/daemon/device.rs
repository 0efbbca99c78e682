//! A whole device: its databases, its folder and its workers. It needs no signal, socket or mount.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail, ensure};

use super::circle_workers::{Announcer, CircleSaver, CircleWatcher};
use super::compat::Steps;
use super::node::{Node, Role};
use super::settings_worker::SettingsFollower;
use crate::backup::folder::Folder;
use crate::backup::relearn::Relearning;
use crate::backup::remote::Remote;
use crate::backup::sources::Sources;
use crate::backup::uploader::Uploader;
use crate::control::{Alerts, PageSlot, Parts, Running};
use crate::disk::cached_row::CachedRow;
use crate::disk::files::{create_private_directory, shown};
use crate::disk::home::Home;
use crate::disk::rows::Table;
use crate::format::keys::Keys;
use crate::mount::Mount;
use crate::runtime::{Runtime, Workers};
use crate::settings::Settings;
use crate::volume::Volume;

pub struct Device {
    pub node: Arc<Node>,
    pub folder: Arc<Folder>,
    pub uploader: Arc<Uploader>,
    pub workers: Workers,
    steps: Steps,
    /// An import must leave these out.
    own_directories: Vec<PathBuf>,
}

/// The ways in which a process shows a device to people. By default there are none.
#[derive(Default)]
pub struct Frontends {
    pub mount_path: Option<PathBuf>,
    pub mount: Arc<OnceLock<Mount>>,
    pub page: Option<PageSlot>,
    /// This is given the state in a sentence, from time to time.
    pub on_summary: Option<fn(&str)>,
}

impl Device {
    /// Opens the databases and goes on the network. No other process may be using the home.
    pub async fn open(home: &Home, keys: Arc<Keys>, settings: Settings, runtime: &Runtime) -> Result<Self> {
        create_private_directory(&home.cache)?;
        let node = Node::start(home, keys, settings.clone(), Role::Member, runtime)?;
        let volume = Volume::open(&home.state, runtime).context("the folder's database cannot be opened")?;
        if volume.is_blank()? {
            prepare_blank_volume(&node.remote, &settings).await?;
        }
        let folder = Folder::open(volume, node.remote.clone()).context("the folder cannot be opened")?;
        let uploader = Uploader::new(folder.clone());

        let store = settings.store_path.unwrap_or_else(|| home.default_store.clone());
        let mut own_directories = vec![home.state.clone(), home.cache.clone(), store];
        if let Some(mount) = settings.mount_path {
            if let Some(inside) = own_directories.iter().find(|path| path.starts_with(&mount)) {
                bail!("{} is inside the folder {}; move one of them", shown(inside), shown(&mount));
            }
            own_directories.push(mount);
        }
        node.await_listening().await;
        node.look();
        node.announce();
        let workers = Workers::new(&runtime.tasks, &runtime.events);
        Ok(Self { node, folder, uploader, workers, steps: Steps::new(runtime), own_directories })
    }

    /// Starts the workers, and returns what requests are answered from. The mount point must exist by now.
    pub fn start(&self, frontends: Frontends) -> Result<Arc<Parts>> {
        let Self { node, uploader, workers, steps, .. } = self;
        let resolved = |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone());
        let own_directories = self.own_directories.iter().map(resolved).collect();
        let track_record = CachedRow::open(&node.remote.ledger.db, Table::TrackRecord)?;
        let sources = Sources::new(uploader.clone(), own_directories);
        let worker_states = {
            let workers = workers.clone();
            let steps = steps.clone();
            move || workers.states().into_iter().chain(steps.states()).collect()
        };
        let parts = node.parts(Some(Running {
            uploader: uploader.clone(),
            sources: sources.clone(),
            track_record,
            worker_states: Box::new(worker_states),
            mount_path: frontends.mount_path,
            mount: frontends.mount,
            page: frontends.page,
        }));
        steps.start(workers, &node.cluster, uploader, &sources);
        workers.start(CircleWatcher::new(node.clone()));
        workers.start(CircleSaver::new(node.clone()));
        workers.start(Announcer::new(node.clone()));
        workers.start(SettingsFollower::new(node.clone(), node.home.config.clone()));
        workers.start(Alerts::new(parts.clone(), frontends.on_summary.unwrap_or(|_| {})));
        Ok(parts)
    }

    /// Stops the workers, leaves the network, and saves everything. Nothing may write to the folder any more.
    pub async fn stop(&self) -> Result<()> {
        let node = &self.node;
        let tasks = &node.runtime.tasks;
        self.workers.stop();
        self.steps.stop();
        node.look();
        node.remote.net.hang_up().await;
        // The device's state is saved even if the folder cannot be.
        let folder = self.folder.clone();
        let folder_saved = tasks.blocking(move || folder.volume.commit()).await;
        let state_saved = node.save().await;
        folder_saved.context("the last changes could not be saved")?;
        state_saved?;
        // The store may be all that is left of this machine when it is next needed.
        let cluster = node.cluster.clone();
        if let Err(error) = tasks.blocking(move || cluster.archive.save_all()).await {
            tracing::warn!("the store's lists of snapshots are not up to date: {error}");
        }
        Ok(())
    }
}

/// A blank volume is filled from the newest snapshot, so that has to be known first.
async fn prepare_blank_volume(remote: &Arc<Remote>, settings: &Settings) -> Result<()> {
    let is_relearning = remote.ledger.lineage.update(|lineage| {
        if lineage.relearning.is_some() {
            lineage.relearning = Some(Relearning::Heads);
        }
        lineage.relearning.is_some()
    });
    if is_relearning {
        remote.commit().await?;
        ensure!(
            settings.mount_path.is_none() || remote.net.peers().is_empty() || remote.hear_circle().await,
            "the databases are being rebuilt, and the folder would look empty; start again when a member is online"
        );
    }
    if let Err(error) = remote.read_indexes().await {
        tracing::debug!("the folder starts without the whole index, which a worker reads later: {error}");
    }
    Ok(())
}
