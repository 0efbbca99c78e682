//! Plays a scenario.

mod calm;
mod checker;
mod drill;
mod people;
mod play;
mod stage;
mod steps;
mod user;

pub use self::play::play;
