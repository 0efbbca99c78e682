//! Content and directories that are only on holders: fetching them when they are wanted, and dropping them again.

mod arrival_check;
mod evictor;
mod fetcher;
mod filler;
mod loader;
mod read_ahead;
mod read_cache;
mod supplier;

pub use self::arrival_check::ArrivalCheck;
pub use self::evictor::{Eviction, Evictor, HEADROOM_BYTES};
pub use self::fetcher::{Arrivals, Fetcher};
pub use self::filler::Filler;
pub use self::loader::Loader;
pub use self::read_ahead::ReadAhead;
pub use self::read_cache::ReadCache;
pub use self::supplier::Supplier;
