//! Getting this device and others into and out of the circle.

mod announcer;
mod backup_search;
mod borrowing;
mod departures;
mod entrance;
mod join;
mod naming;
mod parts;
mod recover;
mod sole_copies;
mod takeover;
mod visits;

pub use self::backup_search::{Best, Shortfall};
pub use self::departures::{IfNeeded, Revoked};
pub use self::parts::Membership;
pub use self::recover::{Approach, Recovery};
