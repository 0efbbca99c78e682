//! The transport that is used outside tests: libp2p, over TCP, QUIC and relays.
//!
//! One task owns the swarm. The transport and its connections send it commands, and it ends when the transport is
//! dropped.

mod batched;
mod command;
mod fused;
mod stack;
mod streams;
mod swarm;
mod throttle;
mod tls;
mod transport;

pub use self::tls::clock_problem;
pub use self::transport::start;
