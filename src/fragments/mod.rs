//! Work on fragments that takes no key, and that owner and cluster share: calling holders, judging what they give,
//! and distributing a pack's fragments among them.

mod bundle;
mod client;
mod distribution;
mod examiner;
mod fanout;
mod findings;
pub mod inventory;

pub use self::bundle::Fragments;
pub use self::client::HolderClient;
pub use self::distribution::{Delivery, distribute};
pub use self::examiner::{CrossCheck, Examiner, Judge, Rebuilt};
pub use self::fanout::{Fanout, PATIENCE};
pub use self::findings::{Finding, Findings};
