//! A device on the network. The daemon has one; so has a command that reads backups while no daemon runs.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Running;
use super::migrations::SCHEMA;
use crate::backup::blocking;
use crate::backup::ledger::Ledger;
use crate::backup::remote::Remote;
use crate::cluster::history::Interest;
use crate::cluster::{Cluster, look_interval};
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

pub struct Node {
    pub home: Home,
    pub remote: Arc<Remote>,
    pub cluster: Arc<Cluster>,
    pub running: OnceLock<Running>,
    /// Why the settings in force are not those in the file.
    pub config_problem: Mutex<Option<String>>,
    settings: watch::Sender<Settings>,
    essentials: Essentials,
}

fn open_database(home: &Home, essentials: &Essentials) -> io::Result<Db<Rows>> {
    let open = || Db::open(&home.state.join(STATE_FILE), &SCHEMA, Ok);
    let db = match open() {
        Err(error) if is_damage(&error) => set_aside(&home.state, &[STATE_FILE], &error).and_then(|()| open())?,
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
    /// The caller holds the home's lock.
    pub fn start(home: &Home, keys: Arc<Keys>, settings: Settings, listens: bool) -> Result<Arc<Self>> {
        let essentials = Essentials::new(&home.state);
        let db = Arc::new(open_database(home, &essentials).context("the device's database cannot be opened")?);
        let store = Arc::new(Store::open(home, &settings, &db)?);
        let settings = watch::Sender::new(settings);
        let (net, arrivals) = Net::start(
            keys,
            db.clone(),
            settings.subscribe(),
            listens,
            Runtime::system(tokio::runtime::Handle::current()),
        )?;
        let remote = Remote::new(net.clone(), db, store, settings.subscribe(), home.cache.clone())?;
        let cluster = Cluster::new(remote.clone(), if listens { Interest::Everything } else { Interest::OwnTips })?;
        // A store that cannot be read must not keep the folder from starting.
        if let Err(error) = cluster.archive.restore() {
            tracing::warn!("the store's lists of members and snapshots cannot be read: {error}");
        }
        if listens {
            cluster.archive.start_writing();
        }
        net.lanes.budget.store(if listens { remote.settings().repair_budget } else { 0 }, Ordering::Relaxed);
        tokio::spawn(cluster.clone().attend(arrivals));
        tokio::spawn(net.clone().keep_in_touch());
        tokio::spawn(net.clone().learn_timeouts());
        tokio::spawn(remote.clone().keep_index_sorted());
        net.follow_settings();
        listens.then(|| tokio::spawn(net.watch_surroundings()));
        Ok(Arc::new(Self {
            home: home.clone(),
            remote,
            cluster,
            running: OnceLock::new(),
            config_problem: Mutex::new(None),
            essentials,
            settings,
        }))
    }

    /// Commits, and keeps the copy of the essentials current.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        let node = self.clone();
        self.remote.commit().await?;
        blocking(move || {
            // The worker that keeps the logs reports a store that cannot be written.
            if let Err(error) = node.cluster.archive.save_roster() {
                tracing::warn!("the list of members was not saved in the store: {error}");
            }
            node.essentials.save(&node.remote.ledger.db)
        })
        .await
    }

    /// Listening on every interface finds their addresses one by one, within moments.
    pub async fn await_listening(&self) {
        let (mut whereabouts, listen) = (self.remote.net.whereabouts.clone(), self.remote.settings().listen);
        let wanted = listen.iter().filter(|address| !address.starts_with("/ip6/::/")).count();
        _ = tokio::time::timeout(Duration::from_secs(2), whereabouts.wait_for(|now| now.listening.len() >= wanted))
            .await;
    }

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

    /// Reads the settings again. A broken file leaves the old ones in force.
    pub fn reload(&self) -> Result<(), ConfigError> {
        // Held throughout, so that a reading from before a change cannot undo the one after it.
        let mut problem = self.config_problem.lock();
        let read = ConfigFile::read(&self.home.config).and_then(|file| file.settings());
        *problem = read.as_ref().err().map(ToString::to_string);
        let settings = read?;
        self.remote.net.lanes.budget.store(settings.repair_budget, Ordering::Relaxed);
        if self.settings.send_if_modified(|old| std::mem::replace(old, settings) != *old) {
            self.remote.net.follow_settings();
            self.announce();
            self.remote.net.changed();
        }
        Ok(())
    }
}
