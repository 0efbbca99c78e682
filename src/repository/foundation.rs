//! The parts of a device that are below the repository. Only wiring takes them all.

use std::io;
use std::sync::Arc;

use tokio::sync::{mpsc, watch};

use super::index::Database;
use crate::circle::{Circle, Peers};
use crate::disk::db::Db;
use crate::disk::home::Home;
use crate::disk::rows::Rows;
use crate::format::keys::Keys;
use crate::fragments::Fragments;
use crate::heads::Heads;
use crate::heads::envelopes::Envelopes;
use crate::net::transport::{Transport, Wiring};
use crate::net::{Arrival, Background, Network, Role};
use crate::runtime::{Runtime, wire};
use crate::settings::Settings;
use crate::store::fragments::Store;

#[derive(Clone)]
pub struct Foundation {
    pub keys: Arc<Keys>,
    pub runtime: Runtime,
    pub settings: watch::Receiver<Settings>,
    pub db: Arc<Db<Rows>>,
    /// The same database as `db`, for async code.
    pub database: Database,
    pub circle: Arc<Circle>,
    pub peers: Arc<Peers>,
    pub network: Network,
    pub store: Arc<Store>,
    pub heads: Heads,
    pub envelopes: Arc<Envelopes>,
    pub fragments: Fragments,
}

impl Foundation {
    /// Opens the store and starts the transport. The caller serves the arrivals, and then starts the background.
    pub fn start(
        home: &Home,
        keys: Arc<Keys>,
        db: Arc<Db<Rows>>,
        settings: watch::Receiver<Settings>,
        runtime: &Runtime,
        role: Role,
        start_transport: impl FnOnce(Wiring) -> io::Result<Arc<dyn Transport>>,
    ) -> io::Result<(Self, mpsc::Receiver<Arrival>, Background)> {
        let Runtime { clock, tasks, events, .. } = runtime;
        let initial_settings = settings.borrow().clone();
        let store = Arc::new(Store::open(home, &initial_settings, &db)?);
        let circle = Arc::new(wire!(Circle::open, keys, db, clock, events)?);
        let peers = Arc::new(wire!(Peers::open, circle, db, settings, clock, events)?);
        let (network, arrivals, background) =
            Network::start(&circle, &peers, &db, &settings, runtime, role, start_transport)?;
        let Network { connections, lanes, .. } = &network;
        let fragments =
            Fragments::new(keys.device, circle.clone(), connections.clone(), lanes.clone(), store.clone(), runtime);
        let foundation = Self {
            database: wire!(Database::new, db, tasks),
            heads: Heads::new(db.clone()),
            envelopes: Arc::new(Envelopes::open(db.clone())?),
            runtime: runtime.clone(),
            keys,
            settings,
            db,
            circle,
            peers,
            network,
            store,
            fragments,
        };
        Ok((foundation, arrivals, background))
    }

    /// Returns a copy, so that no lock is held while it is used.
    pub fn current_settings(&self) -> Settings {
        self.settings.borrow().clone()
    }
}
