//! The running device: wiring, the control socket, supervised workers and shutdown.

mod alerts;
mod assessment;
pub mod control;
pub mod memory;
mod migrations;
pub mod node;
pub mod protocol;
mod reading;
mod sentences;
pub mod status;
pub mod sync;
pub mod warnings;
mod workers;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use self::node::Node;
use self::workers::Workers;
use crate::backup::blocking;
use crate::backup::folder::Folder;
use crate::backup::relearn::Relearning;
use crate::backup::sources::Sources;
use crate::backup::uploader::Uploader;
use crate::disk::cached_row::CachedRow;
use crate::disk::files::{create_private_directory, shown, sweep};
use crate::disk::home::Home;
use crate::disk::rows::Table;
use crate::mount::{Mount, point};
use crate::policy::verdict::TrackRecord;
use crate::settings::file::ConfigFile;
use crate::volume::Volume;

/// A daemon that was killed a moment ago may still hold the lock.
const LOCK_ATTEMPTS: usize = 20;

/// What only a daemon has. Commands that read backups make do with a [`Node`].
pub struct Running {
    pub uploader: Arc<Uploader>,
    pub sources: Arc<Sources>,
    /// As the settings had it at the start.
    pub mount_path: Option<PathBuf>,
    /// It is not set while the folder would look empty.
    pub mount: OnceLock<Mount>,
    pub track_record: CachedRow<TrackRecord>,
    pub workers: Workers,
    open_page: OpenPage,
    page: Mutex<Option<Page>>,
}

/// The status page, for as long as it is served.
pub struct Page {
    pub port: u16,
    pub address: String,
    /// Dropping it ends the serving.
    pub _open: tokio::sync::oneshot::Sender<()>,
}

/// Serves the page on a port, or on a free one if that is 0. The page is a client of the daemon, like the commands.
pub type OpenPage = fn(&Home, u16) -> std::io::Result<Page>;

/// Runs until SIGTERM or SIGINT.
pub async fn run(home: Home, open_page: OpenPage) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (keys, settings) = (home.read_keys()?, ConfigFile::read(&home.config)?.settings()?);
    let _lock = lock(&home).await?;
    sweep(&home.state)?;
    settings.mount_path.as_deref().map(point::check).transpose()?;
    create_private_directory(&home.cache)?;
    let node = Node::start(&home, keys, settings.clone(), true)?;
    let remote = node.remote.clone();
    let volume = Volume::open(&home.state, &remote.net.runtime).context("the folder's database cannot be opened")?;
    if volume.is_blank()? {
        if remote
            .ledger
            .lineage
            .update(|lineage| lineage.relearning.as_mut().map(|stage| *stage = Relearning::Heads))
            .is_some()
        {
            remote.commit().await?;
            ensure!(
                settings.mount_path.is_none() || remote.net.peers().is_empty() || remote.hear_circle().await,
                "the databases are being rebuilt, and the folder would look empty; start again when a member is online"
            );
        }
        _ = remote.read_indexes().await;
    }
    let folder = Folder::open(volume, remote.clone()).context("the folder cannot be opened")?;
    let uploader = Uploader::new(folder.clone());
    let store = settings.store_path.as_ref().unwrap_or(&home.default_store);
    let own = [&home.state, &home.cache, store].into_iter().chain(&settings.mount_path);

    if let Some(mount) = &settings.mount_path
        && let Some(inside) = [&home.state, &home.cache, store].into_iter().find(|path| path.starts_with(mount))
    {
        bail!("{} is inside the folder {}; move one of them", shown(inside), shown(mount));
    }
    node.await_listening().await;
    node.look();
    node.announce();
    let listener = control::listen(&home)?;
    let start_mount = |path: &PathBuf| Mount::start(uploader.clone(), path, settings.allow_other);
    let mount = OnceLock::new();
    // Friends may depend on this machine's store, so it runs even while its own folder cannot be shown.
    if let Some(path) = &settings.mount_path
        && !folder.would_look_empty()?
    {
        let started = start_mount(path)?;
        mount.get_or_init(|| started);
    }
    // Only now does the mount point exist for certain.
    let own_paths: Vec<PathBuf> = own.map(|path| path.canonicalize().unwrap_or_else(|_| path.clone())).collect();
    let track_record = CachedRow::open(&remote.ledger.db, Table::TrackRecord)?;
    let running = node.running.get_or_init(|| Running {
        sources: Sources::new(uploader.clone(), own_paths),
        uploader: uploader.clone(),
        mount_path: settings.mount_path.clone(),
        mount,
        track_record,
        workers: Workers::default(),
        open_page,
        page: Mutex::default(),
    });
    workers::start(&node, running);
    tokio::spawn(control::accept(node.clone(), listener));
    let place = running
        .mount
        .get()
        .map_or_else(|| "without a mount".into(), |mount| format!("with its folder at {}", shown(&mount.path)));
    tracing::info!("{} is running, {place}", remote.keys.name);
    _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&format!("Running, {place}."))]);
    sd_notify::watchdog_enabled().map(|_| tokio::spawn(running.workers.clone().feed_watchdog()));

    let mount_later = async {
        if let Some(path) = settings.mount_path.as_ref().filter(|_| running.mount.get().is_none()) {
            remote.net.until(|| matches!(folder.would_look_empty(), Ok(false))).await;
            let started = start_mount(path)?;
            running.mount.get_or_init(|| started);
        }
        std::future::pending::<Result<()>>().await
    };
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        failed = mount_later => failed,
    };
    _ = sd_notify::notify(&[NotifyState::Stopping]);
    _ = std::fs::remove_file(&home.socket);
    if let Some(mount) = running.mount.get() {
        mount.stop().await;
    }
    node.look();
    remote.net.hang_up().await;
    let (saved, noted) = (blocking(move || folder.volume.commit()).await, node.save().await);
    saved.context("the last changes could not be saved")?;
    noted?;
    // The store may be all that is left of this machine when it is next needed.
    let cluster = node.cluster.clone();
    if let Err(error) = blocking(move || cluster.archive.save_all()).await {
        tracing::warn!("the store's lists of snapshots are not up to date: {error}");
    }
    tracing::info!("stopped");
    outcome
}

async fn lock(home: &Home) -> Result<crate::disk::home::HomeLock> {
    for _ in 0..LOCK_ATTEMPTS {
        if let Some(lock) = home.try_lock()? {
            return Ok(lock);
        } else if control::connect(home).is_ok() {
            bail!("a daemon is already running on {}; see {}", shown(&home.state), home.command("status"));
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    bail!("another kithfs command is using {}; wait for it to end", shown(&home.state))
}
