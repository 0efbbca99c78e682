//! What the task that owns the swarm can be asked to do.

use libp2p::Multiaddr;
use libp2p::swarm::ConnectionId;
use libp2p::swarm::dial_opts::DialOpts;
use tokio::sync::oneshot;

use crate::format::ids::DeviceId;
use crate::net::transport::{Dialled, Usage};

pub enum Command {
    Dial(DialOpts, Caller),
    Close(ConnectionId),
    /// Asks a member to relay to this device, at this address through it.
    Reserve(DeviceId, Multiaddr),
    /// Names an address at which a hole may be punched to this device.
    Candidate(Multiaddr),
}

/// Whoever waits for a dial.
pub struct Caller {
    pub usage: Usage,
    pub outcome: oneshot::Sender<Dialled>,
}
