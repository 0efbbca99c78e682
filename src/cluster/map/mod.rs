//! The fragment map: a steward's copy of every holder's inventory, and what it makes of that.
//!
//! Nothing depends on the map that the holders could not tell again.

mod assessor;
mod collector;
mod fragment_map;
mod keeper;
mod parts;
mod view;

pub use self::assessor::Assessor;
pub use self::collector::Collector;
pub use self::fragment_map::{FailedAudits, SharedMap};
pub use self::parts::Map;
pub use self::view::{Assessment, PackView, RealIds, fragment_name, job, pairs, sources};
