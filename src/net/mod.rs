//! Connections to the other members: making them, keeping them alive, and pacing what goes over them.
//!
//! [`Network`] lists the parts. They reach the outside only through [`transport::Transport`] and [`host::Host`].

pub mod address;
mod addresses;
pub mod connection;
mod connections;
mod connector;
mod dialer;
mod gate;
pub mod host;
mod keepalive;
mod kernel_events;
pub mod lanes;
mod linux;
#[cfg(any(test, feature = "simulation"))]
pub mod memory;
mod nat_timeouts;
mod nat_trials;
mod network;
pub mod p2p;
mod redialer;
pub mod surroundings;
#[cfg(test)]
mod tests;
mod traffic_rules;
pub mod transport;

pub use self::addresses::Addresses;
pub use self::connections::{Connections, PeerStore};
pub use self::dialer::Dialer;
pub use self::gate::Gate;
pub use self::keepalive::KeepAlive;
pub use self::nat_trials::NatTrials;
pub use self::network::{Background, Network};
pub use self::transport::{Arrival, Role};
