//! The volume joined to the repository: snapshots out, other devices' changes in, and content fetched on demand.
//!
//! | Part | Job |
//! |---|---|
//! | [`on_demand`] | Fetches what the volume lacks, and evicts what holders prove to have. |
//! | [`snapshot`] | Uploads what has changed, and publishes it. |
//! | `merge` | Takes in the snapshots of the owner's other devices. |
//! | [`deleting`] | `prune`, `forget` and `unforget`. |
//! | [`sources`] | Imports directories from outside the folder. |
//! | `workers` | Runs all that in the background. |
//!
//! Whatever changes what the folder descends from takes the `Turn` first. [`Folder`] only wires the parts together.

#![expect(clippy::too_many_arguments, reason = "a part's derived constructor takes each of the parts that it uses")]

mod base_trail;
pub mod deleting;
mod error;
mod lineage;
mod lost_root;
mod merge;
mod notices;
pub mod on_demand;
mod room;
pub mod snapshot;
pub mod sources;
pub mod sync;
mod turn;
mod wiring;
mod workers;

pub use self::error::{FolderError, Result};
pub use self::notices::Notices;
pub use self::room::RoomMaker;
pub use self::wiring::Folder;
pub use self::workers::Committing;
