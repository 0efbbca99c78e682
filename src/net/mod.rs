//! The libp2p swarm, the roster, and who is online.

pub mod address;
mod batched;
pub mod circle;
pub mod connection;
mod fused;
mod keepalive;
pub mod lanes;
mod peers;
pub mod reach;
pub mod roster;
mod stack;
mod streams;
pub mod surroundings;
mod swarm;
mod throttle;
mod tls;
mod trials;
mod watching;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use self::address::{lacks_ipv6, probe};
use self::circle::Circle;
use self::connection::{Connection, Exchange};
use self::lanes::Lanes;
pub use self::peers::Peer;
use self::reach::{Gate, Whereabouts};
use self::streams::Streams;
use self::swarm::{Command, Driver, cannot_listen};
pub use self::tls::clock_problem;
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::runtime::{Event, Runtime};
use crate::settings::Settings;

const MAX_WAITING_ARRIVALS: usize = 1024;

pub enum Arrival {
    Connection(Arc<Connection>),
    Request(Exchange),
}

pub struct Net {
    pub keys: Arc<Keys>,
    pub circle: Arc<Circle>,
    pub lanes: Arc<Lanes>,
    pub gate: Arc<Gate>,
    pub whereabouts: watch::Receiver<Whereabouts>,
    pub runtime: Runtime,
    /// Changes when this device starts, wakes or moves.
    pub stint: AtomicU64,
    pub master: Mutex<Option<DeviceId>>,
    /// The member that a drill does without.
    pub avoided: OnceLock<DeviceId>,
    settings: watch::Receiver<Settings>,
    db: Arc<Db<Rows>>,
    commands: mpsc::UnboundedSender<Command>,
    watch: Mutex<watching::Watch>,
    contacts: Mutex<HashMap<DeviceId, peers::Contact>>,
    searches: Mutex<trials::Searches>,
    /// Fires when the trials that are under way no longer count.
    upsets: watch::Sender<()>,
    is_metered: AtomicBool,
}

impl Net {
    pub fn start(
        keys: Arc<Keys>,
        db: Arc<Db<Rows>>,
        settings: watch::Receiver<Settings>,
        listens: bool,
        runtime: Runtime,
    ) -> io::Result<(Arc<Self>, mpsc::Receiver<Arrival>)> {
        let (now, mut listen) = (settings.borrow().clone(), Vec::new());
        for address in now.listen.iter().filter(|_| listens) {
            match probe(address) {
                Err(error) if lacks_ipv6(address, &error) => {}
                probed => listen.push(probed.map_err(|error| cannot_listen(address, &error))?),
            }
        }
        let ((arrivals, arrived), (commands, inbox)) = (mpsc::channel(MAX_WAITING_ARRIVALS), mpsc::unbounded_channel());
        let (circle, lanes) = (Arc::new(Circle::open(keys.clone(), db.clone())?), Arc::new(Lanes::new()));
        let gate = Arc::new(Gate { circle: circle.clone(), guests: Mutex::default() });
        let streams = Streams { arrivals, commands: commands.downgrade(), established: HashMap::new() };
        let swarm = stack::build(&keys, &now, &listen, streams, &gate, lanes.clone())?;
        let watching = watching::Watch::load(&db.lock())?;
        let contacts = peers::load(&db.lock())?;
        let net = Self {
            whereabouts: Driver::start(swarm, listen, inbox)?,
            contacts: Mutex::new(contacts),
            watch: Mutex::new(watching),
            runtime,
            stint: AtomicU64::new(rand::random()),
            master: Mutex::default(),
            avoided: OnceLock::new(),
            searches: Mutex::default(),
            upsets: watch::Sender::new(()),
            is_metered: AtomicBool::new(false),
            keys,
            circle,
            lanes,
            gate,
            settings,
            db,
            commands,
        };
        Ok((Arc::new(net), arrived))
    }

    pub fn changed(&self) {
        self.runtime.events.emit(Event::Connection);
    }

    /// Returns once `is_met` holds. It is asked again after every change.
    pub async fn until(&self, is_met: impl FnMut() -> bool) {
        self.runtime.events.until(is_met).await;
    }
}
