//! The typed requests that the commands and the page make of the daemon, and the status with its wording.
//!
//! [`requests`] lists what can be asked. A [`Client`] asks over the control socket, and the [`server`] answers from the
//! [`Parts`] of a device that it was handed. Only `handlers`, `status::gather` and `status::describe` work with those
//! parts' engines. The server owns one task for each connection, which ends with it.

mod alerts;
pub mod answers;
mod client;
mod frames;
mod handlers;
pub mod metrics;
mod page;
mod parts;
pub mod requests;
pub mod server;
pub mod socket;
pub mod status;

pub use self::alerts::Alerts;
pub use self::client::{Client, Contact};
#[cfg(any(test, feature = "simulation"))]
pub use self::handlers::Handle;
pub use self::page::{OpenPage, Page, PageSlot};
pub use self::parts::{Host, Parts, Running, WorkerStates};
