//! A device on the network. The daemon has one; so has a command that reads backups while no daemon runs.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::migrations::SCHEMA;
use crate::backup::ledger::Ledger;
use crate::backup::remote::Remote;
use crate::cluster::history::Interest;
use crate::cluster::{Cluster, look_interval};
use crate::control::{Host, Parts, Running};
use crate::disk::db::Db;
use crate::disk::home::Home;
use crate::disk::rows::{Rows, Table};
use crate::disk::salvage::{Essentials, attic, is_damage, set_aside};
use crate::format::keys::Keys;
use crate::net::Net;
use crate::runtime::Runtime;
use crate::settings::Settings;
use crate::settings::file::{ConfigError, ConfigFile};
use crate::store::fragments::Store;

pub const STATE_FILE: &str = "state.redb";

/// Listening on every interface finds their addresses one by one, within this time.
const LISTENING_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It listens, and holds for others.
    Member,
    /// It only dials, to read this owner's backup.
    Reader,
}

pub struct Node {
    pub home: Home,
    pub runtime: Runtime,
    pub remote: Arc<Remote>,
    pub cluster: Arc<Cluster>,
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
    if is_new && (essentials.exist() || attic(&home.state).exists()) {
        if !essentials.restore(&db, &SCHEMA)? {
            tracing::warn!(
                "the copy of the list of members is lost as well; unless the store has one, ask for an invitation and run `kithfs join`"
            );
        }
        Ledger::begin_relearning(&db);
        db.commit()?;
    }
    Ok(db)
}

impl Node {
    /// No other process may be using the home. Call this inside the tokio runtime.
    pub fn start(home: &Home, keys: Arc<Keys>, settings: Settings, role: Role, runtime: &Runtime) -> Result<Arc<Self>> {
        let listens = role == Role::Member;
        let essentials = Essentials::new(&home.state);
        let db = Arc::new(open_database(home, &essentials).context("the device's database cannot be opened")?);
        let store = Arc::new(Store::open(home, &settings, &db)?);
        let settings = watch::Sender::new(settings);
        let (net, arrivals) = Net::start(keys, db.clone(), settings.subscribe(), listens, runtime.clone())?;
        let remote = Remote::new(net.clone(), db, store, settings.subscribe(), home.cache.clone())?;
        let interest = if listens { Interest::Everything } else { Interest::OwnTips };
        let cluster = Cluster::new(remote.clone(), interest)?;
        // A store that cannot be read must not keep the folder from starting.
        if let Err(error) = cluster.archive.restore() {
            tracing::warn!("the store's lists of members and snapshots cannot be read: {error}");
        }
        if listens {
            cluster.archive.start_writing();
        }
        let repair_budget = if listens { remote.settings().repair_budget } else { 0 };
        net.lanes.budget.store(repair_budget, Ordering::Relaxed);
        runtime.tasks.spawn(cluster.clone().attend(arrivals));
        runtime.tasks.spawn(net.clone().keep_in_touch());
        runtime.tasks.spawn(net.clone().learn_timeouts());
        runtime.tasks.spawn(remote.clone().keep_index_sorted());
        net.follow_settings();
        if listens {
            runtime.tasks.spawn(net.watch_surroundings());
        }
        Ok(Arc::new(Self {
            home: home.clone(),
            remote,
            cluster,
            runtime: runtime.clone(),
            settings_problem: Mutex::new(None),
            essentials,
            settings,
        }))
    }

    /// Returns what requests are answered from. Without `running`, only those that read backups can be.
    pub fn parts(self: &Arc<Self>, running: Option<Running>) -> Arc<Parts> {
        Arc::new(Parts {
            home: self.home.clone(),
            runtime: self.runtime.clone(),
            remote: self.remote.clone(),
            cluster: self.cluster.clone(),
            host: self.clone(),
            running,
        })
    }

    /// Commits, and keeps the copy of the essentials current.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        self.remote.commit().await?;
        let node = self.clone();
        let save_copies = move || {
            // The worker that keeps the logs reports a store that cannot be written.
            if let Err(error) = node.cluster.archive.save_roster() {
                tracing::warn!("the list of members was not saved in the store: {error}");
            }
            node.essentials.save(&node.remote.ledger.db)
        };
        self.runtime.tasks.blocking(save_copies).await
    }

    pub async fn await_listening(&self) {
        let mut whereabouts = self.remote.net.whereabouts.clone();
        let wanted = self.remote.settings().listen.iter().filter(|address| !address.starts_with("/ip6/::/")).count();
        let listening = whereabouts.wait_for(|now| now.listening.len() >= wanted);
        if tokio::time::timeout(LISTENING_PATIENCE, listening).await.is_err() {
            tracing::debug!("not every address is listened on yet; the others are announced when they are");
        }
    }

    /// Renews this device's card, if anything on it has changed.
    pub fn announce(&self) {
        let net = &self.remote.net;
        let mut fitness = net.fitness();
        fitness.has_store = self.remote.store.problem().is_none();
        if net.circle.announce(net.addresses_to_try(), fitness, &self.remote.settings()) {
            net.changed();
        }
    }

    /// Notes who is there. A holder without its store is as good as away.
    pub fn look(&self) {
        let settings = self.remote.settings();
        let is_storeless = |device| self.remote.ledger.holders.get(device).is_storeless;
        self.remote.net.observe(look_interval(&settings), settings.typical_downtime, is_storeless);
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
        self.remote.net.lanes.budget.store(settings.repair_budget, Ordering::Relaxed);
        let has_changed = self.settings.send_if_modified(|current| {
            let differs = *current != settings;
            *current = settings;
            differs
        });
        if has_changed {
            self.remote.net.follow_settings();
            self.announce();
            self.remote.net.changed();
        }
        Ok(())
    }
}
