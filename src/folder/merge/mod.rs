//! Takes the heads of other devices into the folder. `docs/history.md` gives the rules.

mod applier;
mod editor;
mod lost_base;
mod lost_listings;
mod merger;
mod moves;

pub use self::editor::Editor;
pub use self::lost_listings::LostListings;
pub use self::merger::Merger;
