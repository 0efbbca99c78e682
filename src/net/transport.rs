//! The seam between a device and whatever carries its connections: libp2p, or pipes in a test.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::sync::{mpsc, watch};

use super::address::Multiaddr;
use super::connection::{Connection, Exchange};
use super::gate::Gate;
use super::host::Host;
use super::lanes::Lanes;
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::runtime::Tasks;
use crate::settings::Settings;

pub trait Transport: Send + Sync {
    /// Connects to the first address that works. With a `device`, any other that answers there is refused.
    fn dial(&self, device: Option<DeviceId>, addresses: Vec<Multiaddr>, usage: Usage) -> BoxFuture<'_, Dialled>;

    fn whereabouts(&self) -> watch::Receiver<Whereabouts>;

    /// Asks a member to relay to this device, at this address through it.
    fn reserve_relay(&self, relay: DeviceId, address: Multiaddr);

    /// Names an address at which a hole may be punched to this device.
    fn add_candidate(&self, address: Multiaddr);

    /// The machine that the transport runs on.
    fn host(&self) -> Arc<dyn Host>;
}

/// Starts a transport for a device. The daemon hands in `p2p::start`.
pub trait StartTransport: FnOnce(&Keys, &Settings, Wiring) -> io::Result<Arc<dyn Transport>> {}

impl<F: FnOnce(&Keys, &Settings, Wiring) -> io::Result<Arc<dyn Transport>>> StartTransport for F {}

/// What a transport is given as it starts.
pub struct Wiring {
    pub role: Role,
    pub arrivals: mpsc::Sender<Arrival>,
    /// It says whom the transport may relay for.
    pub gate: Arc<Gate>,
    /// They pace what the transport relays.
    pub lanes: Arc<Lanes>,
    pub tasks: Tasks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It listens, and follows the machine through sleeps and moves.
    Daemon,
    /// It only dials, for as long as one command runs.
    Command,
}

/// What a connection is dialled for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// The connection also comes as an [`Arrival`], so that a session is run on it.
    Session,
    /// Only the caller gets the connection, and nothing else disturbs its silence.
    Trials,
}

pub enum Arrival {
    Connection(Arc<Connection>),
    Request(Exchange),
}

/// Where this device can be found, and whom it has found nearby.
#[derive(Clone, Default)]
pub struct Whereabouts {
    pub listening: Vec<Multiaddr>,
    /// The ports that a router has opened.
    pub mapped: Vec<Multiaddr>,
    /// The members that relay to this device, each with the address through it.
    pub relays: BTreeMap<DeviceId, Multiaddr>,
    /// What was heard on the LAN.
    pub nearby: HashMap<DeviceId, Vec<String>>,
}

pub type Dialled = Result<Arc<Connection>, DialError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DialError {
    #[error("no address is known, or its name does not resolve")]
    NoAddress,
    #[error("another device answers there")]
    WrongDevice,
    #[error("the connection was refused; is its daemon running?")]
    Refused,
    #[error("there is no route to it")]
    NoRoute,
    #[error("it does not answer")]
    TimedOut,
    #[error("it is not connected to its relay")]
    NoReservation,
    #[error("its relay does not know this machine")]
    UnknownToRelay,
    #[error("no member that relays to it is online")]
    NoRelay,
    #[error("its address is of an unknown kind")]
    UnknownKind,
    #[error("what answers there is not kithfs")]
    NotKithfs,
    #[error("the network has stopped")]
    Stopped,
    /// The transport's own words for something rare.
    #[error("{0}")]
    Other(String),
    /// Each way that was tried failed, and these are the distinct causes.
    #[error("{}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "))]
    Several(Vec<DialError>),
}
