//! The folder's background work.

mod disk;
mod history;
mod transfers;

pub use self::disk::{CheckingContent, Committing, Evicting, Reclaiming};
pub use self::history::{DailyPrune, Merging, ReadingIndex, SeekingLostSnapshots};
pub use self::transfers::{Fetching, Importing, Uploading};
