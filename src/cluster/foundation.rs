//! What the cluster is built on. Only the wiring takes all of it; each type gets the parts that it uses.

use std::sync::Arc;

use tokio::sync::watch;

use super::commit::Committer;
use crate::backup::remote::Remote;
use crate::circle::{Circle, Peers};
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::format::keys::Keys;
use crate::fragments::Fragments;
use crate::heads::Heads;
use crate::net::Network;
use crate::runtime::Runtime;
use crate::settings::Settings;
use crate::store::fragments::Store;

pub struct Foundation {
    pub keys: Arc<Keys>,
    pub circle: Arc<Circle>,
    pub peers: Arc<Peers>,
    pub network: Network,
    pub store: Arc<Store>,
    pub heads: Arc<Heads>,
    pub db: Arc<Db<Rows>>,
    pub settings: watch::Receiver<Settings>,
    pub runtime: Runtime,
    pub fragments: Fragments,
    pub remote: Arc<Remote>,
}

impl Foundation {
    pub(super) fn committer(&self) -> Committer {
        Committer::new(self.db.clone(), self.runtime.tasks.clone())
    }
}
