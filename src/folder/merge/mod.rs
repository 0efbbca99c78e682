//! Takes the heads of other devices into the folder. `docs/history.md` gives the rules.

mod applier;
mod editor;
mod last_copies;
mod lost_base;
mod merger;
mod moves;
mod their_rules;

pub use self::editor::Editor;
pub use self::last_copies::LastCopies;
pub use self::merger::Merger;
