//! Directories outside the folder that are imported into it, once or again and again.

pub mod import;
mod record;
mod runs;
mod scheduler;

pub use self::record::SourceRecords;
pub use self::scheduler::{Repeat, SourceReport, Sources};
