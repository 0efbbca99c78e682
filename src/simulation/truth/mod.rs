//! What really exists, as opposed to what the devices believe.

pub mod catalog;
pub mod contacts;
pub mod durability;
pub mod folders;
pub mod history;
pub mod listing;
pub mod margins;
mod observer;
pub mod stores;
pub mod versions;

pub use self::observer::Truth;
