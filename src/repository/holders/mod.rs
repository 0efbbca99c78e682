//! The holders as this owner sees them: who counts, who has what, and who can take more.

mod outlook;
mod placement;
mod status;
mod surveyor;

pub use self::outlook::Outlook;
pub use self::placement::Placement;
pub use self::status::HolderStatus;
pub use self::surveyor::Surveyor;
