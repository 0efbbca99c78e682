//! A whole device: its databases, its folder and its workers. It needs no signal, socket or mount.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail};

use super::circle_workers::{Announcer, CircleSaver, CircleWatcher};
use super::node::Node;
use crate::control::{Alerts, PageSlot, Parts, Running};
use crate::disk::cached_row::CachedRow;
use crate::disk::files::{create_private_directory, shown};
use crate::disk::home::Home;
use crate::disk::rows::Table;
use crate::folder::Folder;
use crate::format::keys::Keys;
use crate::mount::Mount;
use crate::net::Role;
use crate::net::transport::StartTransport;
use crate::runtime::{Runtime, Workers};
use crate::settings::Settings;
use crate::volume::Volume;

pub struct Device {
    pub node: Arc<Node>,
    pub folder: Folder,
    pub workers: Workers,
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
    pub async fn open(
        home: &Home,
        keys: Arc<Keys>,
        settings: Settings,
        runtime: &Runtime,
        start_transport: impl StartTransport,
    ) -> Result<Self> {
        create_private_directory(&home.cache)?;
        let node = Node::start(home, keys, settings.clone(), Role::Daemon, runtime, start_transport)?;
        // A folder beside an empty database would pass for the loss of that database.
        if !home.state.join(crate::volume::DATABASE).exists() {
            node.base.database.commit().await?;
        }
        let volume = Volume::open(&home.state, runtime).context("the folder's database cannot be opened")?;
        let folder = Folder::new(volume, &node.base, &node.repository).context("the folder cannot be opened")?;
        if folder.volume.is_blank()? {
            learn_newest_snapshot(&node, &folder).await?;
        }
        folder.checkout.fill_if_blank().await.context("the folder cannot be opened")?;

        let store = settings.store_path.unwrap_or_else(|| home.default_store.clone());
        let mut own_directories = vec![home.state.clone(), home.cache.clone(), store];
        if let Some(mount) = settings.mount_path {
            if let Some(inside) = own_directories.iter().find(|path| path.starts_with(&mount)) {
                bail!("{} is inside the folder {}; move one of them", shown(inside), shown(&mount));
            }
            own_directories.push(mount);
        }
        node.base.network.addresses.await_listening().await;
        node.look();
        node.announce();
        let workers = Workers::new(&runtime.tasks, &runtime.events);
        Ok(Self { node, folder, workers, own_directories })
    }

    /// Starts the workers, and returns what requests are answered from. The mount point must exist by now.
    pub fn start(&self, frontends: Frontends) -> Result<Arc<Parts>> {
        let Self { node, folder, workers, .. } = self;
        let Node { base, repository, cluster, .. } = &**node;
        let resolved = |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone());
        folder.sources.exclude_own(self.own_directories.iter().map(resolved).collect());
        let parts = node.parts(Some(Running {
            folder: folder.clone(),
            track_record: CachedRow::open(&base.db, Table::TrackRecord)?,
            workers: workers.clone(),
            mount_path: frontends.mount_path,
            mount: frontends.mount,
            page: frontends.page,
        }));
        let election = cluster.election.clone();
        repository.start_upkeep(workers, base, Box::new(move || election.has_working_master()));
        folder.start_workers(workers, base, repository);
        cluster.start_workers(base, repository, workers);
        workers.start(CircleWatcher::new(node.clone()));
        workers.start(CircleSaver::new(node.clone()));
        workers.start(Announcer::new(node.clone()));
        workers.start(Alerts::new(parts.clone(), frontends.on_summary.unwrap_or(|_| {})));
        Ok(parts)
    }

    /// Stops the workers, leaves the network, and saves everything. Nothing may write to the folder any more.
    pub async fn stop(&self) -> Result<()> {
        let node = &self.node;
        let tasks = &node.base.runtime.tasks;
        self.workers.stop();
        node.look();
        node.base.network.connections.hang_up().await;
        // The device's state is saved even if the folder cannot be.
        let volume = self.folder.volume.clone();
        let folder_saved = tasks.blocking(move || volume.commit()).await;
        let state_saved = node.save().await;
        folder_saved.context("the last changes could not be saved")?;
        state_saved?;
        // The store may be all that is left of this machine when it is next needed.
        let archive = node.cluster.holder.archive.clone();
        if let Err(error) = tasks.blocking(move || archive.save_all()).await {
            tracing::warn!("the store's lists of snapshots are not up to date: {error}");
        }
        Ok(())
    }
}

/// A blank volume is filled from the newest snapshot, so that has to be known first.
async fn learn_newest_snapshot(node: &Node, folder: &Folder) -> Result<()> {
    let is_relearning = folder.relearner.begin_with_blank_folder().await?;
    if is_relearning && !folder.relearner.hear_circle().await {
        tracing::warn!("the databases are being rebuilt, and no member has answered yet");
    }
    if let Err(error) = node.repository.index_reader.read().await {
        tracing::debug!("the folder starts without the whole index, which a worker reads later: {error}");
    }
    Ok(())
}
