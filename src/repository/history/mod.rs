//! The owner's line of heads, and the snapshots and index files that they lead to.

mod adopter;
mod claims;
mod health;
mod index_reader;
mod log;
mod merger;
pub mod naming;
mod orphans;
mod snapshots;
mod tips;

pub use self::adopter::Adopter;
pub use self::claims::{Claims, Reliance};
pub use self::health::{Health, HealthCheck};
pub use self::index_reader::{IndexReader, IntakeStopped};
pub use self::log::{Headed, History, tips_digest};
pub use self::merger::{HeadMerger, Merged};
pub use self::orphans::{Orphan, Orphans, Search};
pub use self::snapshots::Snapshots;
pub use self::tips::{Reach, Selection, TipSelector};
