//! Who is in the circle, and who of them is present.
//!
//! Nothing here talks to anyone: `net` tells [`Peers`] who is online, and the callers of [`Circle`] bring it records.

mod membership;
mod own_presence;
mod peer;
mod peers;
pub mod roster;
#[cfg(test)]
pub mod sample;
#[cfg(test)]
mod tests;

pub use self::membership::Circle;
pub use self::peer::{Exclusion, Peer, Problem};
pub use self::peers::Peers;
pub use self::roster::Roster;
