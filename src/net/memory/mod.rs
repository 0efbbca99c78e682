//! A transport made of pipes, for tests that run several devices on one thread in virtual time.
//!
//! The devices share one LAN, so there are no routers and no relays. Nothing here touches the machine's network.

mod switchboard;
mod wire;

pub use self::switchboard::Switchboard;
