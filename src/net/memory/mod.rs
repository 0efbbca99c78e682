//! A transport made of pipes, for running several devices on one thread in virtual time.
//!
//! Each device has a line with a bandwidth and a delay, and an address that all can dial, so there are no routers and no
//! relays. Nothing here touches the machine's network.

mod flow;
mod line;
mod switchboard;
mod wire;

pub use self::line::{Line, LineSpeed};
pub use self::switchboard::Switchboard;
