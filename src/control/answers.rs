//! The answers that exist only for the control socket. Those of `status` and `peers` are in `status`.

use serde::{Deserialize, Serialize};

use crate::cluster::membership::Shortfall;
use crate::repository::history::Merged;
use crate::repository::index::Listed;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Synced {
    Safe,
    /// It can be restored, but is below the target.
    Degraded,
    NotBackedUp(String),
}

#[derive(Serialize, Deserialize)]
pub struct History {
    pub snapshots: Vec<Listed>,
    /// These are forgotten, and still whole. The list is empty until they are asked for.
    pub released: Vec<Listed>,
    /// Why some snapshots may be missing from the list.
    pub gap: Option<String>,
    pub lacks_newest: bool,
    /// Whether any other member answered, and so could have told of a newer one.
    pub is_confirmed: bool,
}

impl History {
    /// Returns the snapshots, released or not, in the order in which they were made.
    pub fn all(&self) -> Vec<Listed> {
        let mut all = [&self.released[..], &self.snapshots].concat();
        all.sort_by_key(|(_, snapshot)| snapshot.counter);
        all
    }
}

/// The best that a restore can have now.
#[derive(Serialize, Deserialize)]
pub struct Newest {
    /// The last made of the snapshots that can be read.
    pub snapshot: Option<Listed>,
    /// All of those as one, if they differ.
    pub merged: Option<Merged>,
    pub shortfall: Option<Shortfall>,
    /// Why part of the index cannot be read.
    pub gap: Option<String>,
    /// The members that hold for this owner and do not answer.
    pub offline: Vec<String>,
    /// Whether any other member answered, and so could have told of a newer one.
    pub is_confirmed: bool,
}
