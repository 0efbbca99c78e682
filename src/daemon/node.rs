//! A device on the network. The daemon has one; so has a command that reads backups while no daemon runs.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::migrations::SCHEMA;
use crate::cluster::{ClusterParts, Interest, look_interval};
use crate::control::{Host, Parts, Running};
use crate::disk::db::Db;
use crate::disk::home::Home;
use crate::disk::rows::{Rows, Table};
use crate::disk::salvage::{Essentials, is_damage, set_aside, set_aside_directory};
use crate::format::keys::Keys;
use crate::net::Role;
use crate::net::transport::StartTransport;
use crate::repository::index::Records;
use crate::repository::{Foundation, Repository};
use crate::runtime::{Event, Runtime, Workers};
use crate::settings::Settings;
use crate::settings::file::{ConfigError, ConfigFile};
use crate::volume;

pub const STATE_FILE: &str = "state.redb";

pub struct Node {
    pub home: Home,
    pub base: Foundation,
    pub repository: Repository,
    pub cluster: Arc<ClusterParts>,
    /// Why the settings in force are not those in the file.
    settings_problem: Mutex<Option<String>>,
    settings: watch::Sender<Settings>,
    essentials: Essentials,
}

fn open_database(home: &Home, essentials: &Essentials) -> io::Result<Db<Rows>> {
    let open = || Db::open(&home.state.join(STATE_FILE), &SCHEMA, Ok);
    let db = match open() {
        Err(error) if is_damage(&error) => {
            set_aside(&home.state, &[STATE_FILE], &error)?;
            open()?
        }
        opened => opened?,
    };
    let is_new = !db.lock().has(&Table::Starts.key(&[]))?;
    let has_run_before =
        essentials.exist() || set_aside_directory(&home.state).exists() || home.state.join(volume::DATABASE).exists();
    if is_new && has_run_before {
        if !essentials.restore(&db, &SCHEMA)? {
            tracing::warn!(
                "the copy of the list of members is lost as well; unless the store has one, ask for an invitation and run `kithfs join`"
            );
        }
        Records::begin_relearning(&db);
        db.commit()?;
    }
    Ok(db)
}

impl Node {
    /// No other process may be using the home. Call this inside the tokio runtime.
    pub fn start(
        home: &Home,
        keys: Arc<Keys>,
        settings: Settings,
        role: Role,
        runtime: &Runtime,
        start_transport: impl StartTransport,
    ) -> Result<Arc<Self>> {
        let essentials = Essentials::new(&home.state);
        let db = Arc::new(open_database(home, &essentials).context("the device's database cannot be opened")?);
        let current = watch::Sender::new(settings.clone());
        let start_transport = |wiring| start_transport(&keys, &settings, wiring);
        let (base, arrivals, background) =
            Foundation::start(home, keys.clone(), db, current.subscribe(), runtime, role, start_transport)?;
        let repository = Repository::open(&base, &home.cache)?;
        let interest = match role {
            Role::Daemon => Interest::Everything,
            Role::Command => Interest::OwnTips,
        };
        let cluster = Arc::new(ClusterParts::new(&base, &repository, interest)?);
        // A store that cannot be read must not keep the folder from starting.
        if let Err(error) = cluster.holder.archive.restore() {
            tracing::warn!("the store's lists of members and snapshots cannot be read: {error}");
        }
        if role == Role::Daemon {
            cluster.holder.archive.start_writing();
            base.network.lanes.set_budget(settings.repair_budget);
            // Otherwise the first request that needs the store's catalog would scan it on an async thread.
            let store = base.store.clone();
            runtime.tasks.blocking(move || store.scan_if_new());
        }
        runtime.tasks.spawn(cluster.server.clone().run(arrivals));
        background.start();
        repository.start_sorting(&Workers::new(&runtime.tasks, &runtime.events), runtime);
        Ok(Arc::new(Self {
            home: home.clone(),
            base,
            repository,
            cluster,
            settings_problem: Mutex::new(None),
            settings: current,
            essentials,
        }))
    }

    /// Returns what requests are answered from. Without `running`, only those that read backups can be.
    pub fn parts(self: &Arc<Self>, running: Option<Running>) -> Arc<Parts> {
        Arc::new(Parts {
            home: self.home.clone(),
            base: self.base.clone(),
            repository: self.repository.clone(),
            cluster: self.cluster.clone(),
            host: self.clone(),
            running,
        })
    }

    /// Commits, and keeps the copy of the essentials current.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        self.base.database.commit().await?;
        let node = self.clone();
        let save_copies = move || {
            // The worker that keeps the logs reports a store that cannot be written.
            if let Err(error) = node.cluster.holder.archive.save_roster() {
                tracing::warn!("the list of members was not saved in the store: {error}");
            }
            node.essentials.save(&node.base.db)
        };
        self.base.runtime.tasks.blocking(save_copies).await
    }

    /// Renews this device's card, if anything on it has changed.
    pub fn announce(&self) {
        let Foundation { circle, peers, network, store, .. } = &self.base;
        let mut fitness = peers.fitness();
        fitness.has_store = store.problem().is_none();
        circle.announce(network.addresses.to_try(), fitness, &self.base.current_settings());
    }

    /// Notes who is there. A holder without its store is as good as away.
    pub fn look(&self) {
        let settings = self.base.current_settings();
        let is_storeless = |device| self.repository.holder_records.get(device).is_storeless;
        self.base.peers.observe(look_interval(&settings), settings.typical_downtime, is_storeless);
    }
}

impl Host for Node {
    fn settings_problem(&self) -> Option<String> {
        self.settings_problem.lock().clone()
    }

    fn record_circle(self: Arc<Self>) -> BoxFuture<'static, io::Result<()>> {
        self.look();
        Box::pin(async move { self.save().await })
    }

    fn reload_settings(&self) -> Result<(), ConfigError> {
        // The lock is held throughout, so that a reading from before a change cannot undo the one after it.
        let mut problem = self.settings_problem.lock();
        let read = ConfigFile::read(&self.home.config).and_then(|file| file.settings());
        *problem = read.as_ref().err().map(ToString::to_string);
        let settings = read?;
        self.base.network.lanes.set_budget(settings.repair_budget);
        let has_changed = self.settings.send_if_modified(|current| {
            let differs = *current != settings;
            *current = settings;
            differs
        });
        if has_changed {
            self.base.network.traffic_rules.apply();
            self.announce();
            self.base.runtime.events.emit(Event::Settings);
        }
        Ok(())
    }
}
