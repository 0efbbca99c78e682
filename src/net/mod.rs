//! The libp2p swarm, the roster, and who is online.

pub mod address;
pub mod circle;
pub mod connection;
pub mod lanes;
mod peers;
pub mod roster;
mod streams;
mod swarm;
mod watching;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use libp2p::Multiaddr;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use self::circle::Circle;
use self::connection::{Connection, Exchange};
use self::lanes::Lanes;
pub use self::peers::Peer;
use self::swarm::Command;
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;

const MAX_WAITING_ARRIVALS: usize = 1024;

pub enum Arrival {
    Connection(Arc<Connection>),
    Request(Exchange),
}

pub struct Net {
    pub keys: Arc<Keys>,
    pub circle: Circle,
    pub lanes: Lanes,
    pub listening: watch::Receiver<Vec<Multiaddr>>,
    /// Fires when the roster, a head, a holder's inventory or anyone's presence has changed.
    pub changes: watch::Sender<()>,
    db: Arc<Db<Rows>>,
    commands: mpsc::UnboundedSender<Command>,
    watch: Mutex<watching::Watch>,
    contacts: Mutex<HashMap<DeviceId, peers::Contact>>,
}

impl Net {
    pub fn start(
        keys: Arc<Keys>,
        db: Arc<Db<Rows>>,
        listen: &[String],
    ) -> io::Result<(Arc<Self>, mpsc::Receiver<Arrival>)> {
        let (arrivals, arrived) = mpsc::channel(MAX_WAITING_ARRIVALS);
        let (addresses, listening) = watch::channel(Vec::new());
        let watching = watching::Watch::load(&db.lock())?;
        let contacts = peers::load(&db.lock())?;
        let net = Self {
            commands: swarm::start(&keys, listen, arrivals, addresses)?,
            circle: Circle::open(keys.clone(), db.clone())?,
            contacts: Mutex::new(contacts),
            lanes: Lanes::new(),
            watch: Mutex::new(watching),
            changes: watch::Sender::new(()),
            listening,
            keys,
            db: db.clone(),
        };
        Ok((Arc::new(net), arrived))
    }

    pub fn changed(&self) {
        self.changes.send_replace(());
    }

    /// Returns once `is_met` holds. It is asked again after every change.
    pub async fn until(&self, mut is_met: impl FnMut() -> bool) {
        let mut changes = self.changes.subscribe();
        while !is_met() && changes.changed().await.is_ok() {}
    }

    /// The error is the cause, in words.
    pub async fn dial(&self, device: Option<DeviceId>, addresses: &[String]) -> Result<Arc<Connection>, String> {
        let resolved =
            futures::future::join_all(addresses.iter().map(|address| address::resolve(address))).await.concat();
        // A fresh port: two devices that dial each other from their listening ports collide.
        let attempts: Vec<_> = match device.and_then(address::peer_of) {
            Some(peer) => {
                let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(resolved);
                vec![options.allocate_new_port().build()]
            }
            None => resolved
                .into_iter()
                .map(|it| DialOpts::unknown_peer_id().address(it).allocate_new_port().build())
                .collect(),
        };
        let mut result = Err("its name does not resolve".to_owned());
        for options in attempts {
            let (dialled, outcome) = oneshot::channel();
            _ = self.commands.send(Command::Dial(options, dialled));
            result = outcome.await.unwrap_or_else(|_| Err("the network has stopped".into()));
            if result.is_ok() {
                break;
            }
        }
        result
    }
}
