//! What this device knows of its owner's backup, in its own database. Nothing here talks to a holder.
//!
//! Changes are made in the database's memory. The caller commits.

mod chunks;
mod contents;
mod database;
mod packs;
mod records;
mod unplaced;

pub use self::chunks::Sorting;
pub use self::contents::{Index, Listed, Writer};
pub use self::database::Database;
pub use self::packs::{Holding, PackState, Packs, Reconciled};
pub use self::records::{HolderRecords, Records, Shelter};
pub use self::unplaced::{PreparedPack, UnplacedPacks};
